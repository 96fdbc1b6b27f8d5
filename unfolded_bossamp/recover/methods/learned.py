"""`prior="learn"`: a context is learned from the measurements alone, and competes with the other priors.

It trains inside the iteration, on the solver's own noisy estimates of all problems.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...denoisers import Context, Denoiser
from ...denoisers.context import usual_depth
from ...denoisers.training import OnlineTrainer
from ...messages import Denoised, Problem, State
from ...operators import DCTBasis, WaveletBasis
from ...operators.base import is_one_for_all_blocks
from ...operators.bases import Basis
from ...solver import BOSSAMP, Layer, Result, Status
from ...solver.frame import are_correlated, end_to_end, principal_axes
from ...solver.layer import start
from ...solver.loop import result_of, run_steps
from ...stages.base import present
from ...utilities.tensors import real_type
from ..arguments import Options
from ..problem import InverseProblem, has_complex_signal, in_single_precision, noise_of
from ..validation import CHOOSING, Evidence, Split, held_out_evidence, split_rows
from .base import Given, Method, Settings, progress_bar
from .sparse import are_unlike, sparse_method
from .spectrum import Spectrum

_OPTIONS = {"prior", "groups", "joint", "basis", "linear", "max_iter", "tol", "real", "progress", "intercept"}
_STAGE = "vamp"

_MOST_ENTRIES = 2**19  # The network would not get round to more.
_HELD_OUT = 0.06

# A rival is slow where it fails, so it solves only some of the problems, and not to the end.
_RIVAL_ENTRIES = 2**13
_RIVAL_ITERATIONS = 40
_LEAST_SIDE_FOR_A_BASIS = 16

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


def best_prior(problem: InverseProblem, options: Options) -> Method:
    """The candidates come simplest first, and a later one must lead clearly."""
    if options.stage_name not in (None, _STAGE):
        raise ValueError(f'prior="learn" works with linear={_STAGE!r}, not {options.stage_name!r}.')
    single = in_single_precision(problem)
    sample = _sample(single)
    contest = _Contest(split_rows(sample, _HELD_OUT, CHOOSING))
    for name, candidate in _mixtures(sample, options).items():
        if contest.enter(sparse_method, replace(candidate, max_iter=min(candidate.max_iter, _RIVAL_ITERATIONS))):
            mixture_name, mixture = name, candidate

    solver = _learn(contest, options, joint=problem.axes == 2)
    if solver is None and problem.axes == 2:  # Blocks that are nearly equal show each other their own noise.
        solver = _learn(contest, options, joint=False)
    runner_up = present(contest.holder)

    stationary = Options(prior="spectrum", joint=options.joint, real=options.real)
    method: Method
    if _takes_bases(problem, options) and contest.enter(Spectrum, stationary):
        method, name = _SpectrumWithRunnerUp(problem, stationary, runner_up), "the spectrum prior"
    elif solver is None:
        method, name = sparse_method(problem, mixture), mixture_name
    else:
        method, name = Given(single, solver), "the prior that was learned"
        method.is_tuned = True

    note = f"A prior was learned from y, but did not beat {name} on held-out measurements."
    if isinstance(method, Given):
        note = f"Solved with VAMP and a prior learned from {_source(sample, single)}."
        note = f"{note} It beats {mixture_name} on held-out measurements."
    method.notes.append(note)
    method.name = name
    method.uses = _OPTIONS if method.options.groups is not None else _OPTIONS - {"groups"}
    return method


class _Contest:
    """Candidates solve some of the problems without the held-out rows. The best so far is the `holder`."""

    def __init__(self, split: Split) -> None:
        self.split = split
        self.problems = _evenly_spaced(split.whole, _RIVAL_ENTRIES)
        self.holder: Method | None = None
        self.evidence: Evidence | None = None

    def enter(self, method_for: Callable[[InverseProblem, Options], Method], options: Options) -> bool:
        """Whether that method takes the lead."""
        some = self.split.pick(self.problems)
        try:
            method = method_for(some.kept, options)
            result = method.solve()
        except ValueError:  # The problem is too large for it, or has too many axes.
            if self.holder is None:
                raise
            return False
        return self.offer(method, held_out_evidence(some, result))

    def offer(self, method: Method, evidence: Evidence) -> bool:
        if self.holder is not None and self.lead_of(evidence) <= 0:
            return False
        self.holder = method
        self.evidence = evidence
        return True

    def lead_of(self, evidence: Evidence) -> float:
        return float(evidence.lead_over(present(self.evidence), tuple(range(evidence.error.ndim))))

    def evidence_of(self, result: Result) -> Evidence:
        """For an answer to the kept rows of all problems."""
        return self.split.whole.pick(held_out_evidence(self.split, result), self.problems)


class _SpectrumWithRunnerUp(Spectrum):
    """Released programs unfold the solver of `prior="learn"`, which the spectrum prior's cannot be."""

    def __init__(self, problem: InverseProblem, options: Options, runner_up: Method) -> None:
        super().__init__(problem, options)
        self.runner_up = runner_up

    def make_solver(self, **posed: Any) -> Any:
        solver = super().make_solver(**posed)
        solver.keep_runner_up(self.runner_up.make_solver(**posed))
        return solver


