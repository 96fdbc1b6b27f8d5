"""Vector AMP (Rangan, Schniter and Fletcher)."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._tensors import abs2
from ..messages import Denoised, Look, Problem, State
from ..operators import Operator
from .base import Stage, columns_of, damp, present, scaled, total_slope
from .belief import Belief, divide_out, odds_of, with_belief
from .spectrum import Spectrum, conjugate_gradients, spectrum_of


class _Constants(NamedTuple):
    y: Tensor  # Rotated as the operator's rows are.
    unexplained: Tensor  # The energy of y that the rotation left behind.
    eigenvalues: Tensor
    counts: Tensor
    unknowns: Tensor  # The columns that are not zero.


class VAMP(Stage):
    """For ill-conditioned, orthogonal or nonzero-mean matrices.

    Its belief about x is Gaussian, with one variance for all entries once their columns are normalized.
    """

    name, needs_noise = "vamp", True
    remedy = 'more damping, or linear="ep" if the columns are coherent'

    def preparation_key(self) -> Any:
        return type(self)

    def prepare(self, operator: Operator, energy: Tensor, dtype: torch.dtype) -> Spectrum:
        return spectrum_of(operator, columns_of(energy).step, dtype)

    def start(self, state: State, problem: Problem, mean: Tensor) -> tuple[State, Problem]:
        spectrum, y, unexplained = problem.prepared, problem.y, torch.zeros_like(problem.floor)
        if problem.operator.orthonormal_rows:  # Normalizing the columns would spoil that.
            problem = problem._replace(step=unexplained + 1, blind=unexplained)
        if spectrum.rotation is not None:
            y = spectrum.rotation(y)
            if y.shape[-1] < problem.y.shape[-1]:
                unexplained = abs2(problem.y - spectrum.rotation.adjoint(y)).sum(-1, keepdim=True)
        seen = problem.step > 0
        unknowns = (seen.to(unexplained.dtype).mean(-1, keepdim=True) * mean.shape[-1]).round().clamp(min=1)
        eigenvalues, counts = (value.expand(*y.shape[:-1], -1) for value in (spectrum.eigenvalues, spectrum.counts))
        variance = (seen * state.variance / torch.where(seen, problem.step, 1.0)).sum(-1, keepdim=True) / unknowns
        return (
            state._replace(stage=Belief(mean, variance.clamp(min=problem.floor))),
            problem._replace(constants=_Constants(y, unexplained, eigenvalues, counts, unknowns)),
        )

    def decouple(self, state: State, problem: Problem) -> Look:
        (z, tau), operator, known = present(state.stage), problem.prepared.operator, problem.constants
        noise = present(state.noise_variance).clamp(min=problem.floor)
        # In units of tau: the linear estimate is z + A^H (A A^H + ratio)^-1 (y - A z).
        ratio = noise / tau
        inverse = 1 / (known.eigenvalues + ratio)
        miss = known.y - operator(z)
        if steps := problem.prepared.solver_steps:
            weights = conjugate_gradients(
                lambda v: operator(problem.step * operator.adjoint(v)) + ratio * v, miss, steps
            )
        else:
            weights = miss * inverse
        # Of the unknowns' degrees of freedom, the measurements fix `resolved` and leave `left`.
        resolved = (known.counts * known.eigenvalues * inverse).sum(-1, keepdim=True)
        unmeasured = (known.unknowns - known.counts.sum(-1, keepdim=True)).clamp(min=0)
        left = unmeasured + ratio * (known.counts * inverse).sum(-1, keepdim=True)
        resolved = resolved.clamp(min=torch.finfo(tau.dtype).tiny ** 0.5)
        u = torch.addcmul(z, operator.adjoint(weights * (known.unknowns / resolved)), problem.step)
        new_noise = None
        if self.tunes_noise:
            misfit = abs2(ratio * weights).sum(-1, keepdim=True) + known.unexplained
            new_noise = (misfit + resolved * noise) / problem.y.shape[-1]
        beta = tau * (left / resolved)
        return Look(u, torch.addcmul(problem.blind, beta, problem.step), (beta, new_noise))

    def onsager_residual(
        self, state: State, problem: Problem, look: Look, posterior: Denoised, damping: Tensor | None, scale: Any
    ) -> State:
        old, beta = state.stage, scaled(look.work[0], look.scale)
        slope = total_slope(look, posterior) / problem.constants.unknowns
        # At a fixed point 1 - slope is beta / (beta + tau). Far below that, dividing by it throws z far off.
        room = beta / (beta + old.variance)
        odds = odds_of(slope.clamp(max=1 - (room / 5).clamp(min=1e-3)).clamp(min=1e-6), scale)
        z = damp(divide_out(posterior.mean, look.u, odds), old.mean, damping)
        tau = (odds * beta).clamp(min=1e-3 * problem.floor)
        if damping is not None:
            tau = damp(tau.sqrt(), old.variance.sqrt(), damping).square()
        return with_belief(state, problem, posterior.mean, Belief(z, tau), look.work[1])
