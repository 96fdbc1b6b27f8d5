"""Measuring one method on the test set: its errors, its time and its iterations."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ... import metrics
from ...learning.batches import Batch
from ...learning.objectives import HiddenRows
from ...learning.scoring import Scorer
from ...solver import Result, Status
from .picture_quality import picture_quality
from .rivals import Contestant, estimate_in
from .tasks import Task

# A method is timed up to so often, until it has taken so long.
_MOST_TIMINGS = 5
_ENOUGH_TIMING = 1.0  # Seconds.


@dataclass(frozen=True)
class MethodScore:
    method: Contestant
    row: dict[str, Any]  # Of the table.
    estimates: Tensor
    by_layer: list[float]  # The mean NMSE in decibels after each layer, if the method has layers.


def score_method(method: Contestant, net: Any, task: Task, batches: list[Batch]) -> MethodScore:
    """`batches` hold their measurements. The errors are against any signals, and on hidden rows if training was."""
    has_truth = batches[0].signals is not None
    by_layer: list[float] = []
    if method.iterates is not None and has_truth:
        # The pass that scores each layer gives the estimates too, so one batch is enough for the time.
        answers, milliseconds = _timed(method, batches[:1])
        estimates, by_layer = _by_layer(method.iterates, batches)
    else:
        answers, milliseconds = _timed(method, batches)
        estimates = torch.cat([estimate_in(answer).cpu() for answer in answers])

    row: dict[str, Any] = {"method": method.name}
    if task.is_alone:
        row[HiddenRows.name] = Scorer(task.objective()).score(net, batches, method.estimate).db
    if has_truth:
        truth = truth_in(batches)
        row |= true_errors(estimates, truth)
        row |= picture_quality(estimates, truth, task.signals.shape)
    results = [answer for answer in answers if isinstance(answer, Result)]
    row["iterations"] = _mean_iterations(results) if results else method.depth
    row["parameters"] = method.parameters
    row["ms_per_signal"] = milliseconds
    row["detail"] = "; ".join(filter(None, [method.detail, _divergence(results)]))
    return MethodScore(method, row, estimates, by_layer)


def truth_in(batches: list[Batch]) -> Tensor:
    return torch.cat([batch.known.cpu() for batch in batches])


def true_errors(estimates: Tensor, truth: Tensor) -> dict[str, float]:
    """Errors are over each problem's blocks together. All-zero signals, which have no NMSE, are left out."""
    counted = truth.flatten(1).any(1)
    if not counted.any():
        raise ValueError("The test signals are all zero, so they have no NMSE.")
    estimates = estimates.flatten(1)[counted]
    truth = truth.flatten(1)[counted]
    nmse = metrics.nmse(estimates, truth)
    return {
        "nmse_db": float(metrics.db(nmse.mean())),
        "median_nmse_db": float(metrics.db(nmse.median())),
        "fanmse_db": float(metrics.db(metrics.fanmse(estimates, truth).mean())),
    }


def _timed(method: Contestant, batches: list[Batch]) -> tuple[list[Result | Tensor], float]:
    """The answers, and the median milliseconds for each signal."""
    seconds: list[float] = []
    while len(seconds) < _MOST_TIMINGS and sum(seconds) < _ENOUGH_TIMING:
        began = time.perf_counter()
        answers = [method.solve(batch) for batch in batches]
        estimate_in(answers[-1]).cpu()  # This waits for the device.
        seconds.append(time.perf_counter() - began)
    count = sum(len(batch.known) for batch in batches)
    return answers, 1000 * statistics.median(seconds) / count


def _by_layer(iterates: Callable[[Batch], Any], batches: list[Batch]) -> tuple[Tensor, list[float]]:
    """The last layer's estimates, and each layer's mean NMSE in decibels."""
    last = []
    errors = []
    for batch in batches:
        layers = list(iterates(batch))
        truth = batch.known.flatten(1)
        nmse = torch.stack([metrics.nmse(estimate.flatten(1), truth) for estimate in layers])
        errors.append(nmse[:, truth.any(1)].cpu())
        last.append(layers[-1].to("cpu", copy=True))
    return torch.cat(last), metrics.db(torch.cat(errors, 1).mean(1)).tolist()


def _mean_iterations(results: list[Result]) -> float:
    return float(torch.cat([result.iterations for result in results]).float().mean())


def _divergence(results: list[Result]) -> str:
    statuses = [status for result in results for status in result.status.flatten().tolist()]
    diverged = statuses.count(Status.DIVERGED)
    return f"it diverged on {diverged} of {len(statuses)} problems" if diverged else ""
