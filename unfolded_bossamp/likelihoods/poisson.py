"""Counts of photons or other events."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..messages import Problem, State
from ..utilities.gaussian import cut_at_zero
from ..utilities.tensors import with_precision
from .base import Likelihood, Reading, Update, check_rows, fixed_setting, posterior_before_noise

# Gauss-Legendre quadrature over so many standard deviations on each side of the posterior's peak. With fewer nodes a
# Gaussian's variance is off by more than float32's rounding, and with less reach the tail of a zero count is cut.
_NODES = 28
_REACH = 7.5
_MOST_DEVIATIONS = 1e15  # Its square is inside the range of float32.

# A stage with one variance for all rows overshoots on rows that are far more exact than the others, as dark ones are.
# So each row is given at least this share of the mean count as its noise. With a tenth, VAMP still oscillated on up to
# a third of the sparse signals under 0/1 patterns; with a third, it lost 0.8 dB at one count a row.
_LEAST_NOISE = 0.2


class Poisson(Likelihood):
    """Counts: each `y` is a Poisson variable with the mean `gain * (A x) + background`.

    The counts bring their own noise. A `noise_variance` is that of further Gaussian noise on `A x`, before counting.

    Args:
        gain: The counts that one unit of `A x` gives. A number, or one for each row.
        background: The mean count without any signal, such as dark counts. A number, or one for each row.
    """

    needs_noise = False
    gain: Tensor
    background: Tensor
    nodes: Tensor
    weights: Tensor

    def __init__(self, gain: Any = 1.0, background: Any = 0.0) -> None:
        super().__init__()
        self.register_buffer("gain", _checked_setting(gain, "gain"))
        self.register_buffer("background", _checked_setting(background, "background"))
        if not (self.gain > 0).all():
            raise ValueError("gain must be positive. Mark the counts of a dead detector as NaN instead.")
        if not (self.background >= 0).all():
            raise ValueError("background is a mean count, so it must be at least 0.")
        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        self.register_buffer("nodes", torch.from_numpy((nodes + 1) / 2), persistent=False)
        self.register_buffer("weights", torch.from_numpy(weights), persistent=False)

    def posterior(self, y: Tensor, mean: Tensor, variance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        gain = self.gain.to(mean)
        deviation = (variance + noise).sqrt()
        predicted_rate = gain * mean + self.background.to(mean)
        rate_deviation = gain * deviation
        rate, kept = self._rate_moments(y, predicted_rate, rate_deviation)
        dark_rate, dark_kept = _moments_of_a_zero_count(predicted_rate, rate_deviation)
        rate = torch.where(y > 0, rate, dark_rate)
        kept = torch.where(y > 0, kept, dark_kept)
        return posterior_before_noise((rate - predicted_rate) / gain, kept, mean, variance, noise)

    def simulate(self, y: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Counts for `y = A x + w`. Where the mean would be negative, the count is zero."""
        _refuse_complex(y.is_complex())
        y = with_precision(y.detach(), y.dtype)
        rate = (self.gain.to(y) * y + self.background.to(y)).clamp(min=0)
        device = rate.device if generator is None else generator.device
        return torch.poisson(rate.to(device), generator).to(y.device)

    def check(self, m: int) -> None:
        check_rows("The gains", tuple(self.gain.shape), m)
        check_rows("The backgrounds", tuple(self.background.shape), m)

    def check_values(self, y: Tensor) -> None:
        _refuse_complex(y.is_complex())
        super().check_values(y)
        counts = y.detach().nan_to_num(0.0)
        if (counts < 0).any():
            raise ValueError(
                f"y holds counts, which cannot be negative, but its least value is {counts.min().item():g}. "
                "Do not subtract the background: pass it as Poisson(background=...)."
            )
        if (counts != counts.round()).any():
            raise ValueError(
                "y holds counts, but not all of its values are whole numbers. Do not scale them: pass the counts for "
                "one unit of A x as Poisson(gain=...). If they are estimates of counts, round them."
            )

    def typical(self, y: Tensor) -> Tensor:
        y = with_precision(y, y.dtype)
        return super().typical((y - self.background.to(y)) / self.gain.to(y))

    def start(self, state: State, problem: Problem, reading: Reading, power: Tensor) -> tuple[State, Problem]:
        _refuse_complex(reading.y.shape[-2] > 1)
        return super().start(state, problem, reading, power)

    def _step(
        self, y: Tensor, known: Tensor, mean: Tensor, variance: Tensor, noise: Tensor, tuned: dict[str, Tensor]
    ) -> Update:
        if variance.shape[-1] == 1:
            shot_noise = y / self.gain.to(y).square()  # A count is its own variance. This is in units of A x.
            mean_noise = shot_noise.sum(-1, keepdim=True) / known.sum(-1, keepdim=True).clamp(min=1)
            noise = noise.maximum(_LEAST_NOISE * mean_noise)
        return super()._step(y, known, mean, variance, noise, tuned)

    def _rate_moments(self, counts: Tensor, mean: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor]:
        """Of a rate ~ N(mean, deviation^2), given its `counts`: its mean, and the share of its variance that is kept.

        In the square root of the rate the posterior is smooth and nearly Gaussian for any count, so few nodes serve.
        With rate = peak (1 + t)^2 = peak (1 + change), the log-density of t is, up to a constant,

            order (2 log(1 + t) - change) - (change peak / deviation)^2 / 2,      order = counts + 1 / 2.

        No large terms cancel in it, so it keeps its precision in float32 at millions of counts.
        """
        order = counts + 0.5
        peak = _peak(order, mean / deviation - deviation)  # In deviations.
        order = order.unsqueeze(-1)
        sharpness = peak.square().unsqueeze(-1)

        reach = _REACH / 2 * (order + sharpness).rsqrt()
        lowest = -reach.clamp(max=1.0)  # At t = -1 the rate is zero.
        t = lowest + (reach - lowest) * self.nodes.to(reach)
        change = t * (2 + t)
        log_density = order * (2 * t.log1p() - change) - sharpness / 2 * change.square()
        weights = self.weights.to(reach) * log_density.exp()

        total = weights.sum(-1)
        mean_change = (weights * change).sum(-1) / total
        change_variance = (weights * (change - mean_change.unsqueeze(-1)).square()).sum(-1) / total
        return deviation * peak * (1 + mean_change), peak.square() * change_variance


