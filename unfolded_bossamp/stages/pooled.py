"""The linear step that SBL and the covariance stage share.

It is EP under a cavity of zero mean, whose variances `tau` all blocks have in common. So one factorization serves them
all, and the other entries count as Gaussian interference.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..messages import Look, Problem, State
from ..operators.base import is_one_for_all_blocks
from ..structures.sharing import Sharing
from ..utilities.tensors import abs2, count_or, with_precision
from .base import columns_of, present
from .explicit import Explicit, inverse_root
from .selection import LEAST_FREE_ROWS, columns_at

_FEW_COLUMNS = 256  # With no more than these, picking out those that are still in saves nothing.
_FIRST_NOISE_FACTOR = 10  # A tuned noise starts higher than in other stages, or weak groups would never leave.


class BlockFit(NamedTuple):
    """With C = A diag(tau) A^H + noise. Blocks are on the axis before the last."""

    score: Tensor  # A^H C^-1 y, so that x = tau score.
    precision: Tensor  # The diagonal of A^H C^-1 A.
    misfit: Tensor  # |y - A x|^2, as a mean over the blocks.
    white: Tensor  # C^-1/2 A


class Pooled(Explicit):
    pools_blocks = True

    def start(self, state: State, problem: Problem, mean: Tensor) -> tuple[State, Problem]:
        if sharing_of(problem).is_joint and not is_one_for_all_blocks(problem.operator):
            raise ValueError(f'linear="{self.name}" needs one matrix for all blocks of a problem. Use "ep" or "vamp".')
        if self.tunes_noise:
            state = state._replace(noise_variance=_FIRST_NOISE_FACTOR * present(state.noise_variance))
        return state, problem._replace(constants=self._system(problem))

    def _look(self, state: State, problem: Problem, tau: Tensor, everywhere: bool, dtype: torch.dtype) -> Look:
        sharing = sharing_of(problem)
        fit = fit_blocks(problem, tau, common_noise(state.noise_variance, problem), everywhere, dtype)
        step, blind = columns_of(fit.precision)
        u = fit.score * with_precision(step, dtype)
        beta = (step - tau).clamp(min=torch.finfo(step.dtype).eps * step) + blind
        return Look(sharing.without_block_axis(u), sharing.without_block_axis(beta), fit)

    def _next_noise(self, state: State, problem: Problem, fit: BlockFit, tau: Tensor) -> Tensor | None:
        """If it is tuned, the misfit over the rows that the fit under `tau` has left free."""
        if not self.tunes_noise:
            return state.noise_variance
        resolved = (tau * fit.precision).sum(-1, keepdim=True)
        free_rows = (problem.constants.rows - resolved).clamp(min=LEAST_FREE_ROWS)
        return shaped_like(present(state.noise_variance), fit.misfit / free_rows, problem)


def fit_blocks(problem: Problem, tau: Tensor, noise: Tensor, everywhere: bool, dtype: torch.dtype) -> BlockFit:
    """Unless `everywhere`, columns that have left may get zeros, which saves their cost. `dtype` is the score's."""
    sharing, system = sharing_of(problem), problem.constants
    matrix = matrix_of(problem)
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

    score = white_y.to(dtype) @ white.to(dtype).conj()
    precision = abs2(white).sum(-2, keepdim=True)
    if live is not None and not everywhere:
        score = _scattered(score, live, n)
        precision = _scattered(precision, live, n)
    misfit = noise.square() * abs2(white_y @ whiten.conj()).sum(-1, keepdim=True)
    misfit = misfit + sharing.with_block_axis(system.unexplained)
    return BlockFit(score, precision, misfit.mean(-2, keepdim=True), white)


def sharing_of(problem: Problem) -> Sharing:
    return Sharing.of(problem.structure)


def matrix_of(problem: Problem) -> Tensor:
    return for_all_blocks(problem.constants.operator.matrix, problem)


def for_all_blocks(matrix: Tensor, problem: Problem) -> Tensor:
    return matrix.squeeze(-3) if sharing_of(problem).is_joint and matrix.ndim > 2 else matrix


def shared(values: Tensor, problem: Problem) -> Tensor:
    """What all blocks have in common, (..., 1, N), at the precision of the factorization."""
    return sharing_of(problem).with_block_axis(values)[..., :1, :].to(problem.constants.unexplained.dtype)


def common_noise(noise: Tensor | None, problem: Problem) -> Tensor:
    """One variance for all blocks, (..., 1, 1), well above rounding."""
    noise = sharing_of(problem).with_block_axis(present(noise).clamp(min=100 * problem.floor))
    return noise.mean(-2, keepdim=True).to(problem.constants.unexplained.dtype)


def shaped_like(like: Tensor, values: Tensor, problem: Problem) -> Tensor:
    return with_precision(sharing_of(problem).without_block_axis(values), like.dtype).expand(like.shape)


def _scattered(values: Tensor, index: Tensor, length: int) -> Tensor:
    return values.new_zeros(*values.shape[:-1], length).scatter(-1, index.expand_as(values), values)
