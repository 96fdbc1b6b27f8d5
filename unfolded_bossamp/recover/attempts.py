"""Following a plan: held-out rows choose among rival stages, and fallbacks take over where a solve has not settled."""

import copy
import dataclasses
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..priors import Prior
from ..solver import BOSSAMP, Result, Status
from ..solver.batches import map_leaves
from ..utilities.tensors import abs2
from .answer import noise_of, per_problem
from .diagnosis import Plan
from .evidence import Evidence, evidence_from_misfit, held_out_evidence
from .problem import InverseProblem
from .settings import SolverSettings
from .splitting import LEAST_ROWS, split_rows

_HEAVY_DAMPING = 0.7
_TRIAL_ITERATIONS = 60
_LOOSER = 3
_CLEAR_LEAD = 1.5  # In standard deviations of the held-out error, for a rival to beat an earlier one.


class Attempt(NamedTuple):
    settings: SolverSettings
    solver: BOSSAMP


class Assignment(NamedTuple):
    """Which attempt solves which problem."""

    attempts: tuple[Attempt, ...]
    choice: Tensor | None  # For each problem of the flattened batch. None if the first attempt solves them all.

    @property
    def main(self) -> Attempt:
        """The one that solves the most."""
        return self.attempts[0 if self.choice is None else int(self.choice.cpu().mode().values)]

    def solve(self, problem: InverseProblem) -> Result:
        if self.choice is None:
            return problem.solved_by(self.attempts[0].solver)
        result = None
        for index in self.choice.cpu().unique().tolist():
            problems = (self.choice == index).nonzero().flatten()
            part = _solve_some(self.attempts[index].solver, problem, problems)
            result = _merged(result, part, problems, problem)
        return dataclasses.replace(result, linear=self.main.solver.linear)  # type: ignore[type-var, return-value]

    def moving(self, problems: Tensor, attempt: Attempt, count: int) -> "Assignment":
        """With those of the `count` problems handed to a new attempt."""
        choice = problems.new_zeros(count) if self.choice is None else self.choice
        return Assignment((*self.attempts, attempt), choice.index_fill(0, problems, len(self.attempts)))


class Solved(NamedTuple):
    result: Result
    assignment: Assignment
    notes: tuple[str, ...]


def follow(plan: Plan, settings: SolverSettings, problem: InverseProblem, stage: Any = None) -> Solved:
    """`stage` is the plan's only one, if the user gave it as an object."""
    rivals = tuple(_attempt(settings.with_stage(stage or name), problem) for name in plan.rivals)
    assignment = _choose(rivals, problem)
    result = assignment.solve(problem)
    notes = [f"Solved with {result.linear.upper()}, as {plan.reason}."]
    if assignment.choice is not None:
        wins = [int((assignment.choice == index).sum()) for index in range(len(rivals))]
        counts = [f"{name.upper()} for {count}" for name, count in zip(plan.rivals, wins, strict=True)]
        notes.append(f"Held-out measurements chose {' and '.join(counts)} of the problems.")

    for name, damping in _fallbacks(plan):
        problems = _are_unsettled(result, problem).flatten().nonzero().flatten()
        if not len(problems):
            break
        attempt = _attempt(settings.with_stage(stage or name, damping), problem)
        retried = _solve_some(attempt.solver, problem, problems)
        is_better = _is_better(retried, _some(result, problem, problems), problem.pick(problem, problems))
        count = result.status.numel()
        notes.append(
            f"{len(problems)} of {count} problems did not settle; {name.upper()} with damping "
            f"{attempt.settings.damping:.1g} replaced {int(is_better.sum())} of them."
        )
        if is_better.any():
            better = _some(retried, problem.pick(problem, problems), is_better.nonzero().flatten())
            result = _merged(result, better, problems[is_better], problem)
            assignment = assignment.moving(problems[is_better], attempt, count)
    return Solved(result, assignment, tuple(notes))


def shortened(solver: BOSSAMP, iterations: int) -> BOSSAMP:
    """For a trial or a check, which needs no last digits."""
    short = copy.copy(solver)
    short.max_iter = min(solver.max_iter, iterations)
    short.tol = _LOOSER * solver.tol
    return short


def _attempt(settings: SolverSettings, problem: InverseProblem) -> Attempt:
    return Attempt(settings, settings.solver_for(problem))


