"""A trained network beside the solvers that a user would otherwise run, on held-out signals."""

import copy
import itertools
import statistics
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ... import metrics
from ...baselines import BlockLISTA, LinearMMSE
from ...learning.advice import linear_estimator
from ...learning.data import Batch
from ...learning.examples import Examples
from ...learning.objectives import HiddenRows
from ...learning.scoring import Judge, untrained
from ...priors import Prior
from ...recover import recover
from ...solver import BOSSAMP, ConvergenceWarning, Result
from ...structures import Joint, Structure
from .networks import known_groups, make_solver
from .settings import Settings
from .tasks import Task

_MOST_VALIDATED, _MOST_ITERATIONS, _MOST_WITH_A_NETWORK = 128, 100, 30
_ENOUGH_TIMING = 1.0  # Seconds.

# From measurements, and the operator that took them unless it is the solver's own, to an estimate.
Solve = Callable[[Tensor, Any], Result | Tensor]


@dataclass(frozen=True)
class Method:
    name: str
    solve: Solve
    depth: int | None = None
    parameters: int = 0
    iterates: Callable[[Tensor, Tensor | None], Any] | None = None
    detail: str = ""

    def estimate(self, y: Tensor, operator: Any) -> Tensor:
        return _estimate_in(self.solve(y, operator))


@dataclass(frozen=True)
class Score:
    method: Method
    row: dict[str, Any]
    estimates: Tensor
    by_layer: list[float]


def methods_for(
    net: BOSSAMP | BlockLISTA, settings: Settings, task: Task, trained_here: bool, with_recover: bool
) -> list[Method]:
    """Without the run's own training and validation signals, what must be fitted or chosen is left out."""
    device = next(net.buffers()).device
    count = sum(parameter.numel() for parameter in net.parameters() if parameter.requires_grad)
    signals, groups = task.signals, known_groups(settings, task) if trained_here else None
    fixed = None
    if isinstance(net, BOSSAMP):
        methods, fixed = [_of_solver("learned", net, count)], untrained(net)
    else:
        methods = [Method("BlockLISTA", lambda y, _: net(y), len(net.layers), count, lambda y, _: net.iterates(y))]
        fixed = make_solver(settings, task).unfold(len(net.layers), ()).to(device) if trained_here else None
    if fixed is None:
        return methods
    note = "the fixed rows have the context that was learned before the first step" * (
        settings.model.prior == "context"
    )
    methods.append(replace(_of_solver("fixed, same depth", fixed), detail=note))
    known = Joint(groups) if signals.joint else groups
    converged = _best_fixed(fixed, known, task) if trained_here else _variant(fixed)
    damping = converged.first_layer.describe_value("damping")
    detail = f"{converged.linear}, {converged.schedule}, {damping}, {converged.structure or 'no groups'}"
    methods.append(Method("fixed, converged", converged.solve, detail=detail))
    if signals.true_prior is not None and signals.true_prior is not signals.told_prior and fixed.basis is None:
        told = _variant(fixed, prior=signals.true_prior).unfold(fixed.max_iter, ())
        methods.append(_of_solver("true prior, same depth", told))
    if with_recover:
        options: dict[str, Any] = {"groups": known if trained_here else fixed.structure, "basis": fixed.basis}
        options |= {"likelihood": fixed.likelihood} if fixed.likelihood else {}
        methods.append(Method("recover", lambda y, A: recover(fixed.operator if A is None else A, y, **options)))
    if not trained_here or task.matrices is not None or task.operator.batch_shape:
        return methods
    if task.is_alone or task.likelihood:
        seen = Examples.joined([Examples(*batch.recorded(task)[:2]) for batch in task.training_batches(4000)])
        methods.append(Method("linear", linear_estimator(task.operator, Batch(*seen, None, None)), 1))
    elif task.snr_db is not None:
        examples = torch.cat([batch.known for batch in task.training_batches(4000)])
        linear = copy.deepcopy(LinearMMSE(task.operator, examples, sum(task.snr_db) / 2)).to(device)
        methods.append(Method("linear MMSE", lambda y, _: linear(y), 1, linear.gain.numel() + linear.mean.numel()))
    return methods


def _of_solver(name: str, solver: BOSSAMP, parameters: int = 0) -> Method:
    solve = solver.solve if solver.tol else solver
    return Method(name, solve, solver.max_iter, parameters, lambda y, A: solver.solve(y, A, history=True).history)


