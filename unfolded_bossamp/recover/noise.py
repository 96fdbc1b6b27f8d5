"""Estimating the noise for any operator, where the solver cannot tune it.

Noise does harm where the operator has weak directions, and there it can also be seen, since the signal hardly reaches
them. Where there are none, the noise is the one under which a solve predicts held-out rows best.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._checks import seeded
from .._tensors import abs2, complex_type, inner, normal_like
from ..operators import Operator
from ..solver import Result
from .problem import InverseProblem
from .splitting import LEAST_ROWS, Split, row_classes, split_rows

_STEPS = 40
_LEAST_SHARE = 0.03  # Of the directions. A bound from fewer would scatter.
_LEAST_DIRECTIONS = 24
_WEAK = 0.02  # The gain of the directions that a bound comes from, over the mean gain, up to which it is an estimate.

_LEVELS = (0.5, 0.2, 1.0)  # Of the typical held-out residual without any noise. The first decides whether to go on.
_SIGNIFICANCE = 2.5  # Standard errors. Noise that is assumed costs far more than noise that is missed.


class Bound(NamedTuple):
    variance: Tensor  # (..., 1): the noise is no larger.
    is_tight: Tensor  # (..., 1)


def estimate_noise(problem: InverseProblem, solve: Callable[[InverseProblem], Result], real: bool) -> Tensor:
    """The variance (..., 1). `real` says that the signal is, even if the operator is complex."""
    bound = noise_bound(problem, real)
    if bound.is_tight.all() or problem.operator.shape[0] < LEAST_ROWS:
        return bound.variance * bound.is_tight
    by_prediction = _best_predicting(split_rows(problem), solve).minimum(bound.variance)
    return torch.where(bound.is_tight, bound.variance, by_prediction)


def noise_bound(problem: InverseProblem, real: bool) -> Bound:
    """Conjugate residuals on A A^H w = y leave of `y` what lies in the weak directions, and of white noise likewise.

    So the same steps are applied to a white probe, and the ratio of the two residuals bounds the noise.
    """
    operator = problem.operator
    y = problem.y.to(complex_type(problem.y.dtype)) if operator.is_complex else problem.y
    probe = normal_like(y.new_empty(y.shape[-1]), seeded(3)) * _live_rows(operator, y)
    probe_energy = _dot(probe, probe)
    bound = Bound(_dot(y, y) / probe_energy, torch.zeros_like(y[..., :1], dtype=torch.bool))
    if operator.orthonormal_rows:
        return bound

    def gram(vectors: Tensor) -> Tensor:
        signals = operator.adjoint(vectors)
        return operator(signals.real.to(signals.dtype) if real else signals)

    # In units of each y, so that no product of products leaves the range of its type.
    unit = torch.where(bound.variance > 0, bound.variance, 1.0)
    residuals = torch.stack([y / unit.sqrt(), probe.expand_as(y)])
    images = gram(residuals)
    mean_gain = _dot(residuals[1], images[1]) / probe_energy
    directions = images = images / mean_gain
    least_energy = (_LEAST_SHARE * probe_energy).clamp(min=_LEAST_DIRECTIONS)
    for _ in range(_STEPS):
        before = _dot(residuals[0], images[0])
        residuals = residuals - before / _dot(directions[0], directions[0]) * directions
        images = gram(residuals) / mean_gain
        directions = images + _dot(residuals[0], images[0]) / before * directions

        left_of_y, left_of_probe = _dot(residuals, residuals)
        variance = unit * left_of_y / left_of_probe
        is_valid = (left_of_probe > least_energy) & (left_of_probe < probe_energy)
        is_lower = is_valid & (variance < bound.variance)
        is_weak = is_valid & (_dot(residuals[1], images[1]) < _WEAK * left_of_probe)
        bound = Bound(torch.where(is_lower, variance, bound.variance), bound.is_tight | is_weak)
        if not (left_of_probe > least_energy).any():
            break
    return bound


def _live_rows(operator: Operator, y: Tensor) -> Tensor:
    """A row that a mask has emptied holds no noise."""
    if operator.batch_shape:
        return y != 0
    _, image = row_classes(operator, y)
    return image != 0


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return inner(left, right).sum(-1, keepdim=True)


def _best_predicting(split: Split, solve: Callable[[InverseProblem], Result]) -> Tensor:
    """Sizes of residuals are compared, not their squares, since a picture's largest ones lie at a few edges."""

    def residual_sizes(noise: Tensor) -> Tensor:
        return split.residuals(solve(split.kept._replace(noise=noise)).x).abs()

    zero = torch.zeros_like(split.whole.y[..., :1].real)
    without_noise = residual_sizes(zero)
    typical = _robust_variance(without_noise, split.whole.y.is_complex())
    first = residual_sizes(_LEVELS[0] * typical)
    gains = without_noise - first
    standard_error = gains.std(-1, keepdim=True) / gains.shape[-1] ** 0.5
    is_noisy = gains.mean(-1, keepdim=True) > _SIGNIFICANCE * standard_error
    if not is_noisy.any():
        return zero
    sizes = [first, *(residual_sizes(level * typical) for level in _LEVELS[1:])]
    best = torch.stack(sizes).mean(-1, keepdim=True).argmin(0)
    return is_noisy * typical * typical.new_tensor(_LEVELS)[best]


def _robust_variance(sizes: Tensor, is_complex: bool) -> Tensor:
    """Of a Gaussian with the same median size."""
    median_over_mean = 0.693 if is_complex else 0.455
    middle = sizes.shape[-1] // 2
    return abs2(sizes.sort().values[..., middle : middle + 1]) / median_over_mean
