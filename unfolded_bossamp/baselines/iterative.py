"""What the iterative baselines share: the solver's checks, driver and result."""

import copy
from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor

from ..messages import Problem, State, Step
from ..operators import Operator
from ..solver import Result
from ..solver.borrowing import Borrower, own_operator
from ..solver.driver import Driver, chunk_size
from ..solver.inputs import checked_y, working_type
from ..solver.prepared import Recipe, no_work, prepared
from ..solver.running import Frame, blank, warn_of_divergence
from ..structures import Groups
from ..utilities.checks import broadcasts_to, check_count, check_finite, check_number
from ..utilities.tensors import as_tensor, moved, real_type, without_autocast


class Iterative(Borrower):
    """A subclass defines `_start` and `_step`. Each problem of a batch stops on its own."""

    _field = "either"
    _remedy = "This method needs a matrix that looks i.i.d. with zero mean; ub.recover takes any."

    def __init__(self, A: Any, max_iter: int, tol: float) -> None:
        super().__init__()
        self.operator = own_operator(A)
        self.max_iter = check_count(max_iter, "max_iter")
        self.tol = check_number(tol, "tol", least=0)

    def forward(self, y: Any) -> Tensor:
        """The estimate (..., N) from `y` (..., M)."""
        return self.solve(y).x

    def solve(self, y: Any, *, history: bool = False) -> Result:
        """The estimate, with each problem's iterations and status.

        A method without a posterior has variance 0, and support probability 1 where its estimate is nonzero.
        """
        y = checked_y(y, self.operator, 1)
        if self.tol:
            check_finite(y, "y")
        with without_autocast(y.device):
            prepare, key = self._preparation()
            dtype, split = working_type(y.dtype, self.operator, self._field)
            ready = prepared(self.operator, Recipe(prepare, key, dtype, split))
            frame = Frame.entering(y, self._noise(), ready)
            state, problem = blank(frame.measured, ready)
            zeros = state.extrinsic
            state, problem = self._start(state._replace(variance=zeros, support_probability=zeros), problem)
            driver = self._driver([self._step] * self.max_iter, history)
            outcome = driver.run(state, problem, chunk_size(state.x, problem.operator, 1))
        if self.tol:
            warn_of_divergence(outcome, self._remedy, stacklevel=2)
        return frame.result(outcome)

    def _preparation(self) -> tuple[Any, Hashable]:
        """A stage's `prepare` and its key. The operator keeps them, so neither may hold this module."""
        return no_work, None

    def _noise(self) -> Tensor | None:
        """The variance of the noise, for a method that is given it."""
        return None

    def _driver(self, steps: list[Step], history: bool) -> Driver:
        return Driver(steps, self.tol, history=history)

    def _start(self, state: State, problem: Problem) -> tuple[State, Problem]:
        raise NotImplementedError

    def _step(self, state: State, problem: Problem) -> State:
        raise NotImplementedError


def checked_setting(value: Any, name: str, operator: Operator) -> Tensor:
    """A copy of nonnegative numbers, on the device and at the precision of the operator."""
    setting = as_tensor(value, name)
    if setting.is_complex() or not (setting.isfinite() & (setting >= 0)).all():
        raise ValueError(f"{name} must be real, finite and at least 0.")
    dtype = real_type(operator.dtype or torch.float64)
    on_cpu = setting.detach().to("cpu", copy=True)
    return moved(on_cpu.to(dtype), operator.device)


def for_each_vector(setting: Tensor, name: str, y: Tensor) -> Tensor:
    """(..., 1), on the leading axes of `y`."""
    if not broadcasts_to(setting.shape, y.shape[:-1]):
        raise ValueError(f"{name} must be a number or one for each vector of y, shape {tuple(y.shape[:-1])}.")
    return setting.to(y.device, real_type(y.dtype)).expand(y.shape[:-1]).unsqueeze(-1)


def checked_groups(groups: Any, operator: Operator) -> Groups:
    if not isinstance(groups, Groups):
        raise TypeError(f"groups must be a Groups, such as Groups(size=5), not {groups!r}.")
    groups.check(operator.shape[1])
    return copy.deepcopy(groups).to(operator.device)
