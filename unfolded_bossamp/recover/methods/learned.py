"""`prior="learn"`: a context is learned from the measurements alone, and competes with the other priors."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ...denoisers import Context
from ...denoisers.context import usual_depth
from ...operators import DCTBasis, WaveletBasis
from ...operators.base import is_one_for_all_blocks
from ...operators.bases import Basis
from ...solver import Result
from ...solver.frame import are_correlated, end_to_end, principal_axes
from ...stages.base import present
from ...utilities.tensors import real_type
from .. import moves
from ..answer import Answer, noise_of
from ..evidence import Evidence, held_out_evidence
from ..online import OnlineLearning
from ..options import Options, warn_of_unused
from ..precision import in_single_precision
from ..problem import InverseProblem, has_complex_signal
from ..progress import progress_bar
from ..settings import SolverSettings, noise_settings
from ..splitting import Split, split_rows
from . import sparse, spectrum
from .base import Method, as_finished

_MOST_ENTRIES = 2**19  # The network would not get round to more.
_HELD_OUT = 0.06

# A rival is slow where it fails, so it solves only some of the problems, and not to the end.
_RIVAL_ENTRIES = 2**13
_RIVAL_ITERATIONS = 40
_LEAST_SIDE_FOR_A_BASIS = 16
_CLEAR_LEAD = 3  # In standard errors.
_WORST_ERROR = 2.0  # Over the power of the held-out rows. No one failure counts for more.

# An iteration on a small problem is cheap, so it gets more of them; but fewer steps in each, which would only overfit.
_ENTRY_BUDGET = 2**21
_LEAST_ITERATIONS = 27
_MOST_ITERATIONS = 44
_ENTRIES_A_STEP = 700
_LEAST_STEPS = 10
_MOST_STEPS = 45
_BASE_RATE = 0.56  # The learning rate, times the number of features.
_LEAST_FEATURES = 40
_BATCH = 512  # Entries in a step of training.
_MANY_ENTRIES = 2**17  # From which the batch is twice as large.
_ENTRIES_THAT_TAKE_LONG = 2**15  # From which progress is shown.

_TRIAL_ITERATIONS = 12
_HOPELESS = -10.0  # In decibels behind the best rival after the trial, at which learning is given up.
_REFRESHING_STEPS = 240
_DAMPING = 0.2
_SOLVER_ITERATIONS = 30


class _Rival(NamedTuple):
    name: str
    options: Options  # Of the sparse method.


class _Contest(NamedTuple):
    """The best rival, and how it predicts the held-out rows of some problems."""

    split: Split
    problems: Tensor
    rival: _Rival
    evidence: Evidence
    make_solver: Callable[..., nn.Module]

    def lead_of(self, evidence: Evidence) -> float:
        """In decibels over the rival, less what chance could give."""
        tiny = torch.finfo(evidence.error.dtype).tiny
        ratio = (self._relative_error(self.evidence) + tiny) / (self._relative_error(evidence) + tiny)
        chance = _CLEAR_LEAD / math.sqrt(evidence.rows.sum())
        return 10 / math.log(10) * (float(ratio.log()) - chance)

    def evidence_of(self, result: Result) -> Evidence:
        """For an answer to the kept rows of all problems."""
        return self.split.whole.pick(held_out_evidence(self.split, result), self.problems)

    def _relative_error(self, evidence: Evidence) -> Tensor:
        """A mean and not of logarithms, or a few exact answers would make up for many failures."""
        total = evidence.total(self.split.whole.own_axes)
        relative = (total.error / total.power).masked_fill(total.power == 0, 0.0)
        return relative.nan_to_num(_WORST_ERROR).clamp(max=_WORST_ERROR).mean()


class _Learned(NamedTuple):
    settings: SolverSettings
    evidence: Evidence


def uses(options: Options) -> set[str]:
    return {"prior", "groups", "joint", "basis", "linear", "max_iter", "tol", "real", "progress"}


def solve(problem: InverseProblem, options: Options) -> Answer:
    if options.stage_name not in (None, "vamp"):
        raise ValueError(f"prior=\"learn\" works with linear='vamp', not {options.stage_name!r}.")
    single = in_single_precision(problem)
    sample = _sample(single)
    contest = _best_rival(split_rows(sample, _HELD_OUT), options)
    learned = _learn(contest, options, joint=problem.axes == 2)
    if learned is None and problem.axes == 2:  # Blocks that are nearly equal show each other their own noise.
        learned = _learn(contest, options, joint=False)

    so_far = contest
    if learned is not None:
        so_far = contest._replace(evidence=learned.evidence, make_solver=learned.settings.build)
    stationary = Options(prior="spectrum", joint=options.joint, real=options.real)
    if options.basis is None and _spectrum_leads(so_far, stationary):
        answer = _with_runner_up(spectrum.solve(problem, stationary), so_far.make_solver)
        return _after_losing_to("the spectrum prior", answer)
    if learned is None:
        return _after_losing_to(contest.rival.name, sparse.solve(problem, contest.rival.options))
    warn_of_unused(options, uses(options) - {"groups"}, "the prior that was learned", stacklevel=4)
    note = f"Solved with VAMP and a prior learned from {_source(sample, single)}."
    return _answer(single, learned.settings, f"{note} It beats {contest.rival.name} on held-out measurements.")


METHOD = Method('prior="learn"', uses, solve)


def _after_losing_to(name: str, answer: Answer) -> Answer:
    note = f"A prior was learned from y, but did not beat {name} on held-out measurements."
    return answer._replace(notes=(note, *answer.notes))


def _rivals(problem: InverseProblem, options: Options) -> list[_Rival]:
    """Simplest first. A later one must lead clearly."""
    tuned = dataclasses.replace(options, prior=None)
    rivals = [_Rival("the tuned mixture", tuned)]
    grid = problem.grid or (problem.operator.shape[1],)
    if options.basis is not None or max(grid) < _LEAST_SIDE_FOR_A_BASIS:
        return rivals
    bases: dict[str, Basis] = {"a DCT": DCTBasis(grid), "a db4 wavelet basis": WaveletBasis("db4", grid)}
    for name, basis in bases.items():
        in_basis = dataclasses.replace(tuned, groups=None, basis=basis.to(problem.y.device))
        rivals.append(_Rival(f"the tuned mixture in {name}", in_basis))
    return rivals


def _best_rival(split: Split, options: Options) -> _Contest:
    problems = _evenly_spaced(split.whole, _RIVAL_ENTRIES)
    some = split.pick(problems)
    best = None
    for rival in _rivals(split.whole, options):
        iterations = min(rival.options.max_iter, _RIVAL_ITERATIONS)
        try:
            answer = sparse.solve(some.kept, dataclasses.replace(rival.options, max_iter=iterations))
        except ValueError:  # The problem is too large for it.
            if best is None:
                raise
            continue
        evidence = held_out_evidence(some, answer.result)
        if best is None or best.lead_of(evidence) > 0:
            best = _Contest(split, problems, rival, evidence, answer.make_solver)
    return present(best)


def _spectrum_leads(contest: _Contest, options: Options) -> bool:
    some = contest.split.pick(contest.problems)
    if max(some.whole.grid or some.whole.operator.shape[1:]) < _LEAST_SIDE_FOR_A_BASIS:
        return False
    try:
        answer = spectrum.solve(some.kept, options)
    except ValueError:  # The problem is too large for it, or has too many axes.
        return False
    return contest.lead_of(held_out_evidence(some, answer.result)) > 0


def _with_runner_up(answer: Answer, make_runner_up: Callable[..., nn.Module]) -> Answer:
    """Programs unfold the solver of this method, which the spectrum prior's cannot be."""

    def make_solver(**posed: Any) -> nn.Module:
        solver: Any = answer.make_solver(**posed)
        solver.keep_runner_up(make_runner_up(**posed))
        return solver

    return answer._replace(make_solver=make_solver)


