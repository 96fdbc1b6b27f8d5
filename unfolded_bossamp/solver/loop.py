"""The loop over layers: one for the classical solver, the unfolded one, and any method with the same state.

At fixed depth it is a plain loop. With a tolerance, a rule says which problems go on, a ledger retires the others, and
those that diverged get their best iterate.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..messages import Problem, State, Step
from ..operators import Operator
from ..utilities.tensors import abs2, fixed_signs, norm
from .batches import choose, concatenate, map_leaves, put, select, take
from .result import Result, Status

# How many unknowns are worked at once. On a CPU a chunk should stay in the cache; elsewhere, fill the device.
_CPU_CHUNK = 2**19
_DEVICE_CHUNK = 2**25

# From so many products of an entry of x and one of y on, temporaries are large enough to be handed back when freed.
_LARGE = 2**17

# From this iteration on, a tolerance that the operator's rounding puts out of reach is raised.
_PATIENCE = 24

# What is negligible, as a root mean square over the support: a step in standard deviations, and one in probability.
NEGLIGIBLE_STEP = 0.05
NEGLIGIBLE_SHIFT = 1e-4

#: Which problems go on after a step from the old state to the new. A NaN fails every comparison, and so stops.
Rule = Callable[[State, State, Problem, Tensor, tuple[int, ...]], Tensor]


def by_step(old: State, new: State, problem: Problem, tol: Tensor, axes: tuple[int, ...]) -> Tensor:
    """The paper's rule: while `x` moves by more than `tol` of its size."""
    return _moves_much(new.x - old.x, old, new, tol, axes)


def by_error(old: State, new: State, problem: Problem, tol: Tensor, axes: tuple[int, ...]) -> Tensor:
    """Likewise, but not to polish digits far below each entry's own error.

    A step that is small beside the error may also be one of many, on a plateau or while the tuning creeps towards a
    better prior. But then the support moves too.
    """
    change = new.x - old.x
    support = new.support_probability
    shift = support - old.support_probability
    movement = abs2(change).div_(new.variance)
    movement.addcmul_(shift, shift, value=(NEGLIGIBLE_STEP / NEGLIGIBLE_SHIFT) ** 2)
    gains = movement.nansum(axes) > NEGLIGIBLE_STEP**2 * support.sum(axes)
    if new.unsettled is not None:
        gains = gains | new.unsettled.any(axes)
    return gains & _moves_much(change, old, new, tol, axes)


def _moves_much(change: Tensor, old: State, new: State, tol: Tensor, axes: tuple[int, ...]) -> Tensor:
    step = norm(change, axes)
    going = step > tol * norm(old.x, axes)
    if new.unsettled is None:
        return going
    return going | (new.unsettled.any(axes) & (step > 0))


RULES: dict[str, Rule] = {"step": by_step, "error": by_error}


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
def keep_freed_memory() -> None:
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
    steps: Sequence[Step], state: State, problem: Problem, tol: Tensor, axes: tuple[int, ...], rule: Rule
) -> tuple[list[State], list[Tensor]]:
    """The state after each step, and which problems go on after it."""
    states = []
    flags = []
    for step in steps:
        old = state
        state = step(old, problem)
        states.append(state)
        flags.append(rule(old, state, problem, tol, axes))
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
    rule: Rule = by_step
    history: bool = False
    check_every: int = 1
    advance: Callable[..., tuple[list[State], list[Tensor]]] = advance
    finish: Callable[[State, Problem], State] = lambda estimate, problem: estimate

    def run(self, state: State, problem: Problem, chunk: int) -> Result:
        """Solve the batch, at most `chunk` problems at a time."""
        result = self._run_in_chunks(state, problem, chunk)
        if result.history is None:
            return result
        return replace(result, history=result.history.movedim(result.status.ndim, 0))

    def rescued(self, result: Result, start: State, problem: Problem) -> Result:
        """A problem diverged if it is not finite, or ran out of iterations explaining `y` worse than zero does.

        Those are run a second time to find their iterate of least misfit, so problems that behave pay nothing for that.
        """
        axes = self._own_axes
        is_worse_than_zero = _misfit(result.x, problem, axes) > abs2(problem.y).sum(axes)
        has_diverged = ~_is_finite(result, axes) | (is_worse_than_zero & (result.status == Status.MAX_ITER))
        rows = has_diverged.flatten().nonzero().flatten()
        if not len(rows):
            return result

        iterations = result.iterations.flatten()[rows]
        state, problem = select((start, problem), has_diverged.shape, self.axes, rows)
        best = state.estimate()
        least = _misfit(state.x, problem, axes)
        for step in self.steps[: int(iterations.max())]:
            state = step(state, problem)
            missed = _misfit(state.x, problem, axes)
            is_better = (missed < least) & _is_finite(state, axes)
            # The first state may lack parameters that tuning adds.
            best = choose(is_better, state.estimate(), best._replace(prior=state.prior | best.prior))
            least = torch.where(is_better, missed, least)
        few = result_of(self.finish(best, problem), iterations, torch.full_like(iterations, Status.DIVERGED))
        return replace(put(replace(result, history=None), few, has_diverged.shape, rows), history=result.history)

    @property
    def _own_axes(self) -> tuple[int, ...]:
        return tuple(range(-self.axes, 0))

    def _run_in_chunks(self, state: State, problem: Problem, chunk: int) -> Result:
        """Here a history still has the batch's axes first, as every other tensor has."""
        batch = state.x.shape[: -self.axes]
        if self.tol == 0 and torch.compiler.is_compiling():
            return self._run_fixed(state, problem)
        if state.x.numel() * problem.y.shape[-1] >= _LARGE and state.x.is_cpu:
            keep_freed_memory()
        count = math.prod(batch)
        if count == 0 or (self.tol == 0 and count <= chunk):
            return self._run_fixed(state, problem)

        run = self._run_until_settled if self.tol else self._run_fixed
        chunks = [None] if count <= chunk else torch.arange(count, device=state.x.device).split(chunk)
        parts = [run(*select((state, problem), batch, self.axes, rows)) for rows in chunks]
        if self.history:
            longest = max(part.history.shape[1] for part in parts if part.history is not None)
            parts = [replace(part, history=_repeat_last(part.history, longest)) for part in parts]
        return map_leaves(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), concatenate(parts))

    def _run_fixed(self, state: State, problem: Problem) -> Result:
        """No branch on data and no host sync, so this traces, compiles and maps."""
        if torch.compiler.is_compiling() or state.x.numel() > 0:
            state, iterates = run_steps(self.steps, state, problem, self.history)
            state = self.finish(state.estimate(), problem)
        else:  # FFT libraries refuse an empty batch, and there is nothing to do for one.
            iterates = [state.x] * len(self.steps)
        status = torch.where(_is_finite(state, self._own_axes), int(Status.MAX_ITER), int(Status.DIVERGED))
        history = torch.stack(iterates, -self.axes - 1) if self.history else None
        return result_of(state, torch.full_like(status, len(self.steps)), status, history)

    def _run_until_settled(self, start: State, whole: Problem) -> Result:
        """Each problem leaves the batch at the iteration where it stops, and costs nothing after that."""
        state, problem = start, whole
        axes = self._own_axes
        ledger = _Ledger(start, self.history)
        tol = whole.floor.new_full((), self.tol)
        for first in range(0, len(self.steps), self.check_every):
            if first - self.check_every < _PATIENCE <= first:
                tol = tol.maximum(5 * _rounding(state, problem))
            steps = self.steps[first : first + self.check_every]
            states, going = self.advance(steps, state, problem, tol, axes, self.rule)
            # The one sync. The states since the last are all here, so spacing the syncs changes no result.
            flags = [going[0].tolist()] if len(going) == 1 else torch.stack(going).tolist()
            for state, goes in zip(states, flags, strict=True):
                ledger.record(state, goes)
            if not ledger.running:
                break
            count = len(state.x)
            if len(ledger.running) < count:
                state, problem = take((state, problem), count, self.axes, ledger.renumber(), state.x.device)

        have_all_stopped = not ledger.running
        last = ledger.close(state)
        result = ledger.result(self.finish(last, whole))
        if have_all_stopped and _is_finite(last, axes).all():
            return result
        return self.rescued(result, start, whole)


