"""The spectrum prior as a solver: from a call's measurements to the data that the frames or the iteration take."""

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..likelihoods import Gaussian, Likelihood
from ..messages import State
from ..operators import Mask, Operator, as_operator
from ..solver import Result, Status
from ..solver.base import Solver, own_operator
from ..solver.batches import map_leaves
from ..solver.frame import Frame, Measured
from ..solver.inputs import checked_noise, with_batch_axes, working_type
from ..solver.loop import result_of
from ..solver.prepared import Prepared, Recipe, no_work
from ..utilities.checks import check_count, check_grid, check_number
from ..utilities.tensors import abs2, as_tensor, inner, is_plain, moved, widened, with_precision
from .frames import MOST_ENTRIES, Plan, oversampled, plan_for_data, plan_for_masks, plan_unseen, solve_in_frames
from .iteration import Data, Iteration, blank_state, in_parts, mean_of_known
from .posterior import Grid

_LEAST_FRAME = 8
_MOST_ROWS = 2048
_EXACT = 1e-9  # A reading that leaves less of a vague prediction's variance is taken as it is.
_LEAST_OFFSET = 0.4  # Of the size of y. A smaller mean may be chance, and is left to the spectrum.
_LEAST_ROW_SUM = 0.01  # Of the largest entry. Below it, a matrix is blind to an offset, and its sums may be rounding.
_OF_A_RUNNER_UP = ("unfold", "prior", "structure", "layers", "start", "prepare")


