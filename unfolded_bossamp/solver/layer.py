"""One iteration of BOSSAMP."""

from typing import Any

from torch import Tensor

from .._values import HasValues
from ..priors import Prior
from ..priors.base import l_value_of, mix_with_zero
from ..structures import Structure
from .linear import LinearStage, scaled
from .state import Problem, State
from .tuning import Tuning

LEARNABLE = {
    "damping": ("damping",),
    "prior": (),
    "noise": ("noise_scale", "onsager_scale"),
    "structure": ("extrinsic_weight",),
}


class Layer(HasValues):
    """One iteration: `state = layer(state, problem)`. A solver makes its own layers.

    `damping`, `noise_scale`, `onsager_scale` and `extrinsic_weight` read as tensors; the last three are 1
    unless they are learned. `prior` and `structure` are this layer's own.
    """

    def __init__(
        self,
        linear: LinearStage,
        prior: Prior,
        structure: Structure,
        tuning: Tuning | None,
        immediate: bool,
        damping: Any,
    ) -> None:
        super().__init__()
        self.linear, self.prior, self.structure, self.tuning = linear, prior, structure, tuning
        self.immediate = immediate
        self.add_value("damping", damping, "share", neutral=0.0)
        for name in ("noise_scale", "onsager_scale", "extrinsic_weight"):
            self.add_value(name, 1.0, "positive", neutral=1.0)

    def forward(self, state: State, problem: Problem) -> State:
        linear, prior, dtype = self.linear, self.prior, problem.floor.dtype
        damping, noise_scale, onsager_scale, weight = [self.active_value(name, dtype) for name in self.value_names]
        density, parameters = prior.parameters_at(dtype, state.prior)
        prior_l_value = l_value_of(density)

        # 1. Decouple: u = x + Gaussian noise, entry by entry.
        decoupled = linear.decouple(state, problem).with_noise_scaled(noise_scale)

        # 2. Denoise. The immediate schedule first lets the group hear of this iteration's evidence.
        slab = prior.slab(decoupled.u, decoupled.effective_noise, **parameters)
        extrinsic, messages = state.extrinsic, state.messages
        if self.immediate:
            extrinsic, messages = self.structure.pass_messages(slab.evidence, prior_l_value, messages)
        posterior = mix_with_zero(slab, prior_l_value + scaled(extrinsic, weight))

        # 3. Onsager residual.
        state = linear.onsager_residual(state, problem, decoupled, posterior, damping, onsager_scale)

        # 4. Group update: what the others in its group say of each entry.
        if not self.immediate:
            extrinsic, messages = self.structure.pass_messages(slab.evidence, prior_l_value, messages)

        # 5. Prior update: the next layer adds `extrinsic` to the L-value of its own, or the tuned, prior.
        return state._replace(
            variance=posterior.variance,
            support_probability=posterior.support_probability,
            extrinsic=extrinsic,
            messages=messages,
            prior=self._tuned(state, parameters, slab, posterior.support_probability),
        )

    def _tuned(self, state: State, parameters: dict[str, Any], slab: Any, nonzero: Tensor) -> dict[str, Tensor]:
        if self.tuning is None:
            return state.prior
        return {**state.prior, **self.tuning(self.prior, parameters, self.structure, slab, nonzero)}

    def _learn(self, names: tuple[str, ...]) -> None:
        for name in names:
            for value in LEARNABLE[name]:
                self.raw_value(value).learn()
        if "prior" in names:
            for value in self.prior.value_names:
                self.prior.raw_value(value).learn()
        self.prior.requires_grad_("prior" in names)
        self.structure.requires_grad_("structure" in names)

    def __repr__(self) -> str:
        values = [self.describe_value(name) for name in self.value_names if not self.raw_value(name).idle]
        return f"Layer({', '.join([repr(self.prior), *values])})"
