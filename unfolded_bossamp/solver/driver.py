"""The loop over layers: one for the classical solver, the unfolded one, and any method with the same state."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._tensors import abs2
from ..operators import Operator
from .batches import T, choose, concatenate, map_leaves, select
from .result import Status
from .state import Problem, State

# glibc hands freed memory back to the system once there is more of it than twice the largest block it has seen
# freed. An iteration's temporaries would then be page-faulted in anew each time, at several times the cost of the
# arithmetic. Freeing one large, untouched block raises that bar.
torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")

# How many unknowns are worked at once. On a CPU a chunk should stay in the cache; elsewhere, fill the device.
_CPU_CHUNK, _DEVICE_CHUNK = 2**19, 2**25

Step = Callable[[State, Problem], State]


class Estimate(NamedTuple):
    """What outlives a state."""

    x: Tensor
    variance: Tensor
    support_probability: Tensor
    noise_variance: Tensor | None
    prior: dict[str, Tensor]

    @staticmethod
    def of(state: State) -> "Estimate":
        return Estimate(state.x, state.variance, state.support_probability, state.noise_variance, state.prior)


class Outcome(NamedTuple):
    estimate: Estimate
    iterations: Tensor
    status: Tensor
    history: Tensor | None  # (..., iterations, *problem axes)


def chunk_size(x: Tensor, operator: Operator, axes: int, workspace: int = 0) -> int:
    """How many problems to work at once, if each vector needs `workspace` numbers besides its state."""
    m, n = operator.shape
    size = n + workspace + (m * n // 4 if len(operator.batch_shape) >= axes else 0)
    budget = _CPU_CHUNK if x.device.type == "cpu" else _DEVICE_CHUNK
    return max(1, budget // max(1, size * math.prod(x.shape[-axes:-1])))


def advance(
    steps: Sequence[Step], state: State, problem: Problem, tol: Tensor, axes: tuple[int, ...]
) -> tuple[list[State], list[Tensor]]:
    """The state after each step, and which problems go on after it. A NaN fails the comparison, and so stops."""
    states, flags = [], []
    for step in steps:
        old, state = state.x, step(state, problem)
        change = torch.linalg.vector_norm(state.x - old, dim=axes)
        going = change > tol * torch.linalg.vector_norm(old, dim=axes)
        states.append(state)
        flags.append(going if state.sharpening is None else going | (state.sharpening.any(axes) & (change > 0)))
    return states, flags


@dataclass(frozen=True)
class Driver:
    """Runs `steps` on a batch whose problems each have `axes` trailing axes."""

    steps: Sequence[Step]
    tol: float
    axes: int = 1
    check_every: int = 1
    history: bool = False
    advance: Callable[..., tuple[list[State], list[Tensor]]] = advance

    def run(self, state: State, problem: Problem, chunk: int) -> Outcome:
        """Solve the batch, at most `chunk` problems at a time."""
        batch = state.x.shape[: -self.axes]
        if self.tol == 0 and (torch.compiler.is_compiling() or math.prod(batch) <= chunk):
            return self._run_fixed(state, problem)
        if math.prod(batch) == 0:
            return self._run_fixed(state, problem)
        run = self._run_until_settled if self.tol else self._run_fixed
        chunks = (
            [None] if math.prod(batch) <= chunk else torch.arange(math.prod(batch), device=state.x.device).split(chunk)
        )
        parts = [run(*(select(tree, batch, self.axes, rows) for tree in (state, problem))) for rows in chunks]
        if self.history:
            longest = max(part.history.shape[1] for part in parts if part.history is not None)
            parts = [part._replace(history=_repeat_last(part.history, longest)) for part in parts]
        return map_leaves(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), concatenate(parts))

    @property
    def _own_axes(self) -> tuple[int, ...]:
        return tuple(range(-self.axes, 0))

    def _run_fixed(self, state: State, problem: Problem) -> Outcome:
        """No branch on data and no host sync, so this traces, compiles and maps."""
        iterates = []
        for step in self.steps:
            # FFT libraries refuse an empty batch, and there is nothing to do for one.
            state = step(state, problem) if torch.compiler.is_compiling() or state.x.numel() else state
            if self.history:
                iterates.append(state.x)
        status = torch.where(self._is_finite(state), int(Status.MAX_ITER), int(Status.DIVERGED))
        history = torch.stack(iterates, -self.axes - 1) if self.history else None
        return Outcome(Estimate.of(state), torch.full_like(status, len(self.steps)), status, history)

    def _run_until_settled(self, start: State, whole: Problem) -> Outcome:
        """Each problem leaves the batch at the iteration where it stops, and costs nothing after that."""
        count, device = len(start.x), start.x.device
        state, problem, active = start, whole, list(range(count))
        tol, axes = whole.floor.new_full((), self.tol), self._own_axes
        finished: list[Estimate] = []
        order: list[int] = []
        iterations, status = [len(self.steps)] * count, [Status.MAX_ITER] * count
        iterates = [start.x]
        for first in range(0, len(self.steps), self.check_every):
            states, going = self.advance(self.steps[first : first + self.check_every], state, problem, tol, axes)
            # The one sync. The states since the last are all here, so spacing the syncs changes no result.
            flags = [going[0].tolist()] if len(going) == 1 else torch.stack(going).tolist()
            state, left = states[-1], list(range(len(active)))
            for at, (past, goes) in enumerate(zip(states, flags, strict=True), first + 1):
                if self.history:
                    rows = torch.tensor([active[row] for row in left], dtype=torch.long, device=device)
                    iterates.append(iterates[-1].index_copy(0, rows, past.x[left]))
                if all(goes) or not (done := [row for row in left if not goes[row]]):
                    continue
                left = [row for row in left if goes[row]]
                finished.append(self._take(Estimate.of(past), len(active), done, device))
                for row in done:
                    order.append(active[row])
                    iterations[active[row]], status[active[row]] = at, Status.CONVERGED
            if len(left) < len(active):
                if left:
                    state, problem = (self._take(tree, len(active), left, device) for tree in (state, problem))
                if not (active := [active[row] for row in left]):
                    break
        if active:
            finished.append(Estimate.of(state))
        order += active
        back = sorted(range(count), key=order.__getitem__)
        outcome = Outcome(
            self._take(concatenate(finished), count, back, device),
            torch.tensor(iterations, device=device),
            torch.tensor(status, device=device),
            torch.stack(iterates[1 : max(iterations) + 1], 1) if self.history else None,
        )
        return self._rescue(outcome, start, whole, any_unsettled=bool(active))

    def _take(self, tree: T, count: int, rows: list[int], device: torch.device) -> T:
        if rows == list(range(count)):
            return tree
        return select(tree, (count,), self.axes, torch.tensor(rows, device=device))

    def _rescue(self, outcome: Outcome, start: State, problem: Problem, any_unsettled: bool) -> Outcome:
        """Mark the problems that diverged, and give each its iterate of least misfit.

        They are run a second time to find it, so that problems that behave pay nothing for the search.
        """
        estimate = outcome.estimate
        if not any_unsettled and math.isfinite((estimate.x.detach().norm() + estimate.variance.detach().sum()).item()):
            return outcome
        diverged = ~self._is_finite(estimate)
        if any_unsettled:
            worse_than_zero = self._misfit(outcome.estimate.x, problem) > abs2(problem.y).sum(self._own_axes)
            diverged |= (outcome.status == Status.MAX_ITER) & worse_than_zero
        if not len(rows := diverged.nonzero().flatten()):
            return outcome
        state, problem = (select(tree, diverged.shape, self.axes, rows) for tree in (start, problem))
        best, least = Estimate.of(state), self._misfit(state.x, problem)
        for step in self.steps[: int(outcome.iterations[rows].max())]:
            state = step(state, problem)
            misfit = self._misfit(state.x, problem)
            better = (misfit < least) & self._is_finite(state)
            # The first state may lack parameters that tuning adds.
            best = choose(better, Estimate.of(state), best._replace(prior={**state.prior, **best.prior}))
            least = torch.where(better, misfit, least)
        estimate = map_leaves(lambda full, few: full.index_copy(0, rows, few), outcome.estimate, best)
        return outcome._replace(estimate=estimate, status=outcome.status.masked_fill(diverged, Status.DIVERGED))

    def _misfit(self, x: Tensor, problem: Problem) -> Tensor:
        return abs2(problem.y - problem.operator(x.detach())).sum(self._own_axes)

    def _is_finite(self, estimate: State | Estimate) -> Tensor:
        size = torch.linalg.vector_norm(estimate.x.detach(), dim=self._own_axes)
        return (size + estimate.variance.detach().sum(self._own_axes)).isfinite()


def _repeat_last(history: Tensor | None, length: int) -> Tensor | None:
    if history is None:
        return None
    return history[:, torch.arange(length, device=history.device).clamp(max=history.shape[1] - 1)]
