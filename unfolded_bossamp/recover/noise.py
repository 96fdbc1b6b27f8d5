"""Estimating the noise for any operator, where the solver cannot tune it.

Noise does harm where the operator has weak directions, and there it can also be seen, since the signal hardly reaches
them. Where there are none, it is what a solve cannot predict even of the rows that should be easiest.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..operators import Operator
from ..solver import Result
from ..utilities.checks import seeded
from ..utilities.tensors import abs2, complex_type, inner, median_of_positive, normal_like
from .problem import InverseProblem
from .validation import LEAST_ROWS, Split, lead, row_classes, smooth_probes, split_rows

_STEPS = 40
_LEAST_SHARE = 0.03  # Of the directions. A bound from fewer would scatter.
_LEAST_DIRECTIONS = 24
_WEAK = 0.02  # The gain of the directions that a bound comes from, over the mean gain, up to which it is an estimate.

_HELD_OUT = 0.2
_PROBES = 16
_QUIET_SHARE = 0.25  # Of the held-out rows.
_NOISE_SHARE = 0.75  # Of those rows' residual power. It was 0.55 to 1.1 under masks, blocks and frequencies.
_TRIAL_SHARE = 0.4  # Of that noise. A little always shows its gain more clearly than all of it.

# However many rows there are, assuming noise gains up to twice this on clean photographs, in the logarithm of the
# error. On noisy ones it gains 0.01 to 0.04.
_LEAST_SCATTER = 0.003


class Bound(NamedTuple):
    variance: Tensor  # (..., 1): the noise is no larger.
    is_tight: Tensor  # (..., 1)


def estimate_noise(problem: InverseProblem, solve: Callable[[InverseProblem], Result], real: bool) -> Tensor:
    """The variance (..., 1). `real` says that the signal is, even if the operator is complex."""
    if problem.likelihood is not None:  # Readings are not linear in the signal, so they bound nothing.
        return _from_quiet_rows(split_rows(problem, _HELD_OUT), solve)
    bound = noise_bound(problem, real)
    if bound.is_tight.all() or problem.operator.shape[0] < LEAST_ROWS:
        return bound.variance * bound.is_tight
    by_prediction = _from_quiet_rows(split_rows(problem, _HELD_OUT), solve).minimum(bound.variance)
    return torch.where(bound.is_tight, bound.variance, by_prediction)


def noise_bound(problem: InverseProblem, real: bool) -> Bound:
    """Conjugate residuals on A A^H w = y leave of `y` what lies in the weak directions, and of white noise likewise.

    So the same steps are applied to a white probe, and the ratio of the two residuals bounds the noise.
    """
    operator = problem.operator
    y = problem.y.to(complex_type(problem.y.dtype)) if operator.is_complex else problem.y
    is_live = _live_rows(operator, y)
    y = y * is_live
    probe = normal_like(y.new_empty(y.shape[-1]), seeded(3)) * is_live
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
    images = images / mean_gain
    directions = images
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
    """An empty row may hold noise, as a ray that misses the picture does, or none, as under a mask."""
    if operator.batch_shape:
        return y != 0
    _, image = row_classes(operator, y)
    return image != 0


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return inner(left, right).sum(-1, keepdim=True)


def _from_quiet_rows(split: Split, solve: Callable[[InverseProblem], Result]) -> Tensor:
    """The signal's own error is small on some rows, such as flat places and high frequencies, but the noise is not."""
    zero = torch.zeros_like(split.whole.y[..., :1].real)
    noiseless = solve(split.kept._replace(noise=zero))
    squares = abs2(split.residuals(noiseless.x)).nan_to_num(0.0)
    is_complex = split.whole.y.is_complex()

    difficulty = _expected_error(split, noiseless).masked_fill(squares == 0, torch.inf)
    quiet = difficulty.topk(max(1, round(_QUIET_SHARE * squares.shape[-1])), largest=False).indices
    noise = _NOISE_SHARE * _robust_variance(squares.gather(-1, quiet), is_complex)

    # A clean signal has a residual there too. So the noise counts only if assuming some predicts better. The
    # logarithm keeps a few edges from deciding that.
    with_noise = abs2(split.residuals(solve(split.kept._replace(noise=_TRIAL_SHARE * noise)).x)).nan_to_num(0.0)
    typical = _robust_variance(squares, is_complex)
    log_ratios = ((with_noise + typical) / (squares + typical)).log()
    ratio = log_ratios.mean(-1, keepdim=True).exp()
    scatter = (log_ratios.std(-1, keepdim=True) / squares.shape[-1] ** 0.5).clamp(min=_LEAST_SCATTER)
    return torch.where(lead(ratio, torch.ones_like(ratio), scatter) > 0, noise, zero)


def _expected_error(split: Split, result: Result) -> Tensor:
    """For each held-out row, up to a factor: the response to smooth errors that lie where the variance says."""
    problem = split.whole
    probes = smooth_probes(problem.signal_shape, _PROBES, lambda frequency: (frequency + 1 / 8) ** -2, problem.y)
    pattern = result.variance / result.variance.mean(-1, keepdim=True)
    responses = (abs2(problem.operator(pattern * probe)[..., split.held]) for probe in probes)
    return sum(responses, start=pattern.new_zeros(()))


def _robust_variance(squares: Tensor, is_complex: bool) -> Tensor:
    """Of a Gaussian with the same median square. Zeros stand for rows that were not measured."""
    median_over_mean = 0.693 if is_complex else 0.455
    return median_of_positive(squares) / median_over_mean