def _takes_bases(problem: InverseProblem, options: Options) -> bool:
    return options.basis is None and max(problem.signal_shape) >= _LEAST_SIDE_FOR_A_BASIS


def _mixtures(problem: InverseProblem, options: Options) -> dict[str, Options]:
    tuned = replace(options, prior=None)
    mixtures = {"the tuned mixture": tuned}
    if not _takes_bases(problem, options):
        return mixtures
    grid = problem.signal_shape
    bases: dict[str, Basis] = {"a DCT": DCTBasis(grid), "a db4 wavelet basis": WaveletBasis("db4", grid)}
    for name, basis in bases.items():
        mixtures[f"the tuned mixture in {name}"] = replace(tuned, groups=None, basis=basis.to(problem.y.device))
    return mixtures


def _learn(contest: _Contest, options: Options, joint: bool) -> BOSSAMP | None:
    """On the rows that are kept. Unless `joint`, each block is a signal of its own. None if the rival wins."""
    problem = contest.split.kept._replace(axes=2 if joint else 1)
    settings = _untrained(problem, options)
    solver = settings.solver_for(problem)
    context = solver.prior
    entries = problem.y[..., 0].numel() * math.prod(context.shape)
    steps = min(_MOST_STEPS, max(_LEAST_STEPS, entries // _ENTRIES_A_STEP))
    batch = 2 * _BATCH if entries > _MANY_ENTRIES else _BATCH
    learning = _OnlineLearning(solver, problem, steps, batch=batch)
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
    noise = noise_of(result)
    noise = noise.reshape(-1, *noise.shape[-problem.axes : -1]).mean(0)
    trained = replace(settings, prior=context, noise_variance=noise, tune=()).solver_for(problem)
    contest.offer(Given(problem, trained), evidence)
    return trained


def _rates(entries: int, features: int) -> list[float]:
    """One for each iteration: level at first, and then falling."""
    iterations = min(_MOST_ITERATIONS, max(_LEAST_ITERATIONS, _ENTRY_BUDGET // entries))
    rate = _BASE_RATE / max(_LEAST_FEATURES, features)
    return [rate * min(1, 1.6 - 1.55 * step / iterations) for step in range(iterations)]


def _untrained(problem: InverseProblem, options: Options) -> Settings:
    operator, y = problem.operator, problem.y
    grid = problem.signal_shape
    if options.basis is not None and not isinstance(options.basis, Basis):
        grid = (options.basis.shape[1],)
    blocks = y.shape[-2] if problem.axes == 2 else 1
    is_complex = has_complex_signal(operator, y, options.real)
    settings = Settings(
        Context(grid, blocks, is_complex=is_complex, depth=usual_depth(grid)).to(real_type(y.dtype)),
        linear=options.linear or _STAGE,
        damping=_DAMPING,
        max_iter=min(_SOLVER_ITERATIONS, options.max_iter),
        tol=options.tol if options.is_given("tol") else 0.0,
        basis=options.basis,
        real=options.real,
        decorrelate=_common_axes(problem) if blocks > 1 else False,
    )
    return settings.with_noise_of(problem)


def _common_axes(problem: InverseProblem) -> Any:
    """One rotation for all problems, so that what one block says of another stays the same; or False."""
    if problem.likelihood is not None or not is_one_for_all_blocks(problem.operator):
        return False
    pooled = end_to_end(problem.y)
    if are_correlated(pooled) and not are_unlike(pooled):
        return principal_axes(pooled)
    return False


class _LearningContext(Denoiser):
    """A context that takes so many `steps` at the current `rate` before it denoises."""

    def __init__(self, context: Context, steps: int, batch: int, dtype: torch.dtype) -> None:
        super().__init__()
        self.context = context
        self.trainer = OnlineTrainer(context.predictor, context.weights.to(dtype), batch)
        self.steps = steps
        self.rate = 0.0

    def denoise(self, u: Tensor, noise: Tensor, state: State | None = None, weight: Tensor | None = None) -> Denoised:
        neighbors = self.context.neighbors(u, noise, state)
        self.trainer.step(neighbors, self.steps, self.rate)
        return self.context.denoise_given(neighbors, self.trainer.weights, u, state)


class _OnlineLearning:
    """All problems of the batch train the one context of `solver`, and have their noise in common."""

    def __init__(self, solver: BOSSAMP, problem: InverseProblem, steps: int, batch: int) -> None:
        self.solver = solver
        self.axes = problem.axes
        self.frame = solver.entering(problem.y, problem.operator, problem.noise)
        self.state, self.problem = start(solver.first_layer, self.frame, solver.max_iter)
        solver.prior.measure_unit(self.state.variance[..., :1].sqrt())
        if "noise" in solver.tune:  # The first guesses differ by orders of magnitude, so their geometric mean is taken.
            logarithms = present(self.state.noise_variance).clamp(min=self.problem.floor).log()
            self.state = self.state._replace(noise_variance=self._mean_over_problems(logarithms).exp())
        first = solver.first_layer
        self.denoiser = _LearningContext(solver.prior, steps, batch, self.problem.floor.dtype)
        self.layer = Layer(first.linear, self.denoiser, first.likelihood, first.damping).to(first.damping.device)

    def run(self, rates: Sequence[float], tick: Callable[[], None]) -> Result:
        """Go on for one iteration at each learning rate, and leave the weights with the solver's context."""
        self.state, _ = run_steps([partial(self._iteration, rate, tick) for rate in rates], self.state, self.problem)
        self.solver.prior.take(self.denoiser.trainer.weights)
        status = torch.full(self.state.x.shape[: -self.axes], int(Status.MAX_ITER), device=self.state.x.device)
        return self.frame.leave(result_of(self.state, torch.zeros_like(status), status))

    def _iteration(self, rate: float, tick: Callable[[], None], state: State, problem: Problem) -> State:
        self.denoiser.rate = rate
        state = self.layer(state, problem)
        tick()
        if "noise" not in self.solver.tune:
            return state
        return state._replace(noise_variance=self._mean_over_problems(present(state.noise_variance)))

    def _mean_over_problems(self, values: Tensor) -> Tensor:
        """For each block, over the vectors that are not all zero."""
        is_measured = (self.problem.y != 0).any(-1, keepdim=True)
        counted = torch.where(is_measured, values, torch.nan).reshape(-1, *values.shape[-self.axes :])
        return counted.nanmean(0).nan_to_num(0.0).expand_as(values)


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
