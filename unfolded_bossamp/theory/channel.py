"""The error of the exact posterior mean of one group that is seen through Gaussian noise."""

import copy
import math

import torch
from torch import Tensor

from ..priors import Prior
from ..priors.base import check_prior, l_value_of, mix_with_zero
from ..structures import Groups, Joint, Structure
from ..structures.base import Unstructured
from ..utilities.checks import check_count, seeded
from ..utilities.tensors import abs2

# The size of the Monte Carlo sample. A prior that costs more for each entry gets fewer of them.
_ENTRIES = 2**17
_LEAST_GROUPS = 1024


def group_size(structure: Structure | None, blocks: int | None) -> int:
    """How many entries are zero together."""
    if isinstance(structure, Joint) != (blocks is not None):
        raise ValueError("Give blocks, their number, with a Joint structure, and only then.")
    if isinstance(structure, Joint):
        return _size_in_one_block(structure.groups) * check_count(blocks, "blocks")
    return _size_in_one_block(structure)


def _size_in_one_block(structure: Structure | None) -> int:
    if structure is None or isinstance(structure, Unstructured):
        return 1
    if isinstance(structure, Groups):
        if structure.labels is None:
            return structure.size or 1
        sizes = structure.labels.bincount().unique()
        if len(sizes) == 1:
            return int(sizes)
    raise ValueError(f"State evolution covers groups of one size and joint blocks, not {structure!r}.")


class Channel:
    """A Monte Carlo average over one fixed sample, so that the error is a smooth function of the noise."""

    def __init__(self, prior: Prior, size: int, is_complex: bool) -> None:
        check_prior(prior)
        if prior.per_problem_names(axes=0):
            raise ValueError("State evolution needs the same prior for every entry.")
        if is_complex and prior.field == "real":
            raise ValueError("A real prior under a complex matrix is a real problem with twice the measurements.")
        self.prior = copy.deepcopy(prior).cpu().requires_grad_(False)
        is_complex = is_complex or prior.field == "complex"
        dtype = torch.complex128 if is_complex else torch.float64
        self.density, self.parameters = self.prior.parameters_at(dtype)

        groups = max(_LEAST_GROUPS, _ENTRIES // size // math.isqrt(prior.numbers_per_entry))
        shape = (groups, size)
        generator = seeded(0)
        self.active = self.prior.sample(shape, support=torch.tensor(True), generator=generator, dtype=dtype)
        self.noise = torch.randn(shape, generator=generator, dtype=dtype, device="cpu")
        mean, variance = self.prior.entry_moments(self.density, self.parameters)
        self.power = float(abs2(mean) + variance)

    def mse(self, effective_noise: float) -> float:
        """The mean posterior variance, which equals the error and scatters less. Active and zero groups apart."""
        noise = self.noise * math.sqrt(effective_noise)
        if_active = self._variance(self.active + noise, effective_noise)
        if_zero = self._variance(noise, effective_noise)
        return float(self.density * if_active + (1 - self.density) * if_zero)

    def nmse(self, relative_noise: float) -> float:
        """`mse`, with the noise and the error both as shares of the signal's power."""
        return self.mse(relative_noise * self.power) / self.power

    def _variance(self, u: Tensor, effective_noise: float) -> Tensor:
        slab = self.prior.slab(u, self.density.new_tensor(effective_noise), **self.parameters)
        others = slab.evidence.sum(-1, keepdim=True) - slab.evidence
        return mix_with_zero(slab, l_value_of(self.density) + others).variance.mean()
