"""Counts of photons or other events."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._tensors import as_tensor, with_precision
from ..messages import Problem, State
from .arguments import check_rows
from .base import Likelihood, Reading, posterior_before_noise

# Gauss-Legendre quadrature over so many standard deviations on each side of the posterior's peak. With fewer nodes a
# Gaussian's variance is off by more than float32's rounding, and with less reach the tail of a zero count is cut.
_NODES = 28
_REACH = 7.5
_MOST_DEVIATIONS = 1e15  # Its square is inside the range of float32.


class Poisson(Likelihood):
    """Counts: each `y` is a Poisson variable with the mean `gain * (A x) + background`, which cannot be negative.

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
        rate, kept = self._rate_moments(y, predicted_rate, gain * deviation)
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


def _peak(order: Tensor, center: Tensor) -> Tensor:
    """The positive root of r^2 - center r - order, without cancellation for either sign of `center`."""
    center = center.clamp(-_MOST_DEVIATIONS, _MOST_DEVIATIONS)
    is_positive = center >= 0
    size = torch.where(is_positive, center, -center)  # Unlike abs, this has the right gradient at zero.
    larger_root = (size + (center.square() + 4 * order).sqrt()) / 2
    return torch.where(is_positive, larger_root, order / larger_root)


def _checked_setting(values: Any, name: str) -> Tensor:
    values = as_tensor(values, name).detach().clone()
    if values.ndim > 1 or values.is_complex() or not values.isfinite().all():
        raise ValueError(f"{name} must be a finite real number, or a flat list with one for each measurement.")
    return values


def _refuse_complex(is_complex: bool) -> None:
    if is_complex:
        raise ValueError("Counts are real, so Poisson needs a real operator, a real prior and a real y.")
