"""The stage's interface, and the arithmetic that the stages share."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..denoisers import Denoiser, SparseDenoiser
from ..denoisers.entrywise import Tuning
from ..messages import Denoised, Look, Prediction, Problem, State
from ..operators import Operator
from ..priors.base import Prior, check_prior
from ..structures import Structure
from ..utilities.tensors import is_built_in
from ..utilities.values import HasValues


class Stage(HasValues):
    """Steps 1 and 3 of an iteration. A subclass defines `decouple` and `onsager_residual`.

    Its share of the state is `state.stage`: a tensor with the batch's leading axes, or a tuple or dict of them.
    """

    name = "custom"

    #: Whether it must be given the noise's variance, or be asked to tune it.
    needs_noise = False

    #: Whether it needs the denoiser's derivative, for an Onsager term.
    needs_slope = True

    # Whether each estimate is made to agree with `y`, the first one too. Without a noise it then takes `y` as exact.
    agrees_with_y = False

    # Whether its residual leaves each row out by itself. Its power is then the effective noise, and the misfit tells
    # what held-out rows would.
    residual_is_held_out = False

    # Whether it needs no prior, since it tunes one of its own.
    has_own_prior = False

    # Whether it takes an entry to have one power in all blocks, which a rotation of the blocks would spoil.
    pools_blocks = False

    # Whether it needs each column's norm exactly.
    needs_column_norms = True

    # Whether it has a way to estimate the noise.
    can_tune_noise = True

    # The solver sets this, if the stage is to update `state.noise_variance`.
    tunes_noise = False

    # What to try when it diverges.
    remedy = "more damping"

    # How `recover` runs it: the damping, a heavier one for problems that do not settle, and a factor on `tol`.
    usual_damping = 0.0
    heavy_damping: float | None = None
    tolerance_factor = 1.0

    # Why it cannot be exported at all, or not to ONNX.
    export_obstacle: str | None = None
    onnx_obstacle: str | None = None

    @staticmethod
    def first_prior(usual: Prior) -> Prior | None:
        """What `recover` is to start tuning from, in place of its `usual` prior."""
        return usual

    def build_denoiser(self, prior: Any, structure: Structure, tuning: Tuning | None, immediate: bool) -> Denoiser:
        """The one that it is to work with, from the solver's own copies of what the user gave."""
        if isinstance(prior, Denoiser):
            return prior
        check_prior(prior)
        return SparseDenoiser(prior, structure, tuning, immediate)

    def given_structure(self, structure: Structure) -> Structure:
        """What `build_denoiser` was given, if its denoiser has this `structure`."""
        return structure

    def check(self, n: int) -> None:
        """Raise a ValueError unless it fits signals of `n` entries."""

    def prepare(self, operator: Operator, energy: Tensor, dtype: torch.dtype) -> Any:
        """All that depends on the operator alone, whose columns have this `energy`. It becomes `problem.prepared`."""
        return None

    def start(self, state: State, problem: Problem, mean: Tensor) -> tuple[State, Problem]:
        """Add this stage's share. Before any measurement, `x` has this `mean` and the state's variance."""
        return state, problem

    def decouple(self, state: State, problem: Problem) -> Look:
        """One noisy look at each entry."""
        raise NotImplementedError(f"{type(self).__name__} must define decouple(state, problem).")

    def onsager_residual(
        self, state: State, problem: Problem, look: Look, posterior: Denoised, damping: Tensor | None, scale: Any
    ) -> State:
        """The state with the new `x`, and with what the next `decouple` needs.

        `damping` is the share of the old values to keep, and `scale` a learned factor on the Onsager term. Either
        is None where it would change nothing.
        """
        raise NotImplementedError(f"{type(self).__name__} must define onsager_residual(...).")

    def update(
        self,
        state: State,
        problem: Problem,
        look: Look,
        posterior: Denoised,
        damping: Tensor | None,
        scale: Any,
        likelihood: Any,
    ) -> State:
        """All of step 3: the residual, and then the likelihood's measurements for the next iteration."""
        state = self.onsager_residual(state, problem, look, posterior, damping, scale)
        return likelihood.answer(state, problem, self.predict)

    def predict(self, state: State, problem: Problem) -> Prediction:
        """What the other measurements say of each. Only a likelihood other than the Gaussian asks for this."""
        raise NotImplementedError(f"{type(self).__name__} must define predict(state, problem) to take a likelihood.")

    @classmethod
    def can_predict(cls) -> bool:
        return cls.predict is not Stage.predict

    def finish(self, estimate: State, problem: Problem) -> State:
        """The last word on the final state, which comes without the parts' shares."""
        return estimate

    def learn(self, names: tuple[str, ...]) -> None:
        """Make trainable what `unfold` was asked to learn. A user's stage learns its parameters with anything."""
        is_named = "stage" in names or "damping" in names
        if is_named:
            self.learn_values()
        self.requires_grad_(is_named if is_built_in(self) else bool(names))

    def preparation_key(self) -> Hashable:
        """Stages with the same key prepare the same value."""
        return self

    def workspace(self, operator: Operator) -> int:
        """About how many numbers one vector needs, besides the state."""
        return 0


class Columns(NamedTuple):
    """`Problem.step` and `Problem.blind`."""

    step: Tensor
    blind: Tensor


def columns_of(energy: Tensor) -> Columns:
    empty = energy == 0
    step = ~empty / energy.masked_fill(empty, 1)
    return Columns(step, empty.to(energy.dtype) * drowning_noise(energy.dtype))


def drowning_noise(dtype: torch.dtype) -> float:
    """A variance that hides any signal, and still leaves room to compute with it."""
    return torch.finfo(dtype).max ** 0.85


def damp(new: Tensor, old: Tensor | None, damping: Tensor | None) -> Tensor:
    if damping is None or old is None:
        return new
    if new.dtype == old.dtype == damping.dtype:
        return torch.lerp(new, old, damping)
    return new + damping * (old - new)


def scaled(value: Tensor, scale: Tensor | None) -> Tensor:
    return value if scale is None else value * scale


def present(value: Any) -> Any:
    if value is None:
        raise ValueError("This state was not made for this layer's linear stage. Use the same solver's start(y).")
    return value
