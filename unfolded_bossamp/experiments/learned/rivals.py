"""The rows of an evaluation: a trained network, and the solvers that a user would otherwise run."""

import itertools
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...baselines import BlockLISTA, LinearMMSE
from ...denoisers import Context
from ...learning.batches import Batch
from ...learning.fixed import untrained
from ...learning.linear import linear_estimator
from ...learning.objectives import call
from ...learning.requirements import is_learned
from ...learning.scoring import Scorer, device_of
from ...priors import Prior
from ...recover import recover
from ...solver import BOSSAMP, ConvergenceWarning, Result
from ...structures import Joint, Structure
from .networks import known_groups, make_solver
from .paper_solver import paper_solver
from .settings import Settings
from .starts import load_start, network_from_start
from .tasks import Task

CONVERGED = "fixed, converged"
PAPER = "paper, converged"

_MOST_VALIDATED = 128
_LINEAR_FITTED_ON = 4000

# Running to convergence. An iteration around a neural denoiser costs far more, so it gets fewer.
_MOST_ITERATIONS = 100
_TOLERANCE = 1e-4
_MOST_ITERATIONS_WITH_A_NETWORK = 30
_TOLERANCE_WITH_A_NETWORK = 1e-3

# What the fixed solver chooses from on validation.
_SCHEDULES = ("paper", "immediate")
_DAMPINGS = (0.0, 0.3)
_DAMPING_WITH_A_NETWORK = 0.4


@dataclass(frozen=True)
class Contestant:
    """One row. Its functions take a batch that holds its measurements."""

    name: str
    solve: Callable[[Batch], Result | Tensor]
    depth: int | None = None
    parameters: int = 0
    iterates: Callable[[Batch], Any] | None = None  # The estimate after each layer.
    detail: str = ""

    def estimate(self, batch: Batch) -> Tensor:
        return estimate_in(self.solve(batch))


def estimate_in(answer: Result | Tensor) -> Tensor:
    return answer.x if isinstance(answer, Result) else answer


def fixed_solver(net: BOSSAMP | BlockLISTA, settings: Settings, task: Task, trained_here: bool) -> BOSSAMP | None:
    """The untrained solver of the same depth. That of a BlockLISTA must be fitted to the run's training signals."""
    if isinstance(net, BOSSAMP):
        return untrained(net)
    if not trained_here:
        return None
    return make_solver(settings, task).unfold(len(net.layers), ()).to(device_of(net))


def methods_for(
    net: BOSSAMP | BlockLISTA, fixed: BOSSAMP | None, settings: Settings, task: Task, trained_here: bool
) -> list[Contestant]:
    """Without the run's own training and validation signals, what must be fitted or chosen is left out."""
    device = device_of(net)
    methods = [_learned(net)]
    if fixed is not None:
        known = _known_structure(fixed, settings, task) if trained_here else None
        methods.append(_same_depth(fixed))
        methods.append(_converged(_best_fixed(fixed, known, task) if trained_here else _variant(fixed)))
        methods += _true_prior(fixed, task)
    if settings.model.start is not None:
        methods += _before_training(settings, task, device)

    paper, detail = paper_solver(net, settings, task, trained_here, _MOST_ITERATIONS)
    methods.append(Contestant(PAPER, partial(call, paper.to(device).solve), detail=detail))
    if trained_here and task.has_one_operator and not task.operator.batch_shape:
        methods += _linear(task, device)
    return methods


def recover_method(fixed: BOSSAMP, settings: Settings, task: Task, trained_here: bool) -> Contestant:
    """It is told the groups, the basis and the instrument, and no prior."""
    groups = _known_structure(fixed, settings, task) if trained_here else fixed.structure
    options: dict[str, Any] = {"groups": groups, "basis": fixed.basis}
    if fixed.likelihood:
        options["likelihood"] = fixed.likelihood
    return Contestant(
        "recover", lambda batch: recover(batch.operator_or(fixed.operator), batch.measurements, **options)
    )


def _learned(net: BOSSAMP | BlockLISTA) -> Contestant:
    parameters = sum(parameter.numel() for parameter in net.parameters() if parameter.requires_grad)
    if isinstance(net, BlockLISTA):
        return Contestant(
            "BlockLISTA",
            lambda batch: net(batch.measurements),
            len(net.layers),
            parameters,
            lambda batch: net.iterates(batch.measurements),
        )
    detail = "all rows measure with its learned operator" if is_learned(net.operator) else ""
    return replace(_of_solver("learned", net), parameters=parameters, detail=detail)


