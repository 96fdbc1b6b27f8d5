"""The paper's denoiser: a prior for each entry, a structure between them, and the tuning of that prior."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..messages import Denoised, Problem, State
from ..priors import Prior, Slab, SparseDiscrete
from ..priors.base import l_value_of, mix_with_zero
from ..priors.tally import Tally
from ..structures import Groups, Structure
from ..utilities.tensors import Module
from .base import Denoiser

# A tuned density stays clear of 0 and 1, from which it would not come back.
LEAST_NONZEROS = 0.1
MOST_DENSITY = 0.999


class Tuning(Module):
    """One expectation-maximization step for the prior, from each problem's own posterior.

    Each block has its own slab and all blocks one density; with `bands`, each band has its own of both.
    """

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
    share = share.clamp(LEAST_NONZEROS / n, MOST_DENSITY)
    # Where groups overlap, the density is a group's, and an entry is zero only if all its groups are.
    return share if structure.groups_per_entry == 1 else 1 - (1 - share) ** (1 / structure.groups_per_entry)


class GroupUpdate(NamedTuple):
    extrinsic: Tensor
    messages: Tensor | None


class Work(NamedTuple):
    slab: Slab
    parameters: dict[str, Any]
    prior_l_value: Tensor
    group_update: GroupUpdate | None  # If it was made before denoising.
    power: Tensor | None = None  # What each entry is expected to have, for a stage that pools the blocks.


class SparseDenoiser(Denoiser):
    """A prior for each entry, and a structure that says which are zero together. Its share is the latter's messages."""

    is_entrywise = True

    def __init__(self, prior: Prior, structure: Structure, tuning: Tuning | None, immediate: bool) -> None:
        super().__init__()
        self.prior = prior
        self.structure = structure
        self.tuning = tuning
        self.immediate = immediate
        self.field = prior.field
        self.problem_axes = structure.problem_axes
        self.numbers_per_entry = prior.numbers_per_entry
        self.is_tuned = tuning is not None
        self.has_sure_entries = self.is_tuned and bool((prior.density == 1).any())  # Tuning leaves those alone.

    def denoise(self, u: Tensor, noise: Tensor, state: Any = None, weight: Tensor | None = None) -> Denoised:
        density, parameters = self.prior.parameters_at(noise.dtype, state.prior, state.learned)
        slab = self.prior.slab(u, noise, **parameters)
        l_value = l_value_of(density)
        update = None
        extrinsic = state.extrinsic
        if self.immediate:  # The group update uses this iteration's evidence, and serves this iteration.
            update = self._group_update(slab, l_value, state)
            extrinsic = update.extrinsic
        if weight is not None:
            extrinsic = weight * extrinsic
        mean, variance, nonzero, _ = mix_with_zero(slab, l_value + extrinsic)
        return Denoised(mean, variance, nonzero, Work(slab, parameters, l_value, update))

    def group_update(self, state: State, posterior: Denoised) -> State:
        work = posterior.work
        update = work.group_update or self._group_update(work.slab, work.prior_l_value, state)
        return state._replace(extrinsic=update.extrinsic, denoiser=update.messages)

    def prior_update(self, state: State, posterior: Denoised) -> State:
        """The next layer adds `state.extrinsic` to the L-value of its own prior, or of the one tuned here."""
        work = posterior.work
        nonzero: Any = posterior.support_probability
        shares = self.prior.symbol_shares(work.slab)
        if shares is not None:
            state = state._replace(symbol_probability=nonzero.unsqueeze(-1) * shares)
        if self.tuning is None:
            return state
        tuned = self.tuning(self.prior, work.parameters, self.structure, work.slab, nonzero)
        if self.has_sure_entries:
            tuned["density"] = torch.where(self.prior.density == 1, 1.0, tuned["density"])
        return state._replace(prior={**state.prior, **tuned})

    def check(self, n: int) -> None:
        self.structure.check(n)
        if self.tuning and self.tuning.bands:
            self.tuning.bands.check(n)
        self.prior.check_broadcast((n,), last_axis_only=True)

    def start(self, state: State, problem: Problem) -> tuple[State, Tensor]:
        shape = state.x.shape
        self.prior.check_broadcast(shape)
        density, parameters = self.prior.parameters_at(state.variance.dtype)
        mean, variance = self.prior.entry_moments(density, parameters)
        extrinsic, messages = self.structure.first_messages(state.extrinsic, l_value_of(density))
        state = state._replace(
            variance=variance.expand(shape),
            support_probability=density.expand(shape),
            extrinsic=extrinsic,
            prior=self._per_problem_parameters(state),
            denoiser=messages,
        )
        if isinstance(self.prior, SparseDiscrete):
            symbols = density.unsqueeze(-1) * parameters["weights"]
            state = state._replace(symbol_probability=symbols.expand(*shape, -1))
        return state, mean.to(state.x.dtype).expand(shape)

    def learn(self, names: tuple[str, ...]) -> None:
        if "prior" in names:
            self.prior.learn_values()
        self.prior.requires_grad_("prior" in names)
        self.structure.requires_grad_("structure" in names)

    def shared_parts(self) -> list[nn.Module]:
        return []

    def _group_update(self, slab: Slab, l_value: Tensor, state: State) -> GroupUpdate:
        return GroupUpdate(*self.structure.pass_messages(slab.evidence, l_value, state.denoiser))

    def _per_problem_parameters(self, state: State) -> dict[str, Tensor]:
        """Parameters that differ between problems travel in the state, to leave the batch with them."""
        parameters = {}
        for name in self.prior.per_problem_names(self.problem_axes):
            value = self.prior.stored_value(name)
            own_axes = 2 if value.components else 1
            shape = (*state.x.shape[:-1], *value.start.shape[-own_axes:])
            parameters[name] = value.fixed(state.variance.dtype).expand(shape)
        return parameters
