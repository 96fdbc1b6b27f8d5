"""Finding the problems that diverged, and giving each its iterate of least misfit."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..messages import Estimate, Problem, State, Step
from ..utilities.tensors import abs2
from .batches import choose, map_leaves, select
from .ledger import Outcome
from .result import Status


def rescue(outcome: Outcome, steps: Sequence[Step], start: State, problem: Problem, all_stopped: bool) -> Outcome:
    """A problem diverged if it is not finite, or ran out of iterations explaining `y` worse than zero does.

    Those are run a second time to find their best iterate, so problems that behave pay nothing for the search.
    """
    estimate = outcome.estimate
    axes = tuple(range(1 - start.x.ndim, 0))
    if all_stopped and math.isfinite((estimate.x.detach().norm() + estimate.variance.detach().sum()).item()):
        return outcome
    worse_than_zero = misfit(estimate.x, problem, axes) > abs2(problem.y).sum(axes)
    diverged = ~is_finite(estimate, axes) | (worse_than_zero & (outcome.status == Status.MAX_ITER))
    rows = diverged.nonzero().flatten()
    if not len(rows):
        return outcome

    state, problem = select((start, problem), diverged.shape, len(axes), rows)
    best = Estimate.of(state)
    least = misfit(state.x, problem, axes)
    for step in steps[: int(outcome.iterations[rows].max())]:
        state = step(state, problem)
        current = Estimate.of(state)
        missed = misfit(state.x, problem, axes)
        better = (missed < least) & is_finite(current, axes)
        # The first state may lack parameters that tuning adds.
        best = choose(better, current, best._replace(prior=current.prior | best.prior))
        least = torch.where(better, missed, least)
    estimate = map_leaves(lambda full, few: full.index_copy(0, rows, few), estimate, best)
    return outcome._replace(estimate=estimate, status=outcome.status.masked_fill(diverged, Status.DIVERGED))


def is_finite(estimate: Estimate, axes: tuple[int, ...]) -> Tensor:
    return (torch.linalg.vector_norm(estimate.x.detach(), dim=axes) + estimate.variance.detach().sum(axes)).isfinite()


def misfit(x: Tensor, problem: Problem, axes: tuple[int, ...]) -> Tensor:
    return abs2(problem.y - problem.operator(x.detach()) if x.numel() else problem.y).sum(axes)
