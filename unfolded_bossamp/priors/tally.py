"""The weighted means that an expectation-maximization step is made of."""

from collections.abc import Callable

import torch
from torch import Tensor

# The old value counts as this many entries, so a parameter that no entry speaks for stays where it is.
INERTIA = 1e-3


class Tally:
    """Entries that each count by their weight. All share a parameter, unless `by_band` sums over those that do."""

    def __init__(self, weights: Tensor, by_band: Callable[[Tensor], Tensor] | None) -> None:
        self.weights = weights
        self.by_band = by_band
        self.count = self.sum(weights)

    def among(self, shares: Tensor) -> "Tally":
        """One for each component, which has these `shares` (K, ..., N) of the entries."""
        return Tally(shares * self.weights, self.by_band)

    def sum(self, values: Tensor) -> Tensor:
        """From (..., N) to (..., 1 or N)."""
        return values.sum(-1, keepdim=True) if self.by_band is None else self.by_band(values)

    def sums_of_products(self, left: Tensor, right: Tensor) -> Tensor:
        """The `sum` of each row of `left` (..., J, N) times each of `right` (..., K, N), as (J, ..., 1 or N, K)."""
        if self.by_band is None:
            return (left @ right.mT).movedim(-2, 0).unsqueeze(-2)
        return self.by_band(left.movedim(-2, 0).unsqueeze(-2) * right).mT

    def mean(self, values: Tensor, old: Tensor) -> Tensor:
        """The weighted mean of `values`, which is `old` where no entry has any weight."""
        return self.per_entry(self.sum(values * self.weights), old)

    def per_entry(self, total: Tensor, old: Tensor) -> Tensor:
        """`total` over the weight of all entries, likewise."""
        if old.ndim and old.shape[-1] > total.shape[-1]:
            old = old.mean(-1, keepdim=True)
        return mean_with_inertia(total, self.count, old)


def mean_with_inertia(total: Tensor, count: Tensor, old: Tensor) -> Tensor:
    return torch.add(total, old, alpha=INERTIA) / (count + INERTIA)


def positive(variance: Tensor) -> Tensor:
    return variance.clamp(min=torch.finfo(variance.dtype).tiny)
