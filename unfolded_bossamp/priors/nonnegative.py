"""Half-Gaussian nonzeros."""

import math
from typing import Any, Self

import torch
from torch import Tensor

from ..utilities.gaussian import LOG_PEAK, cut_at_zero
from ..utilities.tensors import normal_like
from .base import Prior, Slab
from .fitting import Examples
from .tally import Tally, positive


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
        # The posterior is the Gaussian slab's, cut at zero.
        total = variance + noise
        rest = noise / total
        uncut_mean = variance / total * u
        uncut_variance = variance * rest
        deviation = uncut_variance.sqrt()
        log_ratio, unit_mean, unit_variance = cut_at_zero(uncut_mean / deviation)
        evidence = log_ratio - LOG_PEAK - 0.5 * rest.log()
        return Slab(evidence, deviation * unit_mean, uncut_variance * unit_variance)

    def sample_slab(self, like: Tensor, generator: torch.Generator | None, variance: Tensor) -> Tensor:
        return normal_like(like, generator).abs() * variance.sqrt()

    def _slab_moments(self, like: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        return (2 / math.pi * variance).sqrt(), (1 - 2 / math.pi) * variance

    def tuning_step(self, slab: Slab, nonzero: Tally, variance: Tensor) -> dict[str, Tensor]:
        power = nonzero.mean(slab.variance + slab.mean.square(), variance)
        return {"variance": positive(power)}