def _fallbacks(plan: Plan) -> list[tuple[str, float | None]]:
    """Each with its damping. Heavier damping is a fallback too, for VAMP and for a stage that has no other."""
    fallbacks: list[tuple[str, float | None]] = []
    for name in plan.stages[len(plan.rivals) - 1 :]:
        if name in plan.fallbacks:
            fallbacks.append((name, None))
        if name == "vamp" or (name in ("amp", "ep") and len(plan.stages) == 1):
            fallbacks.append((name, _HEAVY_DAMPING))
    return fallbacks


def _choose(rivals: tuple[Attempt, ...], problem: InverseProblem) -> Assignment:
    if len(rivals) == 1 or problem.operator.shape[0] < LEAST_ROWS or not problem.y.numel():
        return Assignment(rivals, None)
    scores = []
    for index, evidence in enumerate(_evidence_of_each(rivals, problem)):
        total = evidence.total(problem.own_axes)
        handicap = (1 + total.scatter) ** (_CLEAR_LEAD * index)
        scores.append((total.error * handicap).nan_to_num(torch.inf).flatten())
    return Assignment(rivals, torch.stack(scores).argmin(0))


def _evidence_of_each(rivals: tuple[Attempt, ...], problem: InverseProblem) -> list[Evidence]:
    if problem.is_tall and problem.likelihood is None:
        return [evidence_from_misfit(problem, problem.solved_by(rival.solver)) for rival in rivals]
    split = split_rows(problem, seed=2)  # Not the rows of the checks, which a choice made on them would flatter.
    return [
        held_out_evidence(split, split.kept.solved_by(shortened(rival.solver, _TRIAL_ITERATIONS))) for rival in rivals
    ]


def _misfit(result: Result, problem: InverseProblem) -> Tensor:
    return abs2(problem.y - problem.operator(result.x)).nansum(problem.own_axes)


def _are_unsettled(result: Result, problem: InverseProblem) -> Tensor:
    """At a fixed point the misfit is below the noise. Near one, a problem has settled and only its tuning creeps."""
    has_diverged = result.status == Status.DIVERGED
    ran_out = result.status == Status.MAX_ITER
    if problem.likelihood is not None or not ran_out.any():  # An instrument's readings are no measure of the misfit.
        return has_diverged
    noise = noise_of(result)
    allowed = 1e-6 * abs2(problem.y) + (0 if noise is None else 2 * noise)
    return has_diverged | (ran_out & (_misfit(result, problem) > allowed.sum(problem.own_axes)))


def _is_better(new: Result, old: Result, problem: InverseProblem) -> Tensor:
    if problem.likelihood is not None:
        return new.status != Status.DIVERGED
    return ~_are_unsettled(new, problem) | (_misfit(new, problem) < _misfit(old, problem))


def _solve_some(solver: BOSSAMP, problem: InverseProblem, problems: Tensor) -> Result:
    """A prior with a value for each problem of the batch fits only the whole of it."""
    if isinstance(solver.prior, Prior) and solver.prior.per_problem_names(problem.axes):
        return _some(problem.solved_by(solver), problem, problems)
    return problem.pick(problem, problems).solved_by(solver)


def _some(result: Result, problem: InverseProblem, problems: Tensor) -> Result:
    fields, prior = problem.pick((per_problem(result), result.prior), problems)
    return Result(**fields, prior=prior, linear=result.linear)


def _merged(whole: Result | None, part: Result, problems: Tensor, problem: InverseProblem) -> Result:
    """`whole`, or an empty result, with `part` in the place of those problems."""
    batch = problem.batch

    def put(few: Tensor, full: Tensor | None = None) -> Tensor:
        if full is None:
            full = few.new_zeros((*batch, *few.shape[1:]))
        return full.reshape(-1, *few.shape[1:]).index_copy(0, problems, few).reshape(full.shape)

    if whole is None:
        return Result(**map_leaves(put, per_problem(part)), prior=map_leaves(put, part.prior), linear=part.linear)
    has_same_prior = whole.prior.keys() == part.prior.keys()
    prior = map_leaves(put, part.prior, whole.prior) if has_same_prior else {}
    return Result(**map_leaves(put, per_problem(part), per_problem(whole)), prior=prior, linear=part.linear)