def _of_solver(name: str, solver: BOSSAMP) -> Contestant:
    def iterates(batch: Batch) -> Tensor:
        return call(partial(solver.solve, history=True), batch).history

    solve = solver.solve if solver.tol else solver  # Only `solve` counts the iterations.
    return Contestant(name, partial(call, solve), solver.max_iter, iterates=iterates)


def _same_depth(fixed: BOSSAMP) -> Contestant:
    detail = ""
    if isinstance(fixed.prior, Context):
        detail = "the fixed rows have the context that was learned before the first step"
    elif not isinstance(fixed.prior, Prior):
        detail = "the fixed rows have the trained denoiser, but none of the layers' learned numbers"
    return replace(_of_solver("fixed, same depth", fixed), detail=detail)


def _converged(solver: BOSSAMP) -> Contestant:
    damping = solver.first_layer.describe_value("damping")
    detail = f"{solver.linear}, {solver.schedule}, {damping}, {solver.structure or 'no groups'}"
    return Contestant(CONVERGED, partial(call, solver.solve), detail=detail)


def _true_prior(fixed: BOSSAMP, task: Task) -> list[Contestant]:
    """Where the truth is known, and the solver was told something else."""
    signals = task.signals
    if signals.true_prior is None or signals.true_prior is signals.told_prior or fixed.basis is not None:
        return []
    told_the_truth = _variant(fixed, prior=signals.true_prior).unfold(fixed.max_iter, ())
    return [_of_solver("true prior, same depth", told_the_truth)]


def _before_training(settings: Settings, task: Task, device: torch.device) -> list[Contestant]:
    source = str(settings.model.start)
    try:
        start = load_start(source)
    except FileNotFoundError:
        warnings.warn(f"The run's start, {source}, is gone, so the table has no row for it.", stacklevel=2)
        return []
    return [_of_solver("start", network_from_start(start, settings.model, task).to(device).eval())]


def _linear(task: Task, device: torch.device) -> list[Contestant]:
    if task.is_alone or task.likelihood:
        batches = [batch.recorded(task) for batch in task.training_batches(_LINEAR_FITTED_ON)]
        measurements = torch.cat([batch.measured(task.operator) for batch in batches])
        signals = None if task.is_alone else torch.cat([batch.known for batch in batches])
        return [Contestant("linear", linear_estimator(task.operator, Batch(signals, measurements)), depth=1)]
    if task.snr_db is None:
        return []
    signals = torch.cat([batch.known for batch in task.training_batches(_LINEAR_FITTED_ON)])
    linear = LinearMMSE(task.operator, signals, sum(task.snr_db) / 2).to(device)
    parameters = linear.gain.numel() + linear.mean.numel()
    return [Contestant("linear MMSE", lambda batch: linear(batch.measurements), depth=1, parameters=parameters)]


def _known_structure(fixed: BOSSAMP, settings: Settings, task: Task) -> Structure | None:
    """The groups that the problem comes with. They mean nothing in a basis that the settings do not name."""
    groups = None
    if isinstance(fixed.prior, Prior) and (fixed.basis is None or settings.model.basis):
        groups = known_groups(settings, task)
    return Joint(groups) if task.signals.joint else groups


def _variant(fixed: BOSSAMP, **changes: Any) -> BOSSAMP:
    """`fixed` as a classical solver, with some arguments changed."""
    stopping = {"max_iter": _MOST_ITERATIONS, "tol": _TOLERANCE}
    if not isinstance(fixed.prior, Prior):
        iterations = min(_MOST_ITERATIONS, _MOST_ITERATIONS_WITH_A_NETWORK)
        stopping = {"max_iter": iterations, "tol": _TOLERANCE_WITH_A_NETWORK}
    return BOSSAMP(**fixed.arguments() | stopping | changes).eval().to(device_of(fixed))


def _best_fixed(fixed: BOSSAMP, known: Structure | None, task: Task) -> BOSSAMP:
    """With the structure, schedule and damping that do best on validation."""
    if isinstance(fixed.prior, Prior):
        distinct = {repr(structure): structure for structure in (fixed.structure, known)}
        variants = [
            _variant(fixed, structure=structure, schedule=schedule, damping=damping)
            for structure, schedule, damping in itertools.product(distinct.values(), _SCHEDULES, _DAMPINGS)
        ]
    else:
        variants = [_variant(fixed), _variant(fixed, damping=_DAMPING_WITH_A_NETWORK)]

    batches = task.validation_batches(_MOST_VALIDATED)
    scorer = Scorer(task.objective())

    def error_db(solver: BOSSAMP) -> float:
        return round(scorer.score(fixed, batches, partial(call, solver)).db, 2)  # In a tie, the first wins.

    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return min(variants, key=error_db)
