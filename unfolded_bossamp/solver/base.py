"""What all solvers have in common: `y` goes in, is checked and converted, and a `Result` comes out."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from ..likelihoods import Gaussian, Likelihood
from ..operators import Dense, Operator, as_operator
from ..operators.physics import as_physics
from ..utilities.checks import did_you_mean
from ..utilities.tensors import Module, as_tensor, by_parts, real_type, without_autocast
from .frame import Frame, Measured
from .inputs import check_entries, checked_noise, checked_y, noise_for, with_batch_axes, working_type
from .prepared import Prepared, Recipe, no_work, prepared
from .result import ConvergenceWarning, Result, Status


class Borrower(Module):
    """It shares its operators with the caller, until `.to()` or `load_state_dict` would change one. Then it copies."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        for name, operator in self._operators():
            samples = [tensor.new_empty(0) for tensor in operator.held_tensors()]
            # The device is asked for first, since the new one may lack the sample's type.
            if not samples or any(fn(each.bool()).device != each.device or fn(each) is not each for each in samples):
                self._take(name, operator)
        return super()._apply(fn, recurse)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        for name, operator in self._operators():
            if any(key.startswith(f"{args[1]}{name}.") for key in args[0]):
                self._take(name, operator)
        super()._load_from_state_dict(*args, **kwargs)

    def _operators(self) -> list[tuple[str, Operator]]:
        own = self.__dict__.get("_own", {})
        return [
            (name, part)
            for name, part in self.named_children()
            if isinstance(part, Operator) and own.get(name) is not part
        ]

    def _take(self, name: str, operator: Operator) -> None:
        mine = copy_of(operator)
        setattr(self, name, mine)
        self.__dict__["_own"] = {**self.__dict__.get("_own", {}), name: mine}


class Solver(Borrower):
    """A subclass defines `iterate`, which works in the variables of a `Frame`. The way there and back is here."""

    operator: Operator | None
    tol: float

    @property
    def problem_axes(self) -> int:
        """The trailing axes of `y` that make up one problem: 2 for joint blocks."""
        return 1

    @property
    def instrument(self) -> Likelihood | None:
        """The likelihood, unless it is the Gaussian one."""
        return None

    @property
    def remedy(self) -> str:
        """What to try when it diverges."""
        return "Let ub.recover choose a solver."

    def forward(
        self, y: Any, operator: Any = None, noise_variance: Any = None, *, physics: Any = None, **others: Any
    ) -> Tensor:
        """The estimate (..., N). `operator` and `noise_variance` replace the solver's own for this call.

        With a deepinv `physics`, in place of the operator or by name, `y` and the estimate have its shapes. The other
        keywords that deepinv passes with it are ignored.
        """
        y, operator, image = _from_physics(y, operator if physics is None else physics)
        if others and image is None:
            name = next(iter(others))
            raise TypeError(f"The solver takes no argument {name!r}.{did_you_mean(name, ['noise_variance'])}")
        result, frame = self._run(y, operator, noise_variance, history=False)
        self._warn_of_divergence(result)
        x = frame.signal(result.x)
        return x if image is None else x.unflatten(-1, image)

    def solve(
        self, y: Any, operator: Any = None, noise_variance: Any = None, *, history: bool = False, physics: Any = None
    ) -> Result:
        """The estimate, how sure it is, and why each problem stopped."""
        flat_y, flat_operator, image = _from_physics(y, operator if physics is None else physics)
        result = self.solve_quietly(flat_y, flat_operator, noise_variance, history)
        self._warn_of_divergence(result)
        if image is None:
            return result
        came_flat = isinstance(operator, Operator | Prepared) and isinstance(y, Tensor) and y.shape == flat_y.shape
        return result if came_flat else _with_images(result, image)

    def solve_quietly(self, y: Any, operator: Any = None, noise_variance: Any = None, history: bool = False) -> Result:
        """Without a warning, for a caller that looks at the status itself."""
        result, frame = self._run(y, operator, noise_variance, history)
        return frame.leave(result)

    def iterate(self, frame: Frame, history: bool) -> Result:
        """The result for `frame.measured` and `frame.prepared`, in their variables."""
        raise NotImplementedError

    def recipe(self, operator: Operator, given: torch.dtype) -> Recipe:
        """What is to be worked out from the operator beforehand, for a `y` of the `given` type."""
        return Recipe(no_work, None, *working_type(given, operator, "either"))

    def own_noise(self) -> Tensor | None:
        """The variance for a call that brings none."""
        return self._buffers.get("noise_variance")

    def check_operator(self, operator: Operator) -> None:
        """Raise a ValueError unless the solver's parts fit it."""

    def checks_values(self, y: Tensor) -> bool:
        """Whether a call may look at values to refuse bad ones. That waits for the device, so not at fixed depth."""
        return self.tol > 0

    def entering(self, y: Any, operator: Any, noise_variance: Any) -> Frame:
        """The arguments of a call, checked and in the solver's variables."""
        offered = operator if isinstance(operator, Prepared) else None
        y, operator = self.posed(y, operator)
        y = checked_y(y, operator, self.problem_axes)
        self.check_operator(operator)
        noise = self.own_noise() if noise_variance is None else as_tensor(noise_variance, "noise_variance")
        instrument = self.instrument
        if self.checks_values(y):
            if offered is None or not offered.is_sealed:
                check_entries(operator)
            (instrument or _GAUSSIAN).check_values(y)
            if noise_variance is not None:
                checked_noise(noise)

        with without_autocast(y.device):
            ready = prepared(operator, self.recipe(operator, y.dtype), offered)
            values = with_batch_axes(y if instrument is None else by_parts(instrument.typical, y), operator)
            noise = None if noise is None else noise_for(noise, values, real_type(ready.recipe.dtype))
            return Frame.entering(y, Measured(values, noise), ready)

    def posed(self, y: Any, operator: Any) -> tuple[Tensor, Operator]:
        """`y` as a tensor, and the operator of this call."""
        if isinstance(operator, Prepared):
            operator = operator.source
        elif operator is None:
            operator = self.operator
        if operator is None:
            raise ValueError("This solver has no operator of its own. Pass one: solver(y, operator).")
        if not isinstance(y, Tensor):
            device = operator.device if isinstance(operator, Tensor | Operator) else None
            y = as_tensor(y, "y", device=device or next((held.device for held in self.buffers()), None))
        y = as_tensor(y, "y")
        return y, as_operator(operator, y)

    def _run(self, y: Any, operator: Any, noise_variance: Any, history: bool) -> tuple[Result, Frame]:
        frame = self.entering(y, operator, noise_variance)
        with without_autocast(frame.y.device):
            return self.iterate(frame, history), frame

    def _warn_of_divergence(self, result: Result) -> None:
        if self.tol and (text := divergence(result)):
            warnings.warn(f"{text} {self.remedy}", ConvergenceWarning, stacklevel=3)


