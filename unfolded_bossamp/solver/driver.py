"""The loop over layers: one for the classical solver, the unfolded one, and any method with the same state."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..messages import Estimate, Problem, State, Step
from ..operators import Operator
from ..utilities.tensors import fixed_signs
from .batches import concatenate, map_leaves, select, take
from .ledger import Ledger, Outcome
from .rescue import is_finite, rescue
from .result import Status
from .stopping import Rule, by_step

# How many unknowns are worked at once. On a CPU a chunk should stay in the cache; elsewhere, fill the device.
_CPU_CHUNK = 2**19
_DEVICE_CHUNK = 2**25

# From so many products of an entry of x and one of y on, temporaries are large enough to be handed back when freed.
_LARGE = 2**17

# From this iteration on, a tolerance that the operator's rounding puts out of reach is raised.
_PATIENCE = 24


class Repeating(Sequence[Step]):
    """So many steps, of which the last given one repeats."""

    def __init__(self, steps: list[Step], length: int) -> None:
        self.steps = steps
        self.length = length

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: Any) -> Any:
        last = len(self.steps) - 1
        positions = range(self.length)[index]
        if isinstance(positions, int):
            return self.steps[min(positions, last)]
        return [self.steps[min(position, last)] for position in positions]


@functools.cache
def _keep_freed_memory() -> None:
    """glibc hands freed memory back once there is more of it than twice the largest block that it has seen freed.

    An iteration's temporaries would then be page-faulted in anew each time, at several times the cost of the
    arithmetic. Freeing one large, untouched block raises that bar.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


def _rounding(state: State, problem: Problem) -> Tensor:
    """The relative error of the operator's products, if it is far above that of their type, as under TF32."""
    eps = torch.finfo(problem.floor.dtype).eps
    n = state.x.shape[-1]
    probes = fixed_signs(8 * n, state.x.dtype, state.x.device).view(8, *(1,) * (state.x.ndim - 1), n)
    probes = probes * torch.linspace(1, 2, n, dtype=problem.floor.dtype, device=state.x.device)
    with torch.no_grad():
        image = problem.operator(probes)
        error = (problem.operator(0.7 * probes) / 0.7 - image).norm() / image.norm()
    return torch.where(error > 100 * eps, error, 0.0)


def chunk_size(x: Tensor, operator: Operator, axes: int, workspace: int = 0) -> int:
    """How many problems to work at once, if each vector needs `workspace` numbers besides its state."""
    m, n = operator.shape
    size = n + workspace
    if len(operator.batch_shape) >= axes:  # Each problem has a matrix of its own.
        size += m * n // 4
    budget = _CPU_CHUNK if x.device.type == "cpu" else _DEVICE_CHUNK
    return max(1, budget // max(1, size * math.prod(x.shape[-axes:-1])))


def advance(
    steps: Sequence[Step], state: State, problem: Problem, tol: Tensor, axes: tuple[int, ...], rule: Rule = by_step
) -> tuple[list[State], list[Tensor]]:
    """The state after each step, and which problems go on after it."""
    states = []
    flags = []
    for step in steps:
        old = state
        state = step(old, problem)
        states.append(state)
        flags.append(rule(old, state, tol, axes))
    return states, flags


def run_steps(
    steps: Sequence[Step], state: State, problem: Problem, history: bool = False
) -> tuple[State, list[Tensor]]:
    """The state after all steps and, if asked for, `x` after each."""
    iterates = []
    for step in steps:
        state = step(state, problem)
        if history:
            iterates.append(state.x)
    return state, iterates


@dataclass(frozen=True)
class Driver:
    """Runs `steps` on a batch whose problems each have `axes` trailing axes."""

    steps: Sequence[Step]
    tol: float
    axes: int = 1
    check_every: int = 1
    history: bool = False
    advance: Callable[..., tuple[list[State], list[Tensor]]] = advance
    finish: Callable[[Estimate, Problem], Estimate] = lambda estimate, problem: estimate

    def run(self, state: State, problem: Problem, chunk: int) -> Outcome:
        """Solve the batch, at most `chunk` problems at a time."""
        batch = state.x.shape[: -self.axes]
        if self.tol == 0 and torch.compiler.is_compiling():
            return self._run_fixed(state, problem)
        if state.x.numel() * problem.y.shape[-1] >= _LARGE and state.x.is_cpu:
            _keep_freed_memory()
        count = math.prod(batch)
        if count == 0 or (self.tol == 0 and count <= chunk):
            return self._run_fixed(state, problem)

        run = self._run_until_settled if self.tol else self._run_fixed
        chunks = [None] if count <= chunk else torch.arange(count, device=state.x.device).split(chunk)
        parts = [run(*select((state, problem), batch, self.axes, rows)) for rows in chunks]
        if self.history:
            longest = max(part.history.shape[1] for part in parts if part.history is not None)
            parts = [part._replace(history=_repeat_last(part.history, longest)) for part in parts]
        return map_leaves(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), concatenate(parts))

    @property
    def _own_axes(self) -> tuple[int, ...]:
        return tuple(range(-self.axes, 0))

    def _run_fixed(self, state: State, problem: Problem) -> Outcome:
        """No branch on data and no host sync, so this traces, compiles and maps."""
        if torch.compiler.is_compiling() or state.x.numel() > 0:
            state, iterates = run_steps(self.steps, state, problem, self.history)
            estimate = self.finish(Estimate.of(state), problem)
        else:  # FFT libraries refuse an empty batch, and there is nothing to do for one.
            iterates = [state.x] * len(self.steps)
            estimate = Estimate.of(state)
        status = torch.where(is_finite(estimate, self._own_axes), int(Status.MAX_ITER), int(Status.DIVERGED))
        history = torch.stack(iterates, -self.axes - 1) if self.history else None
        return Outcome(estimate, torch.full_like(status, len(self.steps)), status, history)

    def _run_until_settled(self, start: State, whole: Problem) -> Outcome:
        """Each problem leaves the batch at the iteration where it stops, and costs nothing after that."""
        state, problem = start, whole
        axes = self._own_axes
        ledger = Ledger(start, self.history)
        tol = whole.floor.new_full((), self.tol)
        for first in range(0, len(self.steps), self.check_every):
            if first - self.check_every < _PATIENCE <= first:
                tol = tol.maximum(5 * _rounding(state, problem))
            states, going = self.advance(self.steps[first : first + self.check_every], state, problem, tol, axes)
            # The one sync. The states since the last are all here, so spacing the syncs changes no result.
            flags = [going[0].tolist()] if len(going) == 1 else torch.stack(going).tolist()
            for state, goes in zip(states, flags, strict=True):
                ledger.record(state, goes)
            if not ledger.running:
                break
            count = len(state.x)
            if len(ledger.running) < count:
                state, problem = take((state, problem), count, self.axes, ledger.renumber(), state.x.device)
        all_stopped = not ledger.running
        outcome = rescue(ledger.close(state), self.steps, start, whole, all_stopped)
        return outcome._replace(estimate=self.finish(outcome.estimate, whole))


def _repeat_last(history: Tensor | None, length: int) -> Tensor | None:
    if history is None:
        return None
    return history[:, torch.arange(length, device=history.device).clamp(max=history.shape[1] - 1)]
