"""One iteration of BOSSAMP."""

from typing import Any

from ..denoisers import Denoiser
from ..likelihoods import Likelihood
from ..messages import Problem, State
from ..stages import Stage
from ..utilities.values import HasValues

LEARNABLE = {
    "damping": ("damping",),
    "prior": (),
    "noise": ("noise_scale", "onsager_scale"),
    "structure": ("extrinsic_weight",),
}

# The scales are all that a shared denoiser leaves to a layer.
_FOR_A_SHARED_DENOISER = {"damping": "damping", "prior": "noise", "noise": "noise"}


class Layer(HasValues):
    """One iteration: `state = layer(state, problem)`. A solver makes its own layers.

    Its parts are `linear`, `denoiser` and `likelihood`. `damping`, `noise_scale`, `onsager_scale` and
    `extrinsic_weight` read as tensors; the last three are 1 unless they are learned.
    """

    def __init__(self, linear: Stage, denoiser: Denoiser, likelihood: Likelihood, damping: Any) -> None:
        super().__init__()
        self.linear = linear
        self.denoiser = denoiser
        self.likelihood = likelihood
        self.add_value("damping", damping, "share", neutral=0.0)
        for name in ("noise_scale", "onsager_scale", "extrinsic_weight"):
            self.add_value(name, 1.0, "positive", neutral=1.0)

    def forward(self, state: State, problem: Problem) -> State:
        linear, denoiser, dtype = self.linear, self.denoiser, problem.floor.dtype
        damping, noise_scale, onsager_scale, weight = [self.active_value(name, dtype) for name in self.value_names]

        # 1. Decouple: u = x + Gaussian noise, entry by entry.
        look = linear.decouple(state, problem).scaled(noise_scale)

        # 2. Denoise.
        denoise = denoiser.denoise if linear.needs_slope else denoiser.estimate
        posterior = denoise(look.u, look.noise, state, weight)

        # 3. Onsager residual, against the measurements as the likelihood reads them.
        state = linear.update(state.after(posterior), problem, look, posterior, damping, onsager_scale, self.likelihood)

        # 4. Group update: what the others in its group say of each entry.
        state = denoiser.group_update(state, posterior)

        # 5. Prior update.
        return denoiser.prior_update(state, posterior)

    @property
    def prior(self) -> Any:
        """This layer's own prior, or the denoiser that was given in its place."""
        return self.denoiser.prior if self.denoiser.is_entrywise else self.denoiser

    @property
    def structure(self) -> Any:
        """This layer's own structure, if it has a prior."""
        return self.denoiser.structure if self.denoiser.is_entrywise else None

    def learn(self, names: tuple[str, ...]) -> None:
        """Make trainable what `unfold` was asked to learn."""
        self.denoiser.learn(names)
        if not self.denoiser.is_entrywise:
            names = tuple(_FOR_A_SHARED_DENOISER[name] for name in names if name in _FOR_A_SHARED_DENOISER)
        for name in names:
            self.learn_values(LEARNABLE[name])
        self.linear.learn(names)

    def __repr__(self) -> str:
        values = [self.describe_value(name) for name in self.value_names if not self.stored_value(name).idle]
        return f"Layer({', '.join([repr(self.prior or self.denoiser), *values])})"
