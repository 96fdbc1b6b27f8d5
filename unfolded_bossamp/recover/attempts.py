"""Trying one stage after another on the problems that the last one failed, and keeping the best of each."""

import copy
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._tensors import abs2
from ..priors import Prior
from ..solver import BOSSAMP, Result, Status
from ..solver.batches import map_leaves, select
from .diagnosis import Plan
from .request import Data, Evidence, Found, Verdict, own_axes, per_problem
from .solvers import DAMPING, solver_for
from .unseen import Split, in_sample, needs_split
from .verdict import Doubt, judge

_HEAVY_DAMPING = 0.7
_CHECK_TOLERANCE = 3  # A check needs no last digits.
_HELD_OUT = (0.1, 0.04)
_SMALL = 2**14  # Entries of a matrix.


class _Attempt(NamedTuple):
    fields: dict[str, Any]  # Those of a Result that each problem has for itself.
    evidence: Evidence
    verdict: Verdict


def solve_by_plan(plan: Plan, settings: dict[str, Any], data: Data, first: BOSSAMP | None = None) -> Found:
    """`settings` are the solver's other arguments. `first` is the solver of the plan's first stage, if it is made."""
    stages: list[tuple[str, float | None]] = [(stage, None) for stage in plan.stages]
    if plan.stages[-1] in DAMPING and (len(plan.stages) == 1 or plan.stages[-1] == "vamp"):
        stages.append((plan.stages[-1], _HEAVY_DAMPING))
    solver = first or solver_for(data, settings, plan.stages[0])
    axes = len(own_axes(solver))
    batch, notes = data.y.shape[:-axes], [f"Solved with {solver.linear.upper()}, as {plan.reason}."]
    best, prior = attempt(solver, data)
    answered, last = solver.linear, solver.linear
    for linear, damping in stages[1:]:
        # Stages with one model share their fixed points, so only another model can mend an answer that has settled.
        doubted = best.verdict.doubt != Doubt.NONE
        retry = doubted if "sbl" in (linear, last) or not doubted.any() else doubted & _unsettled(best, data, axes)
        if solver.likelihood:  # Its readings are no measure of the misfit.
            retry = best.verdict.doubt == Doubt.DIVERGED
        if not len(rows := retry.flatten().nonzero().flatten()):
            break
        other = solver_for(data, settings, linear, damping)
        if _fits_only_whole(solver):
            again, again_prior = select(attempt(other, data), batch, axes, rows)
        else:
            again, again_prior = attempt(other, select(data, batch, axes, rows))
        old = select(best.verdict, batch, axes, rows)
        better = (again.verdict.doubt == Doubt.NONE) | (old.doubt == Doubt.DIVERGED) | (again.verdict.error < old.error)
        better &= (again.verdict.doubt != Doubt.DIVERGED) | (again.verdict.error < old.error)
        best, last = _merge(best, again, rows[better], better, len(batch)), linear
        if better.any():
            answered, solver = linear, other if 2 * better.sum() > doubted.numel() else solver
            same = prior.keys() == again_prior.keys()
            prior = _merge(prior, again_prior, rows[better], better, len(batch)) if same else {}
        notes.append(
            f"{len(rows)} of {doubted.numel()} problems did not settle or pass the check; {linear.upper()} with "
            f"damping {float(other.first_layer.damping):.1g} replaced {int(better.sum())} of them."
        )
    return Found(
        Result(**best.fields, prior=prior, linear=answered), best.evidence, solver, notes, verdict=best.verdict
    )


def attempt(solver: BOSSAMP, data: Data) -> tuple[_Attempt, dict[str, Tensor]]:
    """A solve with its evidence and verdict, and the prior that it has tuned."""
    result, own = data.solved_by(solver), own_axes(solver)
    evidence, fields = in_sample(solver, data, result), per_problem(result)
    if needs_split(solver, data):
        quick, batch = copy.copy(solver), result.status.shape
        quick.tol = _CHECK_TOLERANCE * solver.tol
        sure = judge(result, evidence._replace(error=0 * evidence.error), data, own).doubt == Doubt.NONE
        # EP is too slow to check answers that doubt themselves. Near the fewest measurements that will do, a tenth
        # of them decides, so an answer that is sure of itself but fails gets a second check, which holds out fewer.
        due = sure if solver.linear == "ep" and math.prod(data.operator.shape) > _SMALL else torch.ones_like(sure)
        for seed, share in enumerate(_HELD_OUT):
            if not len(rows := due.flatten().nonzero().flatten()):
                break
            some, part = (data, fields) if _fits_only_whole(solver) else select((data, fields), batch, len(own), rows)
            split = Split(some, solver.likelihood, share, seed)
            found = split.evidence(split.kept.solved_by(quick), part["x"])
            passed = (judge(Result(**part), found, some, own).doubt == Doubt.NONE).flatten()
            if _fits_only_whole(solver):
                found, passed = select(found, batch, len(own), rows), passed[rows]
            use = passed | (seed == 0)
            evidence = _merge(evidence, found, rows[use], use, len(batch))
            due = (sure.flatten().index_fill(0, rows[passed], False) & due.flatten()).reshape(batch)
    return _Attempt(fields, evidence, judge(result, evidence, data, own)), result.prior


def _unsettled(attempt: _Attempt, data: Data, axes: int) -> Tensor:
    """At a fixed point the misfit is below the noise. Near one, a problem has settled and only its tuning creeps."""
    own, status = tuple(range(-axes, 0)), attempt.fields["status"]
    misfit = abs2(data.y - data.operator(attempt.fields["x"])).nansum(own)
    allowed = (2 * attempt.evidence.noise + 1e-6 * abs2(data.y)).nansum(own)
    return (status == Status.DIVERGED) | ((status == Status.MAX_ITER) & (misfit > allowed))


def _fits_only_whole(solver: BOSSAMP) -> bool:
    """Whether its prior has a value for each problem of the batch."""
    return isinstance(solver.prior, Prior) and bool(solver.prior.per_problem_names(len(own_axes(solver))))


def _merge(old: Any, new: Any, rows: Tensor, use: Tensor, batch_axes: int) -> Any:
    """`old` with its problems `rows` replaced by those of `new` to `use`."""

    def put(full: Tensor, few: Tensor) -> Tensor:
        return full.reshape(-1, *full.shape[batch_axes:]).index_copy(0, rows, few[use]).reshape(full.shape)

    return map_leaves(put, old, new)