def _moments_of_a_zero_count(mean: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor]:
    """The same for a count of zero, whose likelihood is taken to be exp(-|rate|).

    A dark row's true rate is often exactly zero. Ruling negative rates out would push its estimate up, and ignoring
    them would let it drift down. The posterior is two cut Gaussians, one on each side of zero.
    """
    center = (mean / deviation).clamp(-_MOST_DEVIATIONS, _MOST_DEVIATIONS)
    log_height_below, depth, variance_below = cut_at_zero(-center - deviation)
    log_height_above, rise, variance_above = cut_at_zero(center - deviation)
    # The two parts meet at zero, so their probabilities are in inverse proportion to their normalized heights there.
    above = (log_height_below - log_height_above).sigmoid()
    below = (log_height_above - log_height_below).sigmoid()
    rate = deviation * (above * rise - below * depth)
    kept = above * variance_above + below * variance_below + above * below * (rise + depth).square()
    return rate, kept


def _peak(order: Tensor, center: Tensor) -> Tensor:
    """The positive root of r^2 - center r - order, without cancellation for either sign of `center`."""
    center = center.clamp(-_MOST_DEVIATIONS, _MOST_DEVIATIONS)
    is_positive = center >= 0
    size = torch.where(is_positive, center, -center)  # Unlike abs, this has the right gradient at zero.
    larger_root = (size + (center.square() + 4 * order).sqrt()) / 2
    return torch.where(is_positive, larger_root, order / larger_root)


def _checked_setting(values: Any, name: str) -> Tensor:
    values = fixed_setting(values, name)
    if values.ndim > 1 or values.is_complex() or not values.isfinite().all():
        raise ValueError(f"{name} must be a finite real number, or a flat list with one for each measurement.")
    return values


def _refuse_complex(is_complex: bool) -> None:
    if is_complex:
        raise ValueError("Counts are real, so Poisson needs a real operator, a real prior and a real y.")
