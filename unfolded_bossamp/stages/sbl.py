"""Sparse Bayesian learning (Tipping; Wipf and Rao), by MacKay's fixed point."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._checks import check_number
from .._tensors import abs2, count_or, with_precision
from ..messages import Denoised, Estimate, Look, Problem, State
from ..operators.base import is_one_for_all_blocks
from ..structures import Groups
from .base import present, scaled
from .explicit import Explicit, System
from .selection import Model, columns_at, inclusion, select, swaps

_GONE = 1e-7  # Groups below this share of the largest variance leave.


class _Fit(NamedTuple):
    """Of some columns. Blocks are on the axis before the last."""

    pull: Tensor  # A^H C^-1 y, so that x = tau pull.
    precision: Tensor  # The diagonal of A^H C^-1 A.
    misfit: Tensor  # |y - A x|^2, as a mean over the blocks.
    white: Tensor  # C^-1/2 A


class SBL(Explicit):
    """For coherent columns, above all with several blocks. One factorization serves them all.

    It is its own prior: each group is Gaussian, with one variance for all its entries and blocks, tuned to the
    problem. So it takes only the groups from the solver's prior and structure.

    Args:
        select: At the end, keep only the groups of the most probable model. Without that it keeps many weak ones,
            which predicts better where the signal is not truly sparse.
        pull: Draws the variances together, as if each group had this many more entries of the mean variance.
    """

    name, is_own_prior = "sbl", True

    def __init__(self, select: bool = True, pull: float = 0.0) -> None:
        super().__init__()
        self.select, self.pull = bool(select), check_number(pull, "pull", least=0)
        self.ties: Groups | None = None  # The solver sets these two.
        self.joint = False

    def start(self, state: State, problem: Problem, mean: Tensor) -> tuple[State, Problem]:
        if self.joint and not is_one_for_all_blocks(problem.operator):
            raise ValueError('linear="sbl" needs one matrix for all blocks of a problem. Use "ep" or "vamp".')
        system = self._system(problem)
        power = self._blocks(abs2(system.y).sum(-1, keepdim=True) + system.unexplained).mean(-2, keepdim=True)
        energy = self._shared(problem.energy).expand(*power.shape[:-1], state.x.shape[-1]).to(power.dtype)
        tau = (
            power
            * (energy > 0)
            / (self._pooled(energy) / self._pooled(torch.ones_like(energy))).clamp(min=torch.finfo(power.dtype).tiny)
            / energy.shape[-1]
        )
        noise = 10 * present(state.noise_variance) if self.tunes_noise else state.noise_variance
        state = state._replace(stage=tau, noise_variance=noise, prior={"variance": self._out(tau, state.variance)})
        return state, problem._replace(constants=system)

    def decouple(self, state: State, problem: Problem) -> Look:
        """Being its own prior, it hands on the posterior itself."""
        tau, noise = present(state.stage), self._noise(state.noise_variance, problem)
        fit = self._fit(problem.constants, tau, noise, everywhere=False)
        variance = tau * (1 - tau * fit.precision).clamp(min=0)
        return Look(self._out(tau * fit.pull, state.x), self._out(variance, state.variance), fit)

    def onsager_residual(
        self, state: State, problem: Problem, look: Look, posterior: Denoised, damping: Tensor | None, scale: Any
    ) -> State:
        old, fit = state.stage, look.work
        known, energy = old * fit.precision, abs2(old * fit.pull).mean(-2, keepdim=True)
        resolved, tiny = known.sum(-1, keepdim=True), torch.finfo(old.dtype).tiny ** 0.5
        freedom, energy_of_group = self._pooled(known), self._pooled(energy)
        if self.pull:
            freedom = freedom + self.pull
            energy_of_group = energy_of_group + self.pull * energy.sum(-1, keepdim=True) / (resolved + tiny)
        tau = scaled(energy_of_group / (freedom + tiny), scale)
        tau = tau if damping is None else tau + damping * (old - tau)
        weighted = tau * self._shared(problem.energy)
        tau = tau * (weighted > _GONE * weighted.amax(-1, keepdim=True))
        noise = state.noise_variance
        if self.tunes_noise:
            noise = self._out(fit.misfit / (problem.constants.rows - resolved).clamp(min=1e-3), present(noise))
        prior = {"variance": self._out(tau, state.variance)}
        return state._replace(x=posterior.mean, stage=tau, noise_variance=noise, prior=prior)

    def finish(self, estimate: Estimate, problem: Problem) -> Estimate:
        system, noise = problem.constants, self._noise(estimate.noise_variance, problem)
        tau = self._shared(estimate.prior["variance"]).to(noise.dtype)
        labels = torch.arange(tau.shape[-1], device=tau.device)
        if self.ties is not None:
            labels = self.ties.spread(labels[: self.ties.pool(tau).shape[-1]])
        groups = tau.shape[-1] if self.ties is None else self.ties.pool(tau).shape[-1]
        if self.select:
            y, unexplained = self._blocks(system.y), self._blocks(system.unexplained).mean(-2, keepdim=True)
            model = Model(self._matrix(system), y, unexplained, system.rows, labels, groups, self.tunes_noise)
            tau, noise = select(model, tau, tau * self._shared(problem.energy), noise)
        fit = self._fit(system, tau, noise, everywhere=True)
        left = (1 - tau * fit.precision).clamp(min=torch.finfo(tau.dtype).eps)
        # What the measurements say of an entry once its own prior is divided out: |u|^2 / beta, and 1 / beta.
        sharpness = fit.precision / left + torch.finfo(tau.dtype).tiny ** 0.5
        strength = abs2(fit.pull / left).mean(-2, keepdim=True) / sharpness
        sizes = self._pooled(torch.ones_like(tau))
        nonzero = inclusion(self._pooled(strength) / sizes, sizes, fit.pull.shape[-2], groups, fit.pull.is_complex())
        variance = torch.where(tau > 0, tau * left, nonzero * (strength - 1).clamp(min=0) / sharpness)
        if self.select and self.ties is None:
            nonzero, variance = swaps(fit.white, fit.pull, tau, nonzero, variance)
        return Estimate(
            self._out(tau * fit.pull, estimate.x),
            self._out(variance, estimate.variance),
            self._out(nonzero, estimate.variance),
            self._out(noise, present(estimate.noise_variance)) if self.tunes_noise else estimate.noise_variance,
            {"variance": self._out(tau, estimate.variance)},
        )

    def _fit(self, system: System, tau: Tensor, noise: Tensor, everywhere: bool) -> _Fit:
        """Given the variances. Unless `everywhere`, columns that have left may get zeros, which saves their cost."""
        matrix, y, n = self._matrix(system), self._blocks(system.y), tau.shape[-1]
        columns, live = matrix, None
        if 2 * (count := count_or(tau > 0, n)) < n and n > 256:
            tau, live = tau.topk(max(count, 1), sorted=False)
            columns = columns_at(matrix, live)
        covariance = (columns * tau) @ columns.mH
        trace = covariance.diagonal(dim1=-2, dim2=-1).real.sum(-1)[..., None, None]
        noise = noise + 100 * torch.finfo(tau.dtype).eps * trace
        identity = torch.eye(y.shape[-1], dtype=matrix.dtype, device=matrix.device)
        root = torch.linalg.cholesky_ex(torch.addcmul(covariance, noise, identity))[0]
        whiten = torch.linalg.solve_triangular(root, identity, upper=False)
        white, miss = whiten @ (matrix if everywhere else columns), y @ whiten.mT
        pull, precision = miss @ white.conj(), abs2(white).sum(-2, keepdim=True)
        if live is not None and not everywhere:
            pull, precision = (
                v.new_zeros(*v.shape[:-1], n).scatter(-1, live.expand_as(v), v) for v in (pull, precision)
            )
        misfit = noise.square() * abs2(miss @ whiten.conj()).sum(-1, keepdim=True) + self._blocks(system.unexplained)
        return _Fit(pull, precision, misfit.mean(-2, keepdim=True), white)

    def _noise(self, noise: Tensor | None, problem: Problem) -> Tensor:
        noise = self._blocks(present(noise).clamp(min=100 * problem.floor)).mean(-2, keepdim=True)
        return noise.to(problem.constants.unexplained.dtype)

    def _matrix(self, system: System) -> Tensor:
        matrix = system.operator.matrix
        return matrix.squeeze(-3) if self.joint and matrix.ndim > 2 else matrix

    def _blocks(self, values: Tensor) -> Tensor:
        """With an axis for the blocks, even if there is one."""
        return values if self.joint else values.unsqueeze(-2)

    def _shared(self, values: Tensor) -> Tensor:
        return self._blocks(values)[..., :1, :]

    def _out(self, values: Tensor, like: Tensor) -> Tensor:
        return with_precision(values if self.joint else values.squeeze(-2), like.dtype).expand(like.shape)

    def _pooled(self, values: Tensor) -> Tensor:
        """Each entry's sum over its group."""
        return values if self.ties is None else self.ties.spread(self.ties.pool(values))
