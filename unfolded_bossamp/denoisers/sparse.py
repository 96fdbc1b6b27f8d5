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


class _GroupUpdate(NamedTuple):
    extrinsic: Tensor
    messages: Tensor | None


class _Work(NamedTuple):
    slab: Slab
    parameters: dict[str, Any]
    prior_l_value: Tensor
    group_update: _GroupUpdate | None  # If it was made before denoising.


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
        density, parameters = self.prior.parameters_at(noise.dtype, state.prior)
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
        return Denoised(mean, variance, nonzero, _Work(slab, parameters, l_value, update))

    def group_update(self, state: State, posterior: Denoised) -> State:
        work = posterior.work
        update = work.group_update or self._group_update(work.slab, work.prior_l_value, state)
        return state._replace(extrinsic=update.extrinsic, denoiser=update.messages)

    def prior_update(self, state: State, posterior: Denoised) -> State:
        """The next layer adds `state.extrinsic` to the L-value of its own prior, or of the one tuned here."""
        if self.tuning is None:
            return state
        work = posterior.work
        tuned = self.tuning(self.prior, work.parameters, self.structure, work.slab, posterior.support_probability)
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
        return state, mean.to(state.x.dtype).expand(shape)

    def learn(self, names: tuple[str, ...]) -> None:
        if "prior" in names:
            self.prior.learn_values()
        self.prior.requires_grad_("prior" in names)
        self.structure.requires_grad_("structure" in names)

    def shared_parts(self) -> list[nn.Module]:
        return []

    def _group_update(self, slab: Slab, l_value: Tensor, state: State) -> _GroupUpdate:
        return _GroupUpdate(*self.structure.pass_messages(slab.evidence, l_value, state.denoiser))

    def _per_problem_parameters(self, state: State) -> dict[str, Tensor]:
        """Parameters that differ between problems travel in the state, to leave the batch with them."""
        parameters = {}
        for name in self.prior.per_problem_names(self.problem_axes):
            value = self.prior.stored_value(name)
            own_axes = 2 if value.components else 1
            shape = (*state.x.shape[:-1], *value.start.shape[-own_axes:])
            parameters[name] = value.fixed(state.variance.dtype).expand(shape)
        return parameters


class PassingOn(SparseDenoiser):
    """Only earlier releases' pickles name this class. A solver replaces it as it is loaded."""
