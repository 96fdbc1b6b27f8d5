"""Vector AMP (Rangan, Schniter and Fletcher), for ill-conditioned, orthogonal or nonzero-mean matrices."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._tensors import abs2, real_type
from ..operators import Operator
from ..priors import Posterior
from .linear import Columns, Decoupled, LinearStage, columns_of, damp, divide_out, next_belief, odds_of, present
from .spectrum import Spectrum, conjugate_gradients, spectrum_of
from .state import Problem, State


class Factors(NamedTuple):
    eigenvalues: Tensor
    counts: Tensor
    unknowns: Tensor  # The columns that are not zero.
    unexplained: Tensor  # The energy of y that the rotation left behind.
    measurements: int
    solver_steps: int


class VAMPStage(LinearStage):
    """The belief about x is Gaussian, with one variance for all entries once their columns are normalized."""

    name = "vamp"

    def prepare(self, operator: Operator, dtype: torch.dtype, inspect: bool) -> tuple[Columns, Any]:
        if operator.orthonormal_rows:  # Normalizing the columns would spoil that.
            columns = columns_of(torch.ones(1, dtype=real_type(dtype), device=operator.device))
        else:
            columns, _ = super().prepare(operator, dtype, inspect)
        return columns, spectrum_of(operator, columns.step, dtype, inspect)

    def start(self, state: State, problem: Problem, mean: Tensor) -> tuple[State, Problem]:
        spectrum: Spectrum = problem.factors
        y, unexplained = problem.y, torch.zeros_like(problem.floor)
        if spectrum.rotation is not None:
            y = spectrum.rotation(y)
            if y.shape[-1] < problem.y.shape[-1]:
                unexplained = abs2(problem.y - spectrum.rotation.adjoint(y)).sum(-1, keepdim=True)
        seen = problem.step > 0
        unknowns = (seen.to(unexplained.dtype).mean(-1, keepdim=True) * mean.shape[-1]).round().clamp(min=1)
        eigenvalues, counts = (value.expand(*y.shape[:-1], -1) for value in (spectrum.eigenvalues, spectrum.counts))
        factors = Factors(eigenvalues, counts, unknowns, unexplained, problem.y.shape[-1], spectrum.solver_steps)
        variance = (seen * state.variance / torch.where(seen, problem.step, 1.0)).sum(-1, keepdim=True) / unknowns
        return (
            state._replace(belief_mean=mean, belief_variance=variance.clamp(min=problem.floor)),
            problem._replace(y=y, operator=spectrum.operator, factors=factors),
        )

    def decouple(self, state: State, problem: Problem) -> Decoupled:
        operator, factors = problem.operator, problem.factors
        z, tau = present(state.belief_mean), present(state.belief_variance)
        noise = present(state.noise_variance).clamp(min=problem.floor)
        # In units of tau: the linear estimate is z + A^H (A A^H + ratio)^-1 (y - A z).
        ratio = noise / tau
        inverse = 1 / (factors.eigenvalues + ratio)
        miss = problem.y - operator(z)
        if factors.solver_steps:
            weights = conjugate_gradients(
                lambda v: operator(problem.step * operator.adjoint(v)) + ratio * v, miss, factors.solver_steps
            )
        else:
            weights = miss * inverse
        # Of the unknowns' degrees of freedom, the measurements fix `resolved` and leave `left`.
        resolved = (factors.counts * factors.eigenvalues * inverse).sum(-1, keepdim=True)
        unmeasured = (factors.unknowns - factors.counts.sum(-1, keepdim=True)).clamp(min=0)
        left = unmeasured + ratio * (factors.counts * inverse).sum(-1, keepdim=True)
        resolved = resolved.clamp(min=torch.finfo(tau.dtype).tiny ** 0.5)
        u = torch.addcmul(z, operator.adjoint(weights * (factors.unknowns / resolved)), problem.step)
        estimate = None
        if self.tunes_noise:
            misfit = abs2(ratio * weights).sum(-1, keepdim=True) + factors.unexplained
            estimate = (misfit + resolved * noise) / factors.measurements
        return Decoupled.of_columns(u, tau * (left / resolved), problem, estimate)

    def onsager_residual(
        self,
        state: State,
        problem: Problem,
        decoupled: Decoupled,
        posterior: Posterior,
        damping: Tensor | None,
        scale: Tensor | None,
    ) -> State:
        slope = decoupled.total_slope(posterior) / problem.factors.unknowns
        # At a fixed point 1 - slope is beta / (beta + tau). Far below that, dividing by it throws z far off.
        room = decoupled.unit_noise / (decoupled.unit_noise + present(state.belief_variance))
        slope = slope.clamp(max=1 - (room / 5).clamp(min=1e-3)).clamp(min=1e-6)
        odds = odds_of(slope, scale)
        z = divide_out(posterior, decoupled, odds)
        tau = (odds * decoupled.unit_noise).clamp(min=1e-3 * problem.floor)
        if damping is not None:
            tau = damp(tau.sqrt(), present(state.belief_variance).sqrt(), damping).square()
        return next_belief(state, problem, decoupled, posterior.mean, damp(z, state.belief_mean, damping), tau, 1.0)
