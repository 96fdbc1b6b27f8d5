"""What the iterative baselines share: the solver's base class and driver."""

import copy
from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor

from ..messages import Problem, State
from ..operators import Operator
from ..solver import Result
from ..solver.base import Solver, own_operator
from ..solver.frame import Frame
from ..solver.inputs import working_type
from ..solver.loop import Driver, by_step, chunk_size
from ..solver.prepared import Recipe, no_work
from ..structures import Groups
from ..utilities.checks import broadcasts_to, check_count, check_number
from ..utilities.tensors import as_tensor, moved, real_type


class Iterative(Solver):
    """A subclass defines `_start` and `_step`. Each problem of a batch stops on its own.

    A method without a posterior has variance 0, and support probability 1 where its estimate is nonzero.
    """

    operator: Operator
    _field = "either"
    _remedy = "This method needs a matrix that looks i.i.d. with zero mean; ub.recover takes any."

    def __init__(self, A: Any, max_iter: int, tol: float) -> None:
        super().__init__()
        self.operator = own_operator(A)
        self.max_iter = check_count(max_iter, "max_iter")
        self.tol = check_number(tol, "tol", least=0)

    @property
    def remedy(self) -> str:
        return self._remedy

    def recipe(self, operator: Operator, given: torch.dtype) -> Recipe:
        return Recipe(*self._preparation(), *working_type(given, operator, self._field))

    def check_operator(self, operator: Operator) -> None:
        if operator.shape[1] != self.operator.shape[1]:
            raise ValueError(f"This solver was made for {self.operator.shape[1]} unknowns, not {operator.shape[1]}.")

    def iterate(self, frame: Frame, history: bool) -> Result:
        if frame.measured.noise is not None and self.own_noise() is None:
            raise TypeError(f"{type(self).__name__} has no use for a noise_variance.")
        state, problem = frame.blank()
        zeros = state.extrinsic
        state, problem = self._start(state._replace(variance=zeros, support_probability=zeros), problem)
        driver = Driver([self._step] * self.max_iter, self.tol, rule=self._goes_on, history=history)
        return driver.run(state, problem, chunk_size(state.x, problem.operator, 1))

    def _preparation(self) -> tuple[Any, Hashable]:
        """A stage's `prepare` and its key. The operator keeps them, so neither may hold this module."""
        return no_work, None

    def _goes_on(self, old: State, new: State, problem: Problem, tol: Tensor, axes: tuple[int, ...]) -> Tensor:
        return by_step(old, new, problem, tol, axes)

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
