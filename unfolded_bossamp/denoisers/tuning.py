"""One expectation-maximization step for the prior, from each problem's own posterior."""

from typing import Any

import torch
from torch import Tensor

from .._tensors import Module
from ..priors import Prior, Slab
from ..structures import Groups, Structure

# The old value counts as this many entries, so a parameter that no entry speaks for stays where it is.
_INERTIA = 1e-3


class Tuning(Module):
    """Each block has its own slab and all blocks one density; with `bands`, each band has its own of both."""

    def __init__(self, bands: Groups | None) -> None:
        super().__init__()
        self.bands = bands

    def forward(
        self, prior: Prior, parameters: dict[str, Any], structure: Structure, slab: Slab, nonzero: Tensor
    ) -> dict[str, Tensor]:
        share = self._spread(self._pool(nonzero) / self._pool(nonzero.new_ones(nonzero.shape[-1])))
        if structure.problem_axes == 2:
            share = share.mean(-2, keepdim=True).expand_as(share)
        share = share.clamp(0.1 / nonzero.shape[-1], 1 - 1e-3)
        # Where groups overlap, the density is a group's, and an entry is zero only if all its groups are.
        density = share if structure.groups_per_entry == 1 else 1 - (1 - share) ** (1 / structure.groups_per_entry)
        return {"density": density, **prior.tuning_step(slab, nonzero, self._average, **parameters)}

    def _average(self, values: Tensor, weights: Tensor, old: Tensor) -> Tensor:
        total, mass = self._spread(self._pool(values * weights)), self._spread(self._pool(weights))
        if self.bands is None and old.ndim:
            old = old.mean(-1, keepdim=True)
        return torch.add(total, old, alpha=_INERTIA) / (mass + _INERTIA)

    def _pool(self, values: Tensor) -> Tensor:
        return values.sum(-1, keepdim=True) if self.bands is None else self.bands.pool(values)

    def _spread(self, values: Tensor) -> Tensor:
        return values if self.bands is None else self.bands.spread(values)