def _learn(contest: _Contest, options: Options, joint: bool) -> _Learned | None:
    """On the rows that are kept. Unless `joint`, each block is a signal of its own. None if the rival wins."""
    problem = contest.split.kept._replace(axes=2 if joint else 1)
    settings = _untrained(problem, options)
    solver = settings.solver_for(problem)
    context = solver.prior
    entries = problem.y[..., 0].numel() * math.prod(context.shape)
    steps = min(_MOST_STEPS, max(_LEAST_STEPS, entries // _ENTRIES_A_STEP))
    batch = 2 * _BATCH if entries > _MANY_ENTRIES else _BATCH
    learning = OnlineLearning(solver, problem, steps, batch=batch)
    rates = _rates(entries, context.predictor.layout.features)

    with progress_bar("Learning a prior", len(rates), options.progress, entries > _ENTRIES_THAT_TAKE_LONG) as tick:
        result = learning.run(rates[:_TRIAL_ITERATIONS], tick)
        if contest.lead_of(contest.evidence_of(result)) <= _HOPELESS:
            return None
        result = learning.run(rates[_TRIAL_ITERATIONS:], tick)
    evidence = contest.evidence_of(result)
    if contest.lead_of(evidence) <= 0:
        return None

    # By now the context has forgotten the strong noise that a new solve starts from.
    context.train_on(learning.state.x.nan_to_num(0.0, 0.0, 0.0), _REFRESHING_STEPS, batch=_BATCH)
    noise = present(noise_of(result))
    noise = noise.reshape(-1, *noise.shape[-problem.axes : -1]).mean(0)
    return _Learned(dataclasses.replace(settings, prior=context, noise_variance=noise, tune=()), evidence)


def _rates(entries: int, features: int) -> list[float]:
    """One for each iteration: level at first, and then falling."""
    iterations = min(_MOST_ITERATIONS, max(_LEAST_ITERATIONS, _ENTRY_BUDGET // entries))
    rate = _BASE_RATE / max(_LEAST_FEATURES, features)
    return [rate * min(1, 1.6 - 1.55 * step / iterations) for step in range(iterations)]


def _untrained(problem: InverseProblem, options: Options) -> SolverSettings:
    operator, y = problem.operator, problem.y
    grid = problem.grid or (operator.shape[1],)
    if options.basis is not None and not isinstance(options.basis, Basis):
        grid = (options.basis.shape[1],)
    blocks = y.shape[-2] if problem.axes == 2 else 1
    is_complex = has_complex_signal(operator, y, options.real)
    settings = SolverSettings(
        Context(grid, blocks, is_complex=is_complex, depth=usual_depth(grid)).to(real_type(y.dtype)),
        linear=options.linear or "vamp",
        damping=_DAMPING,
        max_iter=min(_SOLVER_ITERATIONS, options.max_iter),
        tol=options.tol if options.is_given("tol") else 0.0,
        basis=options.basis,
        real=options.real,
        decorrelate=_common_axes(problem) if blocks > 1 else False,
    )
    return noise_settings(settings, problem)


def _common_axes(problem: InverseProblem) -> Any:
    """One rotation for all problems, so that what one block says of another stays the same; or False."""
    if problem.likelihood is not None or not is_one_for_all_blocks(problem.operator):
        return False
    pooled = end_to_end(problem.y)
    if are_correlated(pooled) and not sparse.are_unlike(pooled):
        return principal_axes(pooled)
    return False


def _answer(problem: InverseProblem, settings: SolverSettings, note: str) -> Answer:
    solver = settings.solver_for(problem)

    def again(other: InverseProblem) -> Result:
        result = other.solved_by(solver)
        if settings.prior.problem_axes < other.axes:
            result = dataclasses.replace(result, iterations=result.iterations.amax(-1), status=result.status.amax(-1))
        return result if settings.tol else as_finished(result)

    move = moves.shift(problem.grid or (problem.operator.shape[1],))
    return Answer(again(problem), problem, again, settings.build, move, (note,))


def _evenly_spaced(problem: InverseProblem, entries: int) -> Tensor:
    """Problems with about so many entries in all."""
    count = math.prod(problem.batch)
    each = math.prod(problem.y.shape[-problem.axes : -1]) * problem.operator.shape[1]
    most = min(count, math.ceil(entries / each))
    return torch.arange(most, device=problem.y.device) * count // most


def _sample(problem: InverseProblem) -> InverseProblem:
    problems = _evenly_spaced(problem, _MOST_ENTRIES)
    return problem if len(problems) == math.prod(problem.batch) else problem.pick(problem, problems)


def _source(sample: InverseProblem, problem: InverseProblem) -> str:
    count = sample.y[..., 0].numel()
    total = problem.y[..., 0].numel()
    if total == 1:
        return "y"
    return f"all {total} vectors of y" if count == total else f"{count} of the {total} vectors of y"
