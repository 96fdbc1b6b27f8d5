"""How well an answer predicts measurements that it has not seen. Methods choose by this, and the checks judge by it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..likelihoods import Likelihood
from ..solver import Result
from ..utilities.tensors import abs2, with_precision
from .problem import InverseProblem, measured_power
from .splitting import Split


class Evidence(NamedTuple):
    """Each is (..., 1): a mean over a vector's held-out rows."""

    error: Tensor  # The squared residual.
    expected: Tensor  # The part of it that the answer's variance accounts for,
    noise: Tensor  # and the part that its noise does.
    power: Tensor  # What the error would be for an answer of zero.
    drift: Tensor  # The squared distance, as A sees it, between that answer and the one from all rows.
    rows: Tensor  # How many real numbers these are means of.

    def total(self, axes: tuple[int, ...]) -> "Evidence":
        """Summed over each problem's blocks."""
        return Evidence(*(values.sum(axes) for values in self))

    @property
    def scatter(self) -> Tensor:
        """The relative standard deviation of a mean of so many squares."""
        return (2 / self.rows).sqrt()


def held_out_evidence(split: Split, partial: Result, x: Tensor | None = None) -> Evidence:
    """`partial` is the answer to the rows that were kept, and `x`, if there is one, that to all rows."""
    problem, held = split.whole, split.held
    operator = problem.operator
    y = problem.y[..., held]
    partial_x = with_precision(partial.x, y.dtype)
    predicted = operator(partial_x)
    noise = _noise(partial)
    expected = measured_power(operator, with_precision(partial.variance, y.dtype)) / split.live_share

    if problem.likelihood is None:
        error = _mean_square(y - predicted[..., held])
        power = _mean_square(y)
    else:
        readings = torch.where(held, problem.y, math.nan)
        error = (expected + noise) * _surprise(problem.likelihood, readings, predicted, expected, noise)
        power = _mean_square(predicted) + error
    drift = torch.zeros_like(error) if x is None else measured_power(operator, abs2(x - partial_x))
    rows = (~y.isnan()).sum(-1, keepdim=True).to(error.dtype) * _parts(y)
    share = split.live_share
    return Evidence(error * share, expected * share, noise * share, power * share, drift, rows.clamp(min=1))


def evidence_from_misfit(problem: InverseProblem, result: Result) -> Evidence:
    """What leaving out each row would show, worked out from the misfit. That holds for AMP, and for tall matrices."""
    operator = problem.operator
    y = problem.y if problem.likelihood is None else problem.y.nan_to_num(0.0)
    m = operator.shape[0]
    misfit = _mean_square(y - operator(with_precision(result.x, y.dtype)) if y.numel() else y)
    expected = measured_power(operator, with_precision(result.variance, y.dtype))
    if problem.is_tall:  # Each nonzero has taken up one of the rows, at most.
        used = result.support_probability.sum(-1, keepdim=True) / m
        error = misfit / (1 - used.clamp(max=0.5)).square()
        expected = expected.maximum(error * used)
    else:  # AMP's residual leaves each row out by itself. The misfit is that, shrunk by 1 - expected / error.
        error = (misfit.sqrt() + (misfit + 4 * expected).sqrt()).square() / 4
    noise = (error - expected).clamp(min=0) if result.noise_variance is None else _noise(result)
    rows = torch.full_like(error, m * _parts(y))
    return Evidence(error, expected, noise, _mean_square(y), torch.zeros_like(error), rows)


def _mean_square(values: Tensor) -> Tensor:
    return abs2(values).mean(-1, keepdim=True)


def _parts(values: Tensor) -> int:
    return 2 if values.is_complex() else 1


def _noise(result: Result) -> Tensor:
    if result.noise_variance is None:
        return torch.zeros_like(result.variance[..., :1])
    return result.noise_variance.unsqueeze(-1)


def _surprise(likelihood: Likelihood, y: Tensor, predicted: Tensor, variance: Tensor, noise: Tensor) -> Tensor:
    """How much more the readings move the prediction than they should. For Gaussian noise, residual over variance."""
    is_known = ~y.isnan()
    total = (variance + noise) / _parts(y)
    predicted = predicted.to(y.dtype) if y.is_complex() else predicted.real
    if y.is_complex():
        y = torch.stack([y.real, y.imag])
        predicted = torch.stack([predicted.real, predicted.imag])
    # Only the sum matters to the readings, and this way neither part vanishes beside the other.
    half = (total / 2).clamp(min=torch.finfo(y.dtype).tiny ** 0.5)
    mean, left = likelihood.posterior(y.nan_to_num(0.0), predicted, half, half)
    found = (abs2(mean - predicted) / half * is_known).sum(-1, keepdim=True)
    due = ((1 - left / half).clamp(min=0) * is_known).sum(-1, keepdim=True)
    ratio = (found + 0.5) / (due + 0.5)
    return ratio.mean(0) if ratio.ndim > is_known.ndim else ratio
