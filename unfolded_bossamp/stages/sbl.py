"""The linear step of sparse Bayesian learning (Tipping; Wipf and Rao). `denoisers/relevance.py` is its prior."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..messages import Denoised, Estimate, Look, Problem, State
from ..operators.base import is_one_for_all_blocks
from ..structures.sharing import Sharing
from ..utilities.checks import check_number
from ..utilities.tensors import abs2, count_or, with_precision
from .base import columns_of, damp, present, scaled
from .explicit import Explicit, inverse_root
from .selection import LEAST_FREE_ROWS, SupportModel, allow_for_swaps, columns_at, inclusion, select

_NEGLIGIBLE = 1e-7  # Groups below this share of the largest variance leave.
_FEW_COLUMNS = 256  # With no more than these, picking out those that are still in saves nothing.
_FIRST_NOISE_FACTOR = 10  # A tuned noise starts higher than in other stages, or weak groups would never leave.


class _Fit(NamedTuple):
    """With C = A diag(tau) A^H + noise. Blocks are on the axis before the last."""

    score: Tensor  # A^H C^-1 y, so that x = tau score.
    precision: Tensor  # The diagonal of A^H C^-1 A.
    misfit: Tensor  # |y - A x|^2, as a mean over the blocks.
    white: Tensor  # C^-1/2 A


class SBL(Explicit):
    """For coherent columns, above all with several blocks. It is EP under a belief of zero mean that all blocks share.

    So one factorization serves them all. It comes with a prior of its own, in which each group is Gaussian with a
    tuned variance: pass None as the solver's prior.

    Args:
        select: At the end, keep only the groups of the most probable model. Without that it keeps many weak ones,
            which predicts better where the signal is not truly sparse.
        pull: Draws the variances together, as if each group had this many more entries of the mean variance.
    """

    name = "sbl"

    def __init__(self, select: bool = True, pull: float = 0.0) -> None:
        super().__init__()
        self.select = bool(select)
        self.pull = check_number(pull, "pull", least=0)

    def start(self, state: State, problem: Problem, mean: Tensor) -> tuple[State, Problem]:
        if _sharing(problem).is_joint and not is_one_for_all_blocks(problem.operator):
            raise ValueError('linear="sbl" needs one matrix for all blocks of a problem. Use "ep" or "vamp".')
        if self.tunes_noise:
            state = state._replace(noise_variance=_FIRST_NOISE_FACTOR * present(state.noise_variance))
        return state, problem._replace(constants=self._system(problem))

    def decouple(self, state: State, problem: Problem) -> Look:
        sharing = _sharing(problem)
        tau = _shared(state.prior["variance"], problem)
        fit = _fit(problem, tau, _noise(state.noise_variance, problem), everywhere=False)
        step, blind = columns_of(fit.precision)
        u = fit.score * step
        beta = (step - tau).clamp(min=0) + blind
        return Look(sharing.without_block_axis(u), sharing.without_block_axis(beta), fit)

    def onsager_residual(
        self, state: State, problem: Problem, look: Look, posterior: Denoised, damping: Tensor | None, scale: Any
    ) -> State:
        old = _shared(state.prior["variance"], problem)
        tau = damp(scaled(_shared(posterior.work, problem), scale), old, damping)
        strength = tau * _shared(problem.energy, problem)
        tau = tau * (strength > _NEGLIGIBLE * strength.amax(-1, keepdim=True))

        noise = state.noise_variance
        if self.tunes_noise:
            resolved = (old * look.work.precision).sum(-1, keepdim=True)
            free_rows = (problem.constants.rows - resolved).clamp(min=LEAST_FREE_ROWS)
            noise = _shaped_like(present(noise), look.work.misfit / free_rows, problem)
        prior = {"variance": _shaped_like(state.variance, tau, problem)}
        return state._replace(x=posterior.mean, noise_variance=noise, prior=prior)

    def finish(self, estimate: Estimate, problem: Problem) -> Estimate:
        sharing = _sharing(problem)
        tau = _shared(estimate.prior["variance"], problem)
        noise = _noise(estimate.noise_variance, problem)
        if self.select:
            tau, noise = select(self._model(problem, tau), tau, tau * _shared(problem.energy, problem), noise)

        fit = _fit(problem, tau, noise, everywhere=True)
        nonzero, variance = _support_and_variance(fit, tau, sharing)
        if self.select and sharing.groups is None:
            nonzero, variance = allow_for_swaps(fit.white, fit.score, tau, nonzero, variance)

        noise_variance = estimate.noise_variance
        if self.tunes_noise:
            noise_variance = _shaped_like(present(noise_variance), noise, problem)
        return Estimate(
            _shaped_like(estimate.x, tau * fit.score, problem),
            _shaped_like(estimate.variance, variance, problem),
            _shaped_like(estimate.variance, nonzero, problem),
            noise_variance,
            {"variance": _shaped_like(estimate.variance, tau, problem)},
        )

    def _model(self, problem: Problem, tau: Tensor) -> SupportModel:
        sharing, system = _sharing(problem), problem.constants
        labels, group_count = sharing.labels(tau)
        y = sharing.with_block_axis(system.y)
        unexplained = sharing.with_block_axis(system.unexplained).mean(-2, keepdim=True)
        return SupportModel(_matrix(problem), y, unexplained, system.rows, labels, group_count, self.tunes_noise)


def _fit(problem: Problem, tau: Tensor, noise: Tensor, everywhere: bool) -> _Fit:
    """Unless `everywhere`, columns that have left may get zeros, which saves their cost."""
    sharing, system = _sharing(problem), problem.constants
    matrix = _matrix(problem)
    columns = matrix
    n = tau.shape[-1]
    live = None
    live_count = count_or(tau > 0, n)
    if 2 * live_count < n and n > _FEW_COLUMNS:
        tau, live = tau.topk(max(live_count, 1), sorted=False)
        columns = columns_at(matrix, live)

    covariance = (columns * tau) @ columns.mH
    trace = covariance.diagonal(dim1=-2, dim2=-1).real.sum(-1)[..., None, None]
    noise = noise + 100 * torch.finfo(tau.dtype).eps * trace
    whiten = inverse_root(covariance, noise)
    white = whiten @ (matrix if everywhere else columns)
    white_y = sharing.with_block_axis(system.y) @ whiten.mT

    score = white_y @ white.conj()
    precision = abs2(white).sum(-2, keepdim=True)
    if live is not None and not everywhere:
        score = _scattered(score, live, n)
        precision = _scattered(precision, live, n)
    misfit = noise.square() * abs2(white_y @ whiten.conj()).sum(-1, keepdim=True)
    misfit = misfit + sharing.with_block_axis(system.unexplained)
    return _Fit(score, precision, misfit.mean(-2, keepdim=True), white)


def _support_and_variance(fit: _Fit, tau: Tensor, sharing: Sharing) -> tuple[Tensor, Tensor]:
    limits = torch.finfo(tau.dtype)
    unresolved = (1 - tau * fit.precision).clamp(min=limits.eps)
    # What the measurements say of an entry once its own prior is divided out: 1 / beta, and |u|^2 / beta.
    sharpness = fit.precision / unresolved + limits.tiny**0.5
    strength = abs2(fit.score / unresolved).mean(-2, keepdim=True) / sharpness
    sizes = sharing.sum_over_group(torch.ones_like(tau))
    group_strength = sharing.sum_over_group(strength) / sizes
    _, group_count = sharing.labels(tau)
    nonzero = inclusion(group_strength, sizes, fit.score.shape[-2], group_count, fit.score.is_complex())
    variance_if_left_out = nonzero * (strength - 1).clamp(min=0) / sharpness
    return nonzero, torch.where(tau > 0, tau * unresolved, variance_if_left_out)


def _sharing(problem: Problem) -> Sharing:
    return Sharing.of(problem.structure)


def _matrix(problem: Problem) -> Tensor:
    matrix = problem.constants.operator.matrix
    return matrix.squeeze(-3) if _sharing(problem).is_joint and matrix.ndim > 2 else matrix


def _shared(values: Tensor, problem: Problem) -> Tensor:
    """What all blocks have in common, (..., 1, N), at the precision of the factorization."""
    return _sharing(problem).with_block_axis(values)[..., :1, :].to(problem.constants.unexplained.dtype)


def _noise(noise: Tensor | None, problem: Problem) -> Tensor:
    """One variance for all blocks, (..., 1, 1), well above rounding."""
    noise = _sharing(problem).with_block_axis(present(noise).clamp(min=100 * problem.floor))
    return noise.mean(-2, keepdim=True).to(problem.constants.unexplained.dtype)


def _shaped_like(like: Tensor, values: Tensor, problem: Problem) -> Tensor:
    return with_precision(_sharing(problem).without_block_axis(values), like.dtype).expand(like.shape)


def _scattered(values: Tensor, index: Tensor, length: int) -> Tensor:
    return values.new_zeros(*values.shape[:-1], length).scatter(-1, index.expand_as(values), values)
