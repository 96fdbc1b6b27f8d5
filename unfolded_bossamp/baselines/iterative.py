"""What the iterative baselines share: the solver's checks, driver and result."""

import copy
import warnings
from typing import Any

import torch
from torch import Tensor

from .._checks import broadcasts_to, check_count, check_number
from .._tensors import Module, abs2, as_tensor, real_type
from ..operators import Operator
from ..solver import ConvergenceWarning, Problem, Result, State, Status
from ..solver.bossamp import own_operator
from ..solver.driver import Driver, chunk_size
from ..solver.inputs import Inputs, prepare_inputs
from ..solver.linear import columns_of
from ..solver.outputs import result_of
from ..solver.state import Step
from ..structures import Groups


class Iterative(Module):
    """A subclass defines `_start` and `_step`. Each problem of a batch stops on its own."""

    _field = "either"
    _remedy = "This method needs a matrix that looks i.i.d. with zero mean; ub.recover takes any."

    def __init__(self, A: Any, max_iter: int, tol: float) -> None:
        super().__init__()
        self.operator = own_operator(A)
        self.max_iter, self.tol = check_count(max_iter, "max_iter"), check_number(tol, "tol", least=0)

    def forward(self, y: Any) -> Tensor:
        """The estimate (..., N) from `y` (..., M)."""
        return self.solve(y).x

    def solve(self, y: Any, *, history: bool = False) -> Result:
        """The estimate, with each problem's iterations and status.

        A method without a posterior has variance 0, and support probability 1 where its estimate is nonzero.
        """
        inputs = prepare_inputs(y, self.operator, self._field, 1, inspect=self.tol > 0)
        y, operator, dtype = inputs.y, inputs.operator, real_type(inputs.y.dtype)
        lead, n = y.shape[:-1], operator.shape[1]
        step, blind = operator.remembered(("columns", dtype), lambda: columns_of(operator.column_energy(dtype)))
        floor = (abs2(y.detach()).mean(-1, keepdim=True) * torch.finfo(dtype).eps ** 2).clamp(min=1e-30)
        zeros = floor.new_zeros(()).expand(*lead, n)
        state, problem = self._start(
            State(y.new_zeros(()).expand(*lead, n), zeros, zeros, zeros, None, None, {}, residual=y),
            Problem(y, operator, step.expand(*lead, n), blind.expand(*lead, n), floor),
            inputs,
        )
        outcome = self._driver([self._step] * self.max_iter, history).run(
            state, problem, chunk_size(state.x, operator, 1)
        )
        if self.tol > 0 and (diverged := int((outcome.status == Status.DIVERGED).sum())):
            message = f"{diverged} of {outcome.status.numel()} problems diverged, and return their best iterate."
            warnings.warn(f"{message} {self._remedy}", ConvergenceWarning, stacklevel=2)
        return result_of(outcome._replace(estimate=outcome.estimate._replace(prior={})), inputs)

    def _driver(self, steps: list[Step], history: bool) -> Driver:
        return Driver(steps, self.tol, history=history)

    def _start(self, state: State, problem: Problem, inputs: Inputs) -> tuple[State, Problem]:
        raise NotImplementedError

    def _step(self, state: State, problem: Problem) -> State:
        raise NotImplementedError


def checked_setting(value: Any, name: str, operator: Operator) -> Tensor:
    setting = as_tensor(value, name)
    if setting.is_complex() or not (setting.isfinite() & (setting >= 0)).all():
        raise ValueError(f"{name} must be real, finite and at least 0.")
    return setting.detach().to(operator.device, real_type(operator.dtype or torch.float64), copy=True)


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
