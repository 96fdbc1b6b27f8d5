"""What a run of layers leaves behind, and the record of it while problems stop one by one."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..messages import Estimate, State
from .batches import concatenate, take
from .result import Status


class Outcome(NamedTuple):
    estimate: Estimate
    iterations: Tensor
    status: Tensor
    history: Tensor | None  # (..., iterations, *problem axes)


class Ledger:
    """Which problems of a flat batch still run, and what the others ended with. It lives on the host."""

    def __init__(self, start: State, history: bool) -> None:
        count = len(start.x)
        self.axes = start.x.ndim - 1
        self.device = start.x.device
        self.running = dict(enumerate(range(count)))  # From a row of the current states to its problem.
        self.iteration = 0
        self.iterations = [0] * count
        self.status = [Status.MAX_ITER] * count
        self.ended: list[Estimate] = []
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

    def close(self, state: State) -> Outcome:
        self._end(state, list(self.running), Status.MAX_ITER)
        count = len(self.order)
        in_batch_order = sorted(range(count), key=self.order.__getitem__)
        return Outcome(
            take(concatenate(self.ended), count, self.axes, in_batch_order, self.device),
            torch.tensor(self.iterations, device=self.device),
            torch.tensor(self.status, device=self.device),
            None if self.iterates is None else torch.stack(self.iterates[1:], 1),
        )

    def _end(self, state: State, rows: list[int], status: Status) -> None:
        if rows:
            self.ended.append(take(Estimate.of(state), len(state.x), self.axes, rows, self.device))
        for problem in map(self.running.pop, rows):
            self.order.append(problem)
            self.iterations[problem] = self.iteration
            self.status[problem] = status
