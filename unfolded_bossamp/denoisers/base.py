"""The denoiser's interface."""

from collections.abc import Callable

from torch import Tensor, nn

from ..messages import Denoised, Problem, State
from ..utilities.tensors import abs2, fixed_signs, inner
from ..utilities.values import HasValues

_NUDGE = 0.05  # Of the noise's standard deviation.


class Denoiser(HasValues):
    """Steps 2, 4 and 5 of an iteration. A subclass defines `forward`, or `denoise` if it knows its own variance.

    Its share of the state is `state.denoiser`. The layers of an unfolded solver have one denoiser in common, and
    train its parameters if "prior" is learned.
    """

    #: "real" and "complex" fix the type of the signal; with "either" it follows the operator and `y`.
    field = "real"

    #: The trailing axes of `x` that make up one problem: 2 if it sees blocks (..., B, N) together.
    problem_axes = 1

    # About how many numbers it holds for each entry, which sizes the chunks of a large batch.
    numbers_per_entry = 1

    # Whether it has a `prior` for each entry on its own, and a `structure`. The columns may then be scaled apart.
    is_entrywise = False

    # Whether it tunes `state.prior` to each problem.
    is_tuned = False

    # Whether the blocks of a problem must stay in one unit.
    blocks_share_unit = False

    # Whether it takes a complex signal as twice as many real unknowns.
    takes_parts = False

    def forward(self, u: Tensor, noise: Tensor) -> Tensor:
        """An estimate of `x` (..., N), given `u = x + N(0, noise)`. `noise` is (..., N or 1)."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(u, noise).")

    def denoise(self, u: Tensor, noise: Tensor, state: State | None = None, weight: Tensor | None = None) -> Denoised:
        """The posterior. By default `forward`, and its mean derivative measured along one fixed direction.

        `weight` is the layer's learned factor on `state.extrinsic`.
        """
        mean = self(u, noise)
        return Denoised(mean, probed_variance(lambda nudged: self(nudged, noise), u, noise, mean))

    def estimate(self, u: Tensor, noise: Tensor, state: State | None = None, weight: Tensor | None = None) -> Denoised:
        """Like `denoise`, for a stage that needs no derivative. The variance may then be a rough one."""
        return self.denoise(u, noise, state, weight)

    def group_update(self, state: State, posterior: Denoised) -> State:
        """The state with what the entries tell each other for the next iteration."""
        return state

    def prior_update(self, state: State, posterior: Denoised) -> State:
        """The state with the next iteration's prior."""
        return state

    def check(self, n: int) -> None:
        """Raise a ValueError unless it fits signals of `n` entries."""

    def start(self, state: State, problem: Problem) -> tuple[State, Tensor]:
        """The state with this denoiser's share, and the mean of `x` before any measurement.

        The state comes with the variance that would explain `y`. A denoiser that knows better replaces it.
        """
        return state, state.x

    def learn(self, names: tuple[str, ...]) -> None:
        """Make trainable what `unfold` was asked to learn."""
        if "prior" in names:
            self.learn_values()
        self.requires_grad_("prior" in names)

    def shared_parts(self) -> list[nn.Module]:
        """What the layers of an unfolded solver have in common. Each gets its own copy of the rest."""
        return [self]


def probed_variance(denoise: Callable[[Tensor], Tensor], u: Tensor, noise: Tensor, mean: Tensor) -> Tensor:
    """The noise times the mean derivative of `denoise` at `u`, where it gives `mean`, along one fixed direction."""
    nudge = _NUDGE * noise.sqrt() * fixed_signs(u.shape[-1], u.dtype, u.device)
    slopes = inner(nudge, denoise(u + nudge) - mean) / abs2(nudge)
    slope = slopes.mean(-1, keepdim=True).clamp(min=1e-6)
    return (slope * noise).expand(u.shape)


class FromModule(Denoiser):
    """`module(u, noise)` estimates a real `x` (..., N), given `u = x + N(0, noise)`. `noise` is (..., N or 1)."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, u: Tensor, noise: Tensor) -> Tensor:
        estimate = self.module(u, noise)
        if not isinstance(estimate, Tensor) or estimate.shape != u.shape:
            found = tuple(estimate.shape) if isinstance(estimate, Tensor) else type(estimate).__name__
            raise ValueError(f"A denoiser must return a tensor of u's shape, {tuple(u.shape)}, not {found}.")
        return estimate

    def __repr__(self) -> str:
        return type(self.module).__name__