_GAUSSIAN = Gaussian()


def divergence(result: Result) -> str:
    """A sentence on the problems that diverged, if any did."""
    count = result.status.flatten().tolist().count(Status.DIVERGED)
    return f"{count} of {result.status.numel()} problems diverged, and return their best iterate." if count else ""


def _from_physics(y: Any, operator: Any) -> tuple[Any, Any, tuple[int, ...] | None]:
    """Flat measurements and an operator; with a deepinv physics, also the shape of its images."""
    is_prepared = isinstance(operator, Prepared)
    physics = as_physics(operator.source if is_prepared else operator, y)
    if physics is None:
        return y, operator, None
    is_flat = isinstance(y, Tensor) and y.shape[1:] == physics.shape[:1]
    if not is_flat:
        y = physics.flatten(y)
    return y, operator if is_prepared else physics, physics.image_shape


def _with_images(result: Result, image: tuple[int, ...]) -> Result:
    """With deepinv's shapes."""
    names = ["x", "variance"]
    if result.coefficients is None:
        names.append("support_probability")
    if result.history is not None:
        names.append("history")
    images = {name: getattr(result, name).unflatten(-1, image) for name in names}
    return replace(result, grid=(), **images)


def learned_tensors(operator: Operator | None) -> dict[int, Any]:
    """A memo for `deepcopy`. What requires a gradient belongs to the caller, so that a copy goes on sharing it."""
    if operator is None:
        return {}
    return {id(tensor): tensor for tensor in operator.held_tensors() if tensor.requires_grad}


def copy_of(operator: Operator) -> Operator:
    shared = learned_tensors(operator) | {id(parameter): parameter for parameter in operator.parameters()}
    for part in operator.modules():  # Users' functions need not be copyable, and neither call changes them.
        shared |= {id(value): value for value in vars(part).values() if not isinstance(value, dict | Tensor)}
    return copy.deepcopy(operator, shared)


def own_operator(given: Any) -> Operator:
    """A tensor is copied at once, unless it requires a gradient."""
    operator = as_operator(given)
    check_entries(operator)
    if isinstance(given, Tensor) and isinstance(operator, Dense) and not given.requires_grad:
        with torch.inference_mode(False):
            return Dense(operator.matrix.clone(memory_format=torch.contiguous_format))
    return operator