def result_of(state: State, iterations: Tensor, status: Tensor, history: Tensor | None = None) -> Result:
    return Result(
        x=state.x,
        variance=state.variance,
        support_probability=state.support_probability,
        iterations=iterations,
        status=status,
        noise_variance=None if state.noise_variance is None else state.noise_variance.squeeze(-1),
        history=history,
        prior=state.prior,
        symbol_probability=state.symbol_probability,
    )


class _Ledger:
    """Which problems of a flat batch still run, and what the others ended with. It lives on the host."""

    def __init__(self, start: State, history: bool) -> None:
        count = len(start.x)
        self.axes = start.x.ndim - 1
        self.device = start.x.device
        self.running = dict(enumerate(range(count)))  # From a row of the current states to its problem.
        self.iteration = 0
        self.iterations = [0] * count
        self.status = [Status.MAX_ITER] * count
        self.ended: list[State] = []
        self.order: list[int] = []
        self.iterates = [start.x] if history else None

    def record(self, state: State, going: list[bool]) -> None:
        """Take note of one iteration."""
        self.iteration += 1
        if self.iterates is not None and self.running:
            problems = torch.tensor(list(self.running.values()), device=self.device)
            self.iterates.append(self.iterates[-1].index_copy(0, problems, state.x[list(self.running)]))
        if not all(going):
            self._end(state, [row for row in self.running if not going[row]], Status.CONVERGED)

    def renumber(self) -> list[int]:
        """The rows that go on. From now on the states hold only those."""
        rows = list(self.running)
        self.running = dict(enumerate(self.running.values()))
        return rows

    def close(self, state: State) -> State:
        """What each problem ended with, in the order of the batch."""
        self._end(state, list(self.running), Status.MAX_ITER)
        count = len(self.order)
        in_batch_order = sorted(range(count), key=self.order.__getitem__)
        return take(concatenate(self.ended), count, self.axes, in_batch_order, self.device)

    def result(self, last: State) -> Result:
        iterations = torch.tensor(self.iterations, device=self.device)
        status = torch.tensor(self.status, device=self.device)
        history = None if self.iterates is None else torch.stack(self.iterates[1:], 1)
        return result_of(last, iterations, status, history)

    def _end(self, state: State, rows: list[int], status: Status) -> None:
        if rows:
            self.ended.append(take(state.estimate(), len(state.x), self.axes, rows, self.device))
        for problem in map(self.running.pop, rows):
            self.order.append(problem)
            self.iterations[problem] = self.iteration
            self.status[problem] = status


def _is_finite(estimate: State | Result, axes: tuple[int, ...]) -> Tensor:
    return (norm(estimate.x.detach(), axes) + estimate.variance.detach().sum(axes)).isfinite()


def _misfit(x: Tensor, problem: Problem, axes: tuple[int, ...]) -> Tensor:
    return abs2(problem.y - problem.operator(x.detach()) if x.numel() else problem.y).sum(axes)


def _repeat_last(history: Tensor | None, length: int) -> Tensor | None:
    if history is None:
        return None
    return history[:, torch.arange(length, device=history.device).clamp(max=history.shape[1] - 1)]
