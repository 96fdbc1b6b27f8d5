"""Noise of two widths."""

import torch
from torch import Tensor

from ..utilities.tensors import abs2, normal_like, uniform_like
from .base import Likelihood, Update, checked_share, noise_factor

_SIMULATED_SIZE = 10  # Of an outlier, over that of the measurements.
_TYPICAL_REACH = 4.5  # Medians of |y|, which is three standard deviations.

_LEAST_SHARE = 1e-3  # From zero, the tuning could never rise again.
_MOST_SHARE = 0.45  # Past one half, outliers and inliers would swap roles.
_FIRST_WIDTH = 100  # The outliers' variance before tuning, over the prediction's power.
# Outliers that are narrower than this could not be told from the noise, or from the prediction's error.
_LEAST_WIDTH_OVER_NOISE = 100
_LEAST_WIDTH_OVER_PREDICTION = 9

# Limits that keep squares, and their sums, inside the range of float32.
_MOST_DEVIATIONS = 1e9
_MOST_SIZE = 1e17


class Outliers(Likelihood):
    """Some measurements are wild. How many, and how wild, is tuned to each vector.

    Args:
        share: Where that tuning starts, and how many measurements `simulate` spoils, by ten times their size.
    """

    # Under too sure a prediction, good measurements pass for outliers, and the estimate drifts off.
    proximal_variance_factor = 10.0

    def __init__(self, share: float = 0.05) -> None:
        super().__init__()
        self.share = checked_share(share)

    def posterior(self, y: Tensor, mean: Tensor, variance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Before any tuning: with this `share` of outliers, of a hundred times the prediction's power."""
        # Each value is made a vector of its own.
        y, mean, variance, noise = (each[..., None, None] for each in torch.broadcast_tensors(y, mean, variance, noise))
        update = self._step(y, y.new_ones(()), mean, variance, noise, {})
        return update.mean[..., 0, 0], update.variance[..., 0, 0]

    def simulate(self, y: Tensor, generator: torch.Generator | None = None) -> Tensor:
        size = _SIMULATED_SIZE * abs2(y.detach()).mean(-1, keepdim=True).sqrt()
        is_outlier = uniform_like(y, generator) < self.share
        return torch.where(is_outlier, y + size * normal_like(y, generator), y)

    def typical(self, y: Tensor) -> Tensor:
        y = super().typical(y)
        sizes = y.abs().sort(-1, descending=True).values
        nonzeros = (sizes > 0).sum(-1, keepdim=True)
        median = sizes.gather(-1, nonzeros.clamp(max=y.shape[-1] - 1) // 2)
        return torch.where(y.abs() <= _TYPICAL_REACH * median, y, median * y.sign())

    def _step(
        self, y: Tensor, known: Tensor, mean: Tensor, variance: Tensor, noise: Tensor, tuned: dict[str, Tensor]
    ) -> Update:
        def total(values: Tensor) -> Tensor:
            return (values * known).sum((-2, -1), keepdim=True)

        count = total(torch.ones_like(y)).clamp(min=1)
        residual = y - mean
        inlier_variance = variance + noise
        if tuned:
            share = tuned["share"]
            width = tuned["width"]
        else:
            share = torch.full_like(count, max(self.share, _LEAST_SHARE))
            width = _FIRST_WIDTH * total(inlier_variance + mean.square()) / count
        outlier_variance = variance + width

        # The probability that each measurement is an outlier.
        inlier_score = _squared_deviations(residual, inlier_variance)
        outlier_score = _squared_deviations(residual, outlier_variance)
        log_ratio = (inlier_score - outlier_score + (inlier_variance / outlier_variance).log()) / 2
        probability = (share.logit() + log_ratio).sigmoid()

        # The posterior is a mixture of two Gaussians.
        inlier_gain = variance / inlier_variance
        outlier_gain = variance / outlier_variance
        new_mean = mean + torch.lerp(inlier_gain, outlier_gain, probability) * residual
        within = torch.lerp(inlier_gain * noise, variance * (1 - outlier_gain), probability)
        between = probability * (1 - probability) * _bounded_square(residual * (inlier_gain - outlier_gain))

        # One step of expectation-maximization.
        outliers = total(probability)
        new_share = (outliers / count).clamp(_LEAST_SHARE, _MOST_SHARE)
        new_width = total(probability * _bounded_square(residual)) / (outliers + 1e-6)
        least_width = torch.maximum(_LEAST_WIDTH_OVER_NOISE * noise, _LEAST_WIDTH_OVER_PREDICTION * variance)
        new_width = new_width.maximum(total(least_width.expand_as(y)) / count)
        factor = noise_factor(inlier_score, torch.ones_like(inlier_score), known * (1 - probability))
        return Update(new_mean, within + between, {"share": new_share, "width": new_width}, factor)


def _squared_deviations(residual: Tensor, variance: Tensor) -> Tensor:
    return (residual / variance.sqrt()).clamp(-_MOST_DEVIATIONS, _MOST_DEVIATIONS).square()


def _bounded_square(values: Tensor) -> Tensor:
    return values.clamp(-_MOST_SIZE, _MOST_SIZE).square()
