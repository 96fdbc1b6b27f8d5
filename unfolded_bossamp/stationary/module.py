"""The spectrum prior as a module."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from ..likelihoods import Gaussian, Likelihood
from ..operators import Operator, as_operator
from ..solver import Result, Status
from ..solver.batches import map_leaves
from ..solver.borrowing import Borrower, own_operator
from ..solver.inputs import check_entries, checked_noise, checked_y, noise_for, with_batch_axes, working_type
from ..utilities.checks import check_count, check_grid, check_number
from ..utilities.tensors import (
    as_tensor,
    complex_type,
    is_plain,
    moved,
    real_type,
    widened,
    with_precision,
    without_autocast,
)
from .data import Findings, Levels
from .setups import Setup
from .smoothing import Smoothing

_LEAST_FRAME = 8
_OF_A_RUNNER_UP = ("unfold", "prior", "structure", "layers", "start", "prepare")


class Solution(NamedTuple):
    """A result, and what `recover` needs besides."""

    result: Result
    levels: Levels  # Each (..., 1), for each vector of `y`.
    smoothing: Smoothing  # Each (..., 1, 1), for each problem.
    frame: tuple[int, ...] | None  # The shape of the frames, if any problem was cut into some.


class Stationary(Borrower):
    """Recovers a stationary signal `x` (..., N) from `y = A x + w` (..., M), learning its spectrum from `y`.

    Each problem has a spectrum of its own, which `solve` returns as `prior["spectrum"]`. The number of steps is fixed,
    and no call waits for a device.

    Args:
        operator: A matrix, an operator, or None to pass one with each call. Only a `Mask` may have any size.
        shape: The signal's grid, with one or two axes; by default the operator's.
        joint: The vectors on the axis before the last may have spectra of one shape.
        noise_variance: A number, or one for each vector of `y`. By default it is estimated.
        likelihood: How `y` arises from `A x`; by default through white Gaussian noise.
        real: `x` is real although the operator or `y` is complex.
        width: Over how many frequencies the spectrum is smoothed. By default each problem chooses.
        frame: The side of the frames or tiles under a `Mask`. By default a small problem is solved in one piece,
            a long series in frames of 1024 or 2048, and a large picture in tiles of 32.
    """

    noise_variance: Tensor | None

    def __init__(
        self,
        operator: Any,
        shape: int | Sequence[int] | None = None,
        *,
        joint: bool = False,
        noise_variance: Any = None,
        likelihood: Likelihood | None = None,
        real: bool = False,
        width: float | None = None,
        frame: int | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(likelihood, Likelihood | None):
            raise TypeError(f"likelihood must be None or a likelihood such as Clipped(-1, 1), not {likelihood!r}.")
        self.operator = None if operator is None else own_operator(operator)
        self.shape = None if shape is None else _checked_shape(shape)
        self.joint = bool(joint)
        self.real = bool(real)
        self.width = None if width is None else check_number(width, "width", least=0)
        self.frame = None if frame is None else check_count(frame, "frame", least=_LEAST_FRAME)

        device = None if self.operator is None else self.operator.device
        if isinstance(likelihood, Gaussian):
            likelihood = None
        self.likelihood = None if likelihood is None else copy.deepcopy(likelihood).to(device)
        noise = None if noise_variance is None else moved(checked_noise(noise_variance).detach().clone(), device)
        self.register_buffer("noise_variance", noise)
        self.register_load_state_dict_post_hook(_plan_after_loading)
        self._plan_ahead()

    def forward(self, y: Any, operator: Any = None, noise_variance: Any = None) -> Tensor:
        """The estimate (..., N). `operator` and `noise_variance` replace the solver's own for this call."""
        return self.solve(y, operator, noise_variance).x

    def solve(self, y: Any, operator: Any = None, noise_variance: Any = None) -> Result:
        """The estimate, how sure it is, and the spectrum.

        On a CPU, values that are not finite are refused. Elsewhere they give their problem the status DIVERGED.
        """
        y, operator = self._posed(y, operator)
        if y.is_cpu and is_plain(y):
            check_entries(operator)
            (self.likelihood or Gaussian()).check_values(y)
            if noise_variance is not None:
                checked_noise(noise_variance)
        return self.solve_quietly(y, operator, noise_variance)

    def solve_quietly(self, y: Any, operator: Any = None, noise_variance: Any = None) -> Result:
        """`solve` without a look at the values."""
        return self.solution(y, operator, noise_variance).result

    def solution(
        self, y: Any, operator: Any = None, noise_variance: Any = None, smoothing: Smoothing | None = None
    ) -> Solution:
        """With the `smoothing` of an earlier solution for a batch of the same shape, it searches for none."""
        y, operator = self._posed(y, operator)
        setup = self._setup(operator)
        y = with_batch_axes(y, operator)
        dtype, is_split = working_type(y.dtype, operator, "real" if self.real else "either")
        vectors = y.shape[:-1]

        y = widened(y)
        noise = self._noise(noise_variance, y)
        parts = 2 if is_split else 1  # Each part of a complex measurement has half of its noise.
        if dtype.is_complex or setup.is_stacked:
            y = y.to(complex_type(y.dtype))
        elif is_split:  # Under a real operator, the imaginary part of y is noise alone.
            y = y.real
        if not self.joint:
            y = y.unsqueeze(-2)
        if noise is not None:
            noise = noise.reshape(*y.shape[:-1], 1) / parts

        batch = y.shape[:-2]
        with without_autocast(y.device):
            given = self._given(smoothing, y)
            found = setup.solve(y, noise, given) if y.numel() else _nothing(y, operator.shape[1])

        def for_each_vector(values: Tensor) -> Tensor:
            return with_precision(values, dtype).reshape(*vectors, values.shape[-1])

        levels = map_leaves(lambda level: for_each_vector(level * parts), found.levels)
        x = for_each_vector(found.x)
        variance = for_each_vector(found.variance)
        is_finite = (found.x.isfinite() & found.variance.isfinite()).flatten(1).all(-1)
        width = found.smoothing.width.expand_as(found.levels.noise)
        result = Result(
            x=x,
            variance=variance,
            support_probability=torch.ones_like(variance),
            iterations=found.iterations.reshape(batch),
            status=torch.where(is_finite, int(Status.CONVERGED), int(Status.DIVERGED)).reshape(batch),
            noise_variance=levels.noise.squeeze(-1),
            prior={"spectrum": for_each_vector(found.spectrum), "width": for_each_vector(width)},
            linear="stationary",
            grid=setup.shape,
        )
        chosen = map_leaves(lambda values: values.reshape(*batch, 1, 1), found.smoothing)
        return Solution(result, levels, chosen, setup.frame_shape())

    @property
    def runner_up(self) -> nn.Module | None:
        """A `BOSSAMP` that answers for the members which only that class has. It is in no state dict."""
        return self.__dict__.get("_runner_up")

    def keep_runner_up(self, solver: nn.Module) -> None:
        self.__dict__["_runner_up"] = solver

    def __getattr__(self, name: str) -> Any:
        if name in _OF_A_RUNNER_UP and self.runner_up is not None:
            return getattr(self.runner_up, name)
        return super().__getattr__(name)

    def extra_repr(self) -> str:
        settings = {name: getattr(self, name) for name in ("shape", "joint", "real", "width", "frame")}
        return ", ".join(f"{name}={value}" for name, value in settings.items() if value not in (None, False))

    def _posed(self, y: Any, operator: Any) -> tuple[Tensor, Operator]:
        if operator is None:
            operator = self.operator
        if operator is None:
            raise ValueError("This solver has no operator of its own. Pass one: solver(y, operator).")
        y = as_tensor(y, "y", device=operator.device if isinstance(operator, Tensor | Operator) else None)
        operator = as_operator(operator, y, shape=self.shape)
        if y.shape[-1:] != operator.shape[:1]:
            y = operator.flatten(y)
        return checked_y(y, operator, 2 if self.joint else 1), operator

    def _setup(self, operator: Operator) -> Setup:
        m, n = operator.shape
        shape = self.shape or _checked_shape(operator.grid or n)
        if math.prod(shape) != n:
            raise ValueError(f"shape {shape} has {math.prod(shape)} entries, but the operator has {n} columns.")
        if self.likelihood is not None:
            self.likelihood.check(m)
        is_stacked = operator.is_complex and (self.real or operator.real_domain)
        return Setup(operator, shape, self.joint, is_stacked, self.likelihood, self.frame)

    def _noise(self, noise_variance: Any, y: Tensor) -> Tensor | None:
        noise = self.noise_variance if noise_variance is None else as_tensor(noise_variance, "noise_variance")
        return None if noise is None else noise_for(noise, y, real_type(y.dtype))

    def _given(self, smoothing: Smoothing | None, y: Tensor) -> dict[str, Tensor]:
        if smoothing is not None:
            return smoothing._asdict()
        if self.width is not None:
            return {"width": y.real.new_full((*y.shape[:-2], 1, 1), self.width)}
        return {}

    def _plan_ahead(self) -> None:
        """Look at the mask now, so that a call need not, and refuse an operator that is too large."""
        if self.operator is not None and self.operator.device != torch.device("meta"):
            self._setup(self.operator).plans()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self._plan_ahead()
        return self


def _plan_after_loading(solver: Stationary, _: Any) -> None:
    solver._plan_ahead()


def _checked_shape(shape: int | Sequence[int]) -> tuple[int, ...]:
    sides = check_grid(shape)
    if len(sides) > 2:
        raise ValueError(
            f"The spectrum prior takes a signal with one or two axes, not one of shape {sides}. "
            "Put channels or slices on an axis of y before the last, and pass joint=True."
        )
    return sides


def _nothing(y: Tensor, n: int) -> Findings:
    """For an empty batch, which FFT libraries refuse."""
    problems = math.prod(y.shape[:-2])
    x = y.new_zeros(problems, y.shape[-2], n)
    level = x.real[..., :1]
    choice = level.new_zeros(problems, 1, 1)
    smoothing = Smoothing(choice, choice, choice, choice)
    return Findings(x, x.real, x.real, Levels(level, level, level), smoothing, choice.long().flatten())