def _variant(fixed: BOSSAMP, **changes: Any) -> BOSSAMP:
    """`fixed` as a classical solver, with some arguments changed."""
    stopping = {"max_iter": _MOST_ITERATIONS, "tol": 1e-4}
    if not isinstance(fixed.prior, Prior):
        stopping = {"max_iter": min(_MOST_ITERATIONS, _MOST_WITH_A_NETWORK), "tol": 1e-3}
    return BOSSAMP(**(fixed.arguments() | stopping | changes))


def _best_fixed(fixed: BOSSAMP, known: Structure | None, task: Task) -> BOSSAMP:
    """The structure, schedule and damping that do best on validation."""
    batches, judge = task.validation_batches(_MOST_VALIDATED), Judge(task.objective())
    if isinstance(fixed.prior, Prior):
        structures = {repr(structure): structure for structure in (fixed.structure, known)}.values()
        variants = [
            _variant(fixed, structure=structure, schedule=schedule, damping=damping)
            for structure, schedule, damping in itertools.product(structures, ("paper", "immediate"), (0.0, 0.3))
        ]
    else:
        variants = [_variant(fixed), _variant(fixed, damping=0.4)]
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return min(variants, key=lambda solver: round(judge.score(fixed, batches, solver).db, 2))


def _estimate_in(result: Result | Tensor) -> Tensor:
    return result.x if isinstance(result, Result) else result


@torch.no_grad()
def measure(method: Method, net: Any, batches: list[Batch], hidden: HiddenRows | None) -> Score:
    """`batches` hold their measurements. The errors are against the signals if there are any, and on `hidden` rows."""
    seconds: list[float] = []
    row: dict[str, Any] = {"method": method.name}
    # The pass that scores each layer gives the estimates too, so one batch is enough for the time.
    layered = method.iterates is not None and batches[0].signals is not None
    timed = batches[:1] if layered else batches
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        while len(seconds) < 5 and sum(seconds) < _ENOUGH_TIMING:
            began = time.perf_counter()
            results = [method.solve(batch.measured(None), batch.matrix) for batch in timed]
            x = torch.cat([_estimate_in(result) for result in results]).cpu()
            seconds.append(time.perf_counter() - began)
        if hidden is not None:
            row[hidden.name] = Judge(hidden).score(net, batches, method.estimate).db
        milliseconds = 1000 * statistics.median(seconds) / len(x)
        x, by_layer = _by_layer(method.iterates, batches) if layered else (x, [])
    if batches[0].signals is not None:
        row |= _true_errors(batches, x)
    counts = [result.iterations for result in results if isinstance(result, Result)]
    row |= {
        "iterations": float(torch.cat(counts).float().mean()) if counts else method.depth,
        "parameters": method.parameters,
        "ms_per_signal": milliseconds,
        "detail": method.detail,
    }
    return Score(method, row, x, by_layer)


def _true_errors(batches: list[Batch], x: Tensor) -> dict[str, float]:
    """Errors are over each problem's blocks together; all-zero signals, which have no NMSE, are left out."""
    truth = torch.cat([batch.known for batch in batches]).cpu().flatten(1)
    counted = truth.any(1)
    if not counted.any():
        raise ValueError("The test signals are all zero, so they have no NMSE.")
    nmse = metrics.nmse(x.flatten(1), truth)[counted]
    return {
        "nmse_db": float(metrics.db(nmse.mean())),
        "median_nmse_db": float(metrics.db(nmse.median())),
        "fanmse_db": float(metrics.db(metrics.fanmse(x.flatten(1), truth)[counted].mean())),
    }


def _by_layer(iterates: Any, batches: list[Batch]) -> tuple[Tensor, list[float]]:
    """The last layer's estimates, and each layer's mean NMSE in decibels."""
    last, errors = [], []
    for batch in batches:
        layers, truth = list(iterates(batch.measured(None), batch.matrix)), batch.known.flatten(1)
        last.append(layers[-1].to("cpu", copy=True))
        errors.append(torch.stack([metrics.nmse(x.flatten(1), truth)[truth.any(1)] for x in layers]))
    return torch.cat(last), metrics.db(torch.cat(errors, 1).cpu().mean(1)).tolist()
