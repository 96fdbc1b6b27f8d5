"""Half-Gaussian nonzeros."""

import math
from typing import Any, Self

import torch
from torch import Tensor

from .base import Average, Prior, Slab, normal
from .fitting import Examples

_TAIL = 3.0  # Below -_TAIL the direct formulas cancel, and a continued fraction takes over.
_LOG_PEAK = 0.5 * math.log(2 / math.pi)


class SparseNonnegative(Prior):
    """Nonzeros are the absolute value of N(0, variance)."""

    def __init__(self, density: Any, variance: Any = 1.0) -> None:
        super().__init__(density)
        self.add_value("variance", variance, "variance")

    @classmethod
    def fit(cls, signals: Any, per_entry: bool = False, *, threshold: float = 0.0) -> Self:
        """The prior of `signals` (..., N), whose entries count as nonzero above `threshold`."""
        examples = Examples(signals, per_entry, threshold)
        if examples.values.is_complex() or (examples.values[examples.nonzero] < 0).any():
            raise ValueError("signals have negative or complex entries. Fit a SparseGaussian or a SparseMixture.")
        return cls(examples.density(), examples.mean(examples.values.square()))

    def slab(self, u: Tensor, noise: Tensor, variance: Tensor) -> Slab:
        # The posterior is the Gaussian slab's, cut at zero; z is its mean in standard deviations.
        total = variance + noise
        rest = noise / total
        spread = (variance * rest).sqrt()
        log_ratio, mean, shrink = _cut_at_zero(variance / total * u / spread)
        return Slab(log_ratio - _LOG_PEAK - 0.5 * rest.log(), spread * mean, variance * rest * shrink)

    def sample_slab(self, like: Tensor, generator: torch.Generator | None, variance: Tensor) -> Tensor:
        return normal(like, generator).abs() * variance.sqrt()

    def _slab_moments(self, like: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        return (2 / math.pi * variance).sqrt(), (1 - 2 / math.pi) * variance

    def tuning_step(self, slab: Slab, nonzero: Tensor, average: Average, variance: Tensor) -> dict[str, Tensor]:
        power = average(slab.variance + slab.mean.square(), nonzero, variance)
        return {"variance": power.clamp(min=torch.finfo(power.dtype).tiny)}


def _cut_at_zero(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """log(pdf(z) / cdf(z)), and the mean and variance of N(z, 1) given that it is positive.

    Each branch sees only arguments of its own range, so that neither sends NaN into the gradient.
    """
    body, depth = z.clamp(min=-_TAIL), (-z).clamp(min=_TAIL)
    log_ratio = _LOG_PEAK - body.square() / 2 - torch.erfc(-body / math.sqrt(2)).log()
    ratio = log_ratio.clamp(min=-60).exp()
    # Laplace: pdf / cdf at -a is a + 1 / (a + 2 / (a + 3 / (a + ...))).
    second = torch.zeros_like(depth)
    for k in range(48 if z.dtype == torch.float64 else 16, 1, -1):
        second = k / (depth + second)
    first = 1 / (depth + second)
    in_tail = z < -_TAIL
    return (
        torch.where(in_tail, (depth + first).log(), log_ratio),
        torch.where(in_tail, first, body + ratio),
        torch.where(in_tail, first * (second - first), 1 - ratio * (body + ratio)),
    )
