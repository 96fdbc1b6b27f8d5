"""Nonzeros from a finite alphabet."""

from typing import Any, Self

import torch
from torch import Tensor

from ..utilities.tensors import inner
from . import components
from .base import Prior, Slab
from .components import components_first
from .fitting import LEAST_FITTED_WEIGHT, Examples
from .tally import Tally

_MOST_VALUES_FITTED = 256


def alphabet_slab(u: Tensor, noise: Tensor, values: Tensor, weights: Tensor) -> Slab:
    """A mixture of point masses at `values` (..., K)."""
    values = components_first(values, u)
    width = noise if u.is_complex() else 2 * noise
    evidence = inner(values, values - 2 * u) / width  # |u - value|^2 - |u|^2, without cancellation.
    points = Slab(evidence, values, torch.zeros_like(noise))
    return components.combine(components_first(weights, u), points)


class SparseBinary(Prior):
    """Nonzeros are one."""

    @classmethod
    def fit(cls, signals: Any, per_entry: bool = False, *, threshold: float = 0.0) -> Self:
        """The prior of `signals` (..., N), whose entries count as nonzero above `threshold`."""
        return cls(Examples(signals, per_entry, threshold).density())

    def slab(self, u: Tensor, noise: Tensor) -> Slab:
        return Slab((0.5 - u) / noise, *self._slab_moments(u))

    def sample_slab(self, like: Tensor, generator: torch.Generator | None) -> Tensor:
        return torch.ones_like(like)

    def as_mixture(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return like.new_ones(1), like.new_zeros(1), like.new_ones(1)

    def _slab_moments(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return like.new_ones(()), like.new_zeros(())


class SparseDiscrete(Prior):
    """Nonzeros take one of `values`, real or complex, with probabilities in proportion to `weights`."""

    def __init__(self, density: Any, values: Any, weights: Any = None) -> None:
        super().__init__(density)
        self.add_value("values", values, "location", components=True)
        if (self.values == 0).any():
            raise ValueError("values are the nonzeros: leave 0 out, since density already accounts for it.")
        if weights is None:
            weights = torch.ones(self.values.shape[-1])
        self.add_value("weights", weights, "weights", components=True)
        self.numbers_per_entry = components.check_counts(values=self.values, weights=self.weights)
        self.field = "complex" if self.values.is_complex() else "real"

    @classmethod
    def fit(cls, signals: Any, per_entry: bool = False, *, threshold: float = 0.0) -> Self:
        """The prior of `signals` (..., N): their distinct nonzero values, and how often each occurs."""
        examples = Examples(signals, per_entry, threshold)
        values = _distinct(examples.values[examples.nonzero])
        if len(values) > _MOST_VALUES_FITTED:
            raise ValueError(
                f"signals take {len(values)} distinct values, over the limit of {_MOST_VALUES_FITTED}. "
                "Round them, or fit a SparseMixture."
            )
        weights = torch.stack([examples.mean((examples.values == value).double()) for value in values], -1)
        return cls(examples.density(), values, weights.clamp(min=LEAST_FITTED_WEIGHT))

    def slab(self, u: Tensor, noise: Tensor, values: Tensor, weights: Tensor) -> Slab:
        return alphabet_slab(u, noise, values, weights)

    def sample_slab(self, like: Tensor, generator: torch.Generator | None, values: Tensor, weights: Tensor) -> Tensor:
        return components.pick(values, components.draw(weights, like, generator))

    def symbol_shares(self, slab: Slab) -> Tensor:
        return components.components_last(slab.components[0])

    def _slab_moments(self, like: Tensor, values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        return components.mixture_moments(weights, values, 0.0)

    def tuning_step(self, slab: Slab, nonzero: Tally, values: Tensor, weights: Tensor) -> dict[str, Tensor]:
        shares = slab.components[0]
        return {"weights": components.tuned_weights(nonzero, nonzero.among(shares), weights)}


def _distinct(values: Tensor) -> Tensor:
    if values.is_complex():  # `unique` takes no complex numbers.
        return torch.view_as_complex(torch.view_as_real(values).unique(dim=0))
    return values.unique()
