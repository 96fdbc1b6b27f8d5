"""The paper's denoiser."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..messages import Denoised, Problem, State
from ..priors import Prior, Slab
from ..priors.base import l_value_of, mix_with_zero
from ..structures import Structure
from .base import Denoiser
from .tuning import Tuning


class _Work(NamedTuple):
    slab: Slab
    parameters: dict[str, Any]
    prior_l_value: Tensor
    heard: tuple[Tensor, Tensor | None] | None  # The group update, if it was made before denoising.


class SparseDenoiser(Denoiser):
    """A prior for each entry, and a structure that says which are zero together. Its share is the latter's messages."""

    def __init__(self, prior: Prior, structure: Structure, tuning: Tuning | None, immediate: bool) -> None:
        super().__init__()
        self.prior, self.structure, self.tuning, self.immediate = prior, structure, tuning, immediate
        self.field, self.problem_axes = prior.field, structure.problem_axes
        self.numbers_per_entry = prior.numbers_per_entry
        self.has_sure_entries = tuning is not None and bool((prior.density == 1).any())  # Tuning leaves those alone.

    def denoise(self, u: Tensor, noise: Tensor, state: Any = None, weight: Tensor | None = None) -> Denoised:
        density, parameters = self.prior.parameters_at(noise.dtype, state.prior)
        slab, l_value = self.prior.slab(u, noise, **parameters), l_value_of(density)
        # The immediate schedule first lets the group hear of this iteration's evidence.
        heard = self.structure.pass_messages(slab.evidence, l_value, state.denoiser) if self.immediate else None
        extrinsic = heard[0] if heard else state.extrinsic
        mean, variance, nonzero, _ = mix_with_zero(
            slab, l_value + (extrinsic if weight is None else weight * extrinsic)
        )
        return Denoised(mean, variance, nonzero, _Work(slab, parameters, l_value, heard))

    def group_update(self, state: State, posterior: Denoised) -> State:
        slab, _, l_value, heard = posterior.work
        extrinsic, messages = heard or self.structure.pass_messages(slab.evidence, l_value, state.denoiser)
        return state._replace(extrinsic=extrinsic, denoiser=messages)

    def prior_update(self, state: State, posterior: Denoised) -> State:
        """The next layer adds `state.extrinsic` to the L-value of its own prior, or of the one tuned here."""
        if self.tuning is None:
            return state
        slab, parameters, *_ = posterior.work
        tuned = self.tuning(self.prior, parameters, self.structure, slab, posterior.support_probability)
        if self.has_sure_entries:
            tuned["density"] = torch.where(self.prior.density == 1, 1.0, tuned["density"])
        return state._replace(prior={**state.prior, **tuned})

    def check(self, n: int) -> None:
        self.structure.check(n)
        if self.tuning and self.tuning.bands:
            self.tuning.bands.check(n)
        self.prior.check_broadcast((n,), last_axis_only=True)

    def start(self, state: State, problem: Problem) -> tuple[State, Tensor]:
        shape, dtype = state.x.shape, state.variance.dtype
        self.prior.check_broadcast(shape)
        density, parameters = self.prior.parameters_at(dtype)
        mean, variance = self.prior.entry_moments(density, parameters)
        extrinsic, messages = self.structure.first_messages(state.extrinsic, l_value_of(density))
        # Parameters that differ between problems travel in the state, to leave the batch with them.
        values = {name: self.prior.stored_value(name) for name in self.prior.per_problem_names(self.problem_axes)}
        own = {k: v.fixed(dtype).expand(*shape[:-1], *v.start.shape[-1 - v.components :]) for k, v in values.items()}
        state = state._replace(variance=variance.expand(shape), support_probability=density.expand(shape), prior=own)
        return state._replace(extrinsic=extrinsic, denoiser=messages), mean.to(state.x.dtype).expand(shape)

    def learn(self, names: tuple[str, ...]) -> None:
        if "prior" in names:
            self.prior.learn_values()
        self.prior.requires_grad_("prior" in names)
        self.structure.requires_grad_("structure" in names)

    def shared_parts(self) -> list[nn.Module]:
        return []


class PassingOn(SparseDenoiser):
    """For a stage that is its own prior, whose look is the posterior already."""

    def denoise(self, u: Tensor, noise: Tensor, state: Any = None, weight: Tensor | None = None) -> Denoised:
        return Denoised(u, noise)

    def group_update(self, state: State, posterior: Denoised) -> State:
        return state

    def learn(self, names: tuple[str, ...]) -> None:
        """Nothing here reaches the estimate."""