class Stationary(Solver):
    """Recovers a stationary signal `x` (..., N) from `y = A x + w` (..., M), learning its spectrum from `y`.

    Each problem has a spectrum of its own, which `solve` returns as `prior["spectrum"]`. The number of steps is fixed.
    On a CPU, values that are not finite are refused. Elsewhere they give their problem the status DIVERGED.

    Args:
        operator: A matrix, an operator, or None to pass one with each call. Only a `Mask` may have any size.
        shape: The signal's grid, with one or two axes; by default the operator's.
        joint: The vectors on the axis before the last may have spectra of one shape.
        noise_variance: A number, or one for each vector of `y`. By default it is estimated.
        likelihood: How `y` arises from `A x`; by default through white Gaussian noise.
        real: `x` is real although the operator or `y` is complex.
        width: Over how many frequencies the spectrum is smoothed. By default each problem chooses.
        frame: The side of the frames or tiles under a `Mask`. By default a small problem is solved in one piece, each
            gap of a long series in frames of several lengths, and a large picture in tiles of 32.
    """

    noise_variance: Tensor | None
    tol = 0.0

    #: The smoothings of an earlier result's `prior`, for a batch of the same shape. They are then not searched for.
    smoothing: dict[str, Tensor] | None = None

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

    @property
    def problem_axes(self) -> int:
        return 2 if self.joint else 1

    @property
    def instrument(self) -> Likelihood | None:
        return self.likelihood

    def checks_values(self, y: Tensor) -> bool:
        return y.is_cpu and is_plain(y)

    def posed(self, y: Any, operator: Any) -> tuple[Tensor, Operator]:
        if operator is not None and not isinstance(operator, Prepared):
            y = as_tensor(y, "y", device=operator.device if isinstance(operator, Tensor | Operator) else None)
            operator = as_operator(operator, y, shape=self.shape)
        y, operator = super().posed(y, operator)
        return (y if y.shape[-1:] == operator.shape[:1] else operator.flatten(y)), operator

    def check_operator(self, operator: Operator) -> None:
        m, n = operator.shape
        shape = self._shape_under(operator)
        if math.prod(shape) != n:
            raise ValueError(f"shape {shape} has {math.prod(shape)} entries, but the operator has {n} columns.")
        if self.likelihood is not None:
            self.likelihood.check(m)
        if self._takes_samples(operator):
            return
        if self.frame is not None:
            raise ValueError("frame needs a Mask, and a likelihood, if any, that treats all rows alike. Leave it out.")
        rows = 2 * m if operator.is_complex and (self.real or operator.real_domain) else m
        most_entries = MOST_ENTRIES * n // math.prod(oversampled(shape))
        if rows > _MOST_ROWS or rows * n > most_entries:
            raise ValueError(
                f"{rows:,} measurements of {n:,} unknowns are too many for the spectrum prior, which factorizes "
                f"their covariance. It takes {_MOST_ROWS:,} real or complex rows at most, and {most_entries:,} "
                "entries of the matrix. If the measurements are samples of the signal, pass ub.operators.Mask(mask) "
                "and a likelihood that treats all rows alike: that may have any size."
            )

    def recipe(self, operator: Operator, given: torch.dtype) -> Recipe:
        """Under a mask, the prepared value is the plan."""
        types = working_type(given, operator, "real" if self.real else "either")
        if not self._takes_samples(operator):
            return Recipe(no_work, None, *types)
        plan = self._plan(operator)
        return Recipe(lambda *_: plan, self._plan_key(operator), *types)

    def iterate(self, frame: Frame, history: bool) -> Result:
        """Only the last step has an estimate, so that is the whole `history`."""
        vectors = frame.measured.y.shape[:-1]
        batch = vectors[:-1] if self.joint else vectors
        shape = self._shape_under(frame.prepared.source)
        if frame.measured.y.numel():
            state = self._solve(frame, batch, shape)
        else:  # FFT libraries refuse an empty batch.
            state = blank_state(frame.measured.y, math.prod(shape))

        def for_each_vector(values: Tensor) -> Tensor:
            return with_precision(values, frame.measured.y.dtype).reshape(*vectors, values.shape[-1])

        own_axes = tuple(range(-self.problem_axes, 0))
        is_finite = (state.x.isfinite() & state.variance.isfinite()).reshape(*vectors, math.prod(shape)).all(own_axes)
        status = torch.where(is_finite, int(Status.CONVERGED), int(Status.DIVERGED))
        state = map_leaves(for_each_vector, state)
        iterations = state.prior.pop("steps").sum(own_axes) / max(1, math.prod(vectors[len(batch) :]))
        result = result_of(state, iterations.ceil().long(), status, state.x.unsqueeze(0) if history else None)
        support = torch.ones_like(state.variance)
        return replace(result, support_probability=support, linear="stationary", grid=shape)

    def _solve(self, frame: Frame, batch: tuple[int, ...], shape: tuple[int, ...]) -> State:
        """The state has one axis of problems, and one of blocks."""
        plan: Plan | None = frame.prepared.value
        operator = frame.prepared.operator
        is_stacked = operator.shape[0] > frame.y.shape[-1]
        data = self._read(frame)
        data = _with_matrix(data, operator) if plan is None else _on_grid(data, operator)
        blocks = data.y.shape[-2] if self.joint else 1
        vector_axes = frame.measured.y.ndim - 1
        data = map_leaves(lambda values: values.reshape(-1, blocks, *values.shape[vector_axes:]), data)
        data, offset = _centered(data._replace(smoothing=self._given_smoothing(data.y), is_stacked=is_stacked))

        if plan is None:
            m = data.y.shape[-1]
            grid = Grid(shape, oversampled(shape), data.y.is_complex())
            state = Iteration(grid, m, m, self.likelihood, data.may_hide_noise(self.likelihood)).solve(data)
            x = state.x + offset
        else:
            if not plan.is_small and (self.likelihood is not None or data.noise is not None):
                plan = self._plan_for_this_call(operator, batch, data)
            state = solve_in_frames(data, shape, plan, batch, self.likelihood)
            is_kept = data.is_exact & (state.variance == 0) & (state.x == data.y)
            x = torch.where(is_kept, data.readings, state.x + offset)  # The sum would round a sample that is kept.

        n = x.shape[-1]
        spectrum = state.prior["spectrum"] + functional.pad(n * abs2(offset), (0, n - 1))
        return state._replace(x=x, prior={**state.prior, "spectrum": spectrum, "offset": offset})

    def _read(self, frame: Frame) -> Data:
        """At the best precision that the device has."""
        y, noise = map_leaves(widened, frame.measured)
        if self.likelihood is None:
            everywhere = torch.ones_like(y, dtype=torch.bool)
            return Data(y, everywhere, everywhere, noise, {}, readings=y)

        given = with_batch_axes(frame.y, frame.prepared.source)
        is_known = ~given.isnan()
        entered = Frame.entering(given, Measured(torch.where(is_known, given, 0.0), None), frame.prepared)
        readings = widened(entered.measured.y)

        # The likelihood's typical values have grown to make up for the missing ones.
        m = given.shape[-1]
        y = y * is_known.to(y.real.dtype).mean(-1, keepdim=True).sqrt()
        is_exact = _are_exact(self.likelihood, in_parts(readings, m), in_parts(y, m), is_known.unsqueeze(-2))
        is_known, is_exact = (flags.tile(y.shape[-1] // m) for flags in (is_known, is_exact))
        return Data(torch.where(is_exact, readings, y * is_known), is_known, is_exact, noise, {}, readings)

    def _given_smoothing(self, y: Tensor) -> dict[str, Tensor]:
        if self.smoothing is not None:
            return {name: chosen.reshape(len(y), -1, 1)[:, :1].to(y.real) for name, chosen in self.smoothing.items()}
        return {} if self.width is None else {"width": y.real.new_full((len(y), 1, 1), self.width)}

    def _shape_under(self, operator: Operator) -> tuple[int, ...]:
        return self.shape or _checked_shape(operator.grid or operator.shape[1])

    def _takes_samples(self, operator: Operator) -> bool:
        """Whether the measurements can be put on the signal's grid."""
        if not isinstance(operator, Mask):
            return False
        return self.likelihood is None or _treats_rows_alike(self.likelihood, operator.shape[0])

    def _plan_key(self, operator: Operator) -> tuple[Any, ...]:
        return ("stationary", self._shape_under(operator), self.joint, self.frame, self.likelihood is None)

    def _plan(self, mask: Any) -> Plan:
        """The mask keeps it for any type of `y`, so that it can be made before the first call, which may be traced."""

        def look() -> Plan:
            if is_plain(mask.mask):
                return plan_for_masks(
                    self._masks(mask), self._shape_under(mask), self.frame, self.likelihood is not None
                )
            return self._plan_unseen(mask)

        return mask.remembered(self._plan_key(mask), look)

    def _plan_for_this_call(self, mask: Any, batch: tuple[int, ...], data: Data) -> Plan:
        """Under a likelihood or a noise, only the values tell which parts of a large problem need solving."""
        if not is_plain(data.y):
            return self._plan_unseen(mask)
        masks = self._masks(mask).expand(*batch, -1, -1)
        return plan_for_data(masks, self._shape_under(mask), self.frame, self.likelihood is not None, data)

    def _plan_unseen(self, mask: Any) -> Plan:
        m, n = mask.shape
        most_open = n if self.likelihood is not None or mask.is_padded else n - m
        return plan_unseen(self._shape_under(mask), m, most_open, self.frame, mask.mask.device)

    def _masks(self, mask: Any) -> Tensor:
        """(..., blocks, N)."""
        masks = mask.mask.flatten(-mask.axes)
        return masks if self.joint and mask.batch_shape else masks.unsqueeze(-2)

    def _plan_ahead(self) -> None:
        """Look at the mask now, so that a call need not, and refuse an operator that is too large."""
        if self.operator is not None:
            self.check_operator(self.operator)
            if self._takes_samples(self.operator):
                self._plan(self.operator)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self._plan_ahead()
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._plan_ahead()

    @property
    def runner_up(self) -> nn.Module | None:
        """A `BOSSAMP` that answers for the members which only that class has. It is in no state dict."""
        return self.__dict__.get("_runner_up")

    def keep_runner_up(self, solver: nn.Module) -> None:
        self.__dict__["_runner_up"] = solver

    def __getattr__(self, name: str) -> Any:
        if name not in _OF_A_RUNNER_UP or self.runner_up is None:
            return super().__getattr__(name)
        warnings.warn(
            f"This solver is the spectrum prior's, which has no {name}. You get that of the model that lost to it, "
            f"whose answers are not those of the result. To say that you mean this, use solver.runner_up.{name}.",
            stacklevel=2,
        )
        return getattr(self.runner_up, name)

    def extra_repr(self) -> str:
        settings = {name: getattr(self, name) for name in ("shape", "joint", "real", "width", "frame")}
        return ", ".join(f"{name}={value}" for name, value in settings.items() if value not in (None, False))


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


def _treats_rows_alike(likelihood: Likelihood, m: int) -> bool:
    """One that has a setting for each of `m` rows refuses any other number of them."""
    try:
        likelihood.check(m + 1)
    except ValueError:
        return False
    return True


def _are_exact(likelihood: Likelihood, readings: Tensor, typical: Tensor, is_known: Tensor) -> Tensor:
    """Which readings (..., parts, M) tell their value in all parts, as those between the limits of `Clipped` do."""
    typical = typical.detach()
    mean = mean_of_known(typical, is_known)
    peak = ((typical - mean) * is_known).abs().amax(-1, keepdim=True)
    vague = torch.where(peak > 0, peak.square(), 1.0)
    _, variance = likelihood.posterior(readings.detach(), mean.expand_as(readings), vague, 1e-3 * _EXACT * vague)
    return ((variance < _EXACT * vague) & is_known).all(-2)


def _on_grid(data: Data, mask: Operator) -> Data:
    return data._replace(
        y=mask.adjoint(data.y),
        readings=mask.adjoint(data.readings),
        is_known=mask.adjoint(data.is_known.float()) > 0,
        is_exact=mask.adjoint(data.is_exact.float()) > 0,
    )


def _with_matrix(data: Data, operator: Operator) -> Data:
    matrix = operator.to_dense(data.y.dtype).to(data.y.device, data.y.dtype)
    # A row of zeros pads a stack of operators. It would pass for a measurement without noise.
    is_known = data.is_known & (matrix != 0).any(-1)
    return data._replace(
        y=data.y * is_known,
        is_known=is_known,
        is_exact=data.is_exact & is_known,
        matrix=matrix.expand(*data.y.shape, -1),
    )


def _centered(data: Data) -> tuple[Data, Tensor]:
    """The data without the constant signal that fits them best, and its value (problems, blocks, 1).

    A spectrum resolves only so much below its peak, and an offset would be that peak.
    """
    image = data.is_known.to(data.y.dtype)
    if data.matrix is not None:
        image = image * data.matrix.sum(-1)
        is_seen = image.abs().amax(-1, keepdim=True) > _LEAST_ROW_SUM * data.matrix.abs().amax((-2, -1)).unsqueeze(-1)
        image = image * is_seen
    peak = image.detach().abs().amax(-1, keepdim=True)
    direction = image / torch.where(peak > 0, peak, 1.0)
    norm = inner(direction, image).sum(-1, keepdim=True)
    offset = (direction.conj() * data.y).sum(-1, keepdim=True) / torch.where(norm > 0, norm, 1.0)
    is_large = data._replace(y=offset * image).size() > _LEAST_OFFSET * data.size()
    offset = offset * (is_large & (data.is_known.sum(-1, keepdim=True) > 1))
    return data._replace(y=data.y - offset * image, offset=offset * image), offset
