"""The one judge: how large each answer's error really is, whether to trust it, and if not, why."""

from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from ...solver import Status
from ...utilities.tensors import abs2, with_precision
from ..answer import Answer
from ..evidence import Evidence
from ..problem import InverseProblem, column_energy, measured_power
from .bootstrap import Errors, entry_weights

_MOST_ERROR = 0.09  # Of the signal's energy.
_MOST_UNEXPLAINED = 0.17  # Likewise, for error and estimated noise together: part of that may be signal.
_NEGLIGIBLE_ERROR = 1e-4  # Likewise. Below it, nobody asks whether the linear estimate is better still.
_CHANCE = 2.5  # Standard deviations of the held-out error. Only an excess beyond them counts against an answer.
_CHANCE_GAIN = 5.0  # In log-likelihood over an answer of zero, what tuning gains on noise alone.
_LEAST_ERROR_SHARE = 0.1  # Of the held-out error, however much of it the noise would explain.
_ROUGHER = 1.5  # A true signal is rougher than its answer, and its error so much larger than the bootstrap's.


class Doubt(IntEnum):
    NONE = 0
    DIVERGED = 1
    NO_SIGNAL = 2
    NOISY = 3
    ALIKE = 4
    UNSEEN = 5
    BEHIND_LINEAR = 6
    FEW = 7


class Verdict(NamedTuple):
    doubt: Tensor  # For each problem.
    signal: Tensor  # For each problem, the probability that y holds any.
    variance: Tensor  # For each entry, as the witnesses have it.


def judge(
    answer: Answer, given: InverseProblem, evidence: Evidence, errors: Errors | None = None, has_offset: bool = False
) -> Verdict:
    """If y `has_offset` that may be none of the signal's, the answer must predict y much better than its mean does."""
    problem, result = answer.problem, answer.result
    own_axes = problem.own_axes
    held_out = evidence.total(own_axes)
    weights = entry_weights(problem, held_out.error.dtype)

    variance = result.variance * problem.for_each_entry(_inflation(answer, held_out)).to(result.variance.dtype)
    if errors is not None:
        variance = _with_bootstrap(variance, errors, weights, answer)
    error = (variance * weights).sum(own_axes).nan_to_num(torch.inf).maximum(held_out.drift / 2)
    energy = (abs2(with_precision(result.x, weights.dtype)) * weights).sum(own_axes)

    is_too_large = error > _MOST_ERROR * (energy + error).nan_to_num(posinf=0.0)
    noise_is_known = given.noise is not None or problem.is_tall or not answer.is_calibrated
    predicts_badly = (held_out.error > _MOST_UNEXPLAINED * (energy + held_out.error)) & (not noise_is_known)
    if has_offset:
        predicts_badly |= held_out.error > _MOST_UNEXPLAINED * problem.y.var(-1, keepdim=True).sum(own_axes)
    fails = is_too_large | predicts_badly

    tiny = torch.finfo(error.dtype).tiny
    gain = held_out.rows / 2 * ((held_out.power + tiny) / (held_out.error + tiny)).log()
    is_unseen = is_too_large & (error > 2 * held_out.error)
    is_in_a_grid = bool(problem.grid) or result.coefficients is not None
    causes = (  # The last that holds is named.
        (Doubt.BEHIND_LINEAR, _is_behind_linear(held_out, errors, own_axes) & (error > _NEGLIGIBLE_ERROR * energy)),
        (Doubt.FEW, fails),
        (Doubt.NOISY, is_too_large & (held_out.error < 2 * held_out.noise) & noise_is_known),
        (Doubt.NO_SIGNAL, fails & (gain < _CHANCE_GAIN)),
        (Doubt.UNSEEN if is_in_a_grid else Doubt.ALIKE, is_unseen & (held_out.error < held_out.power / 2)),
        (Doubt.DIVERGED, (result.status == Status.DIVERGED) | ~(held_out.error + energy).isfinite()),
        (Doubt.NONE, (problem.y == 0).all(own_axes)),
    )
    doubt = torch.zeros_like(result.status)
    for cause, holds in causes:
        doubt = doubt.masked_fill(holds, cause)
    signal = torch.where(doubt == Doubt.NO_SIGNAL, (gain - _CHANCE_GAIN).sigmoid().nan_to_num(0.0), 1.0)
    return Verdict(doubt, signal, variance)


def _inflation(answer: Answer, held_out: Evidence) -> Tensor:
    """How much larger the error on the held-out rows is than the answer's variance says."""
    problem = answer.problem
    beyond_noise = (held_out.error - held_out.noise).clamp(min=_LEAST_ERROR_SHARE * held_out.error)
    if not answer.is_calibrated:
        claimed = measured_power(problem.operator, answer.result.variance).sum(problem.own_axes)
        return (beyond_noise / claimed).nan_to_num(1.0, 1.0)
    exceeds = held_out.error > (held_out.expected + held_out.noise) * (1 + held_out.scatter) ** _CHANCE
    return torch.where(exceeds, beyond_noise / held_out.expected, 1.0).nan_to_num(1.0, 1.0)


def _with_bootstrap(variance: Tensor, errors: Errors, weights: Tensor, answer: Answer) -> Tensor:
    """It keeps its pattern, but the measured and the unmeasured entries share it as they share the bootstrap's error.

    A calibrated variance is never lowered in all.
    """
    is_measured = column_energy(answer.problem.operator, weights.dtype).to(weights.device) > 0
    claimed = variance * weights
    found = errors.measured + errors.unmeasured
    total = _ROUGHER * found
    if answer.is_calibrated:
        total = total.maximum(claimed.sum(-1, keepdim=True))
    on_measured = errors.measured / (claimed * is_measured).sum(-1, keepdim=True)
    on_unmeasured = errors.unmeasured / (claimed * ~is_measured).sum(-1, keepdim=True)
    factor = torch.where(is_measured, on_measured, on_unmeasured) * (total / found)
    return variance * factor.nan_to_num(1.0, 1.0).to(variance.dtype)


def _is_behind_linear(held_out: Evidence, errors: Errors | None, own_axes: tuple[int, ...]) -> Tensor:
    """Zero filling predicts zero for a row that it has not seen, so to predict worse is to fill in worse."""
    is_behind = held_out.error > held_out.power * (1 + held_out.scatter) ** _CHANCE
    if errors is None:
        return torch.zeros_like(is_behind)
    return is_behind | ((errors.measured + errors.unmeasured).sum(own_axes) > errors.of_linear.sum(own_axes))
