"""What the iterative baselines share: their inputs, the solver's driver, and their result."""

import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._checks import check_count, check_number
from .._tensors import Module, as_tensor, real_type
from ..solver.bossamp import _CPU_CHUNK, _DEVICE_CHUNK, _own, _without_autocast
from ..solver.driver import Driver, advance
from ..solver.inputs import Inputs, prepare_inputs
from ..solver.result import ConvergenceWarning, Status
from ..solver.state import Problem, State
from ..structures import Groups


@dataclass(frozen=True, eq=False)
class Solution:
    """A baseline's estimate `x` (..., N), and for each problem its `iterations` and its `Status`."""

    x: Tensor
    iterations: Tensor
    status: Tensor

    @property
    def converged(self) -> Tensor:
        """Whether each problem met the tolerance."""
        return self.status == Status.CONVERGED


class Baseline(Module):
    """Repeats `_step` from `_start` until each problem stops."""

    _field = "either"
    _remedy: str

    def __init__(self, A: Any, max_iter: int, tol: float) -> None:
        super().__init__()
        self.operator = _own(A)
        self.max_iter, self.tol = check_count(max_iter, "max_iter"), check_number(tol, "tol", least=0)

    def forward(self, y: Any) -> Tensor:
        """The estimate (..., N) from `y` (..., M)."""
        return self.solve(y).x

    def solve(self, y: Any) -> Solution:
        """The estimate, and when and why each problem stopped."""
        y = as_tensor(y, "y", device=self.operator.device)
        with _without_autocast(y):
            inputs = prepare_inputs(y, self.operator, self._field, 1, inspect=self.tol > 0)
            driver = Driver([self._step] * self.max_iter, self.tol, advance=self._advance)
            estimate, iterations, status, _ = driver.run(*self._start(inputs), self._chunk(y.device))
        if self.tol > 0 and (diverged := int((status == Status.DIVERGED).sum())):
            message = f"{diverged} of {status.numel()} problems diverged, and return their best iterate. {self._remedy}"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return Solution(estimate.x.to(inputs.result_type), iterations, status)

    def _start(self, inputs: Inputs) -> tuple[State, Problem]:
        raise NotImplementedError

    def _step(self, state: State, problem: Problem) -> State:
        raise NotImplementedError

    def _advance(self, *args: Any) -> tuple[list[State], list[Tensor]]:
        return advance(*args)

    def _chunk(self, device: torch.device) -> int:
        m, n = self.operator.shape
        size = n + (m * n // 4 if self.operator.batch_shape else 0)
        return max(1, (_CPU_CHUNK if device.type == "cpu" else _DEVICE_CHUNK) // size)

    def _add_setting(self, name: str, value: Any, positive: bool = False) -> None:
        """Keep a number, or one for each problem."""
        setting = as_tensor(value, name).detach()
        if setting.is_complex() or not (setting.isfinite() & (setting > 0 if positive else setting >= 0)).all():
            raise ValueError(f"{name} must be real, finite and {'positive' if positive else 'at least 0'}.")
        dtype = real_type(self.operator.dtype or torch.float64)
        self.register_buffer(name, setting.to(self.operator.device, dtype, copy=True))

    def _per_problem(self, y: Tensor, *names: str) -> list[Tensor]:
        """`y` and the named settings, (..., 1) each, on the leading axes that they broadcast to."""
        lead, settings = y.shape[:-1], [self.get_buffer(name) for name in names]
        for name, setting in zip(names, settings, strict=True):
            try:
                lead = torch.broadcast_shapes(lead, setting.shape)
            except RuntimeError:
                raise ValueError(
                    f"{name} has shape {tuple(setting.shape)}, which does not broadcast against the problems, of "
                    f"shape {tuple(lead)}. Give a number, or one for each vector of y."
                ) from None
        columns = [setting.to(y.device, real_type(y.dtype)).unsqueeze(-1) for setting in settings]
        return [value.expand(*lead, -1) for value in (y, *columns)]


def checked_groups(groups: Any, n: int) -> Groups:
    if not isinstance(groups, Groups):
        raise TypeError(f"groups must be Groups(size=...) or Groups(labels=...), not {groups!r}.")
    groups.check(n)
    return groups


def zero_state(y: Tensor, n: int) -> State:
    """x = 0, for a method that has no posterior to keep."""
    x = y.new_zeros(()).expand(*y.shape[:-1], n)
    nothing = x.real[..., :1]
    return State(x, nothing, nothing, nothing, None, None, {})
