"""One expectation-maximization step for the prior, from each problem's own posterior."""

from typing import Any

from torch import Tensor

from ..priors import Prior, Slab
from ..priors.tally import Tally
from ..structures import Groups, Structure
from ..utilities.tensors import Module


class Tuning(Module):
    """Each block has its own slab and all blocks one density; with `bands`, each band has its own of both."""

    def __init__(self, bands: Groups | None) -> None:
        super().__init__()
        self.bands = bands

    def forward(
        self, prior: Prior, parameters: dict[str, Any], structure: Structure, slab: Slab, nonzero: Tensor
    ) -> dict[str, Tensor]:
        bands = self.bands
        n = nonzero.shape[-1]
        if bands is None:
            tally = Tally(nonzero, None)
            density = density_for(tally.count, n, n, structure)
        else:
            tally = Tally(nonzero, lambda values: bands.spread(bands.pool(values)))
            density = density_for(tally.count, tally.sum(nonzero.new_ones(n)), n, structure)
        return {"density": density, **prior.tuning_step(slab, tally, **parameters)}


def density_for(count: Tensor, among: Tensor | int, n: int, structure: Structure) -> Tensor:
    """The density that makes `count` nonzeros `among` so many of a vector's `n` entries."""
    share = count / among
    if structure.problem_axes == 2:
        share = share.mean(-2, keepdim=True).expand_as(share)
    share = share.clamp(0.1 / n, 1 - 1e-3)
    # Where groups overlap, the density is a group's, and an entry is zero only if all its groups are.
    return share if structure.groups_per_entry == 1 else 1 - (1 - share) ** (1 / structure.groups_per_entry)
