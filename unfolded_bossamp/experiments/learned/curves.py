"""How the error changes away from the training conditions: with the SNR, and with the number of measurements."""

import math
import statistics
from dataclasses import dataclass, replace
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from ...learning.batches import Batch
from ...learning.measuring import DrawOperator, acquisition_from
from ...learning.scoring import device_of
from ...operators import Blocks, Operator
from ...operators.rows import take_rows
from ...utilities.checks import seeded
from ..style import line_style
from .rivals import Contestant
from .scores import true_errors, truth_in
from .tasks import Task

_SNR_STEPS_DB = (-20, -10, 0, 10, 20)  # From the run's own.
_HIGHEST_CENTER_DB = 40  # A run that is all but noiseless is still shown where noise matters.
_SHARES_OF_ROWS = (0.4, 0.55, 0.7, 0.85, 1.0)

# Each point takes only some of the test signals.
_MOST_SIGNALS = 64
_MOST_ENTRIES = 2**16
_LEAST_SIGNALS = 2


@dataclass(frozen=True)
class Curves:
    """Each method's mean NMSE at each point."""

    quantity: str  # The column that holds the points.
    label: str
    signals: int
    rows: list[dict[str, Any]]

    def figure(self, series: dict[str, int]) -> Figure:
        """`series` gives each method its color, so that it is the same in all figures."""
        figure = Figure(figsize=(6.5, 3.4), layout="constrained")
        axes = figure.subplots()
        for name in dict.fromkeys(row["method"] for row in self.rows):
            own = [row for row in self.rows if row["method"] == name]
            points = [row[self.quantity] for row in own]
            errors = [row["nmse_db"] for row in own]
            axes.plot(points, errors, label=name, **line_style(series[name]))
        axes.set(xlabel=self.label, ylabel=f"mean NMSE of {self.signals} signals (dB)")
        axes.grid(alpha=0.25)
        figure.legend(loc="outside right upper", frameon=False)
        return figure


def against_snr(methods: list[Contestant], net: Any, task: Task, tells_noise: bool) -> Curves:
    """For a task with simulated measurements. With `tells_noise`, the solvers are told each point's noise variance."""
    center = min(_HIGHEST_CENTER_DB, statistics.fmean(task.snr_db or ()))
    matrices = None if task.matrices is None else _without_own_snr(task.matrices)
    rows = []
    for step in _SNR_STEPS_DB:
        snr_db = center + step
        noisy = replace(task, snr_db=(snr_db, snr_db), matrices=matrices, tells_noise=tells_noise)
        batches = _test_sample(net, noisy)
        rows += _errors(methods, batches, {"snr_db": snr_db})
    return Curves("snr_db", "SNR (dB)", len(truth_in(batches)), rows)


def against_measurements(methods: list[Contestant], net: Any, task: Task) -> Curves:
    """The solvers get a random share of the rows, and are not trained anew."""
    whole = _test_sample(net, task)
    rows = []
    for share in _SHARES_OF_ROWS:
        batches = [_with_share_of_rows(batch, net.operator, share) for batch in whole]
        counts = [batch.operator_or(net.operator).shape[0] for batch in batches]
        rows += _errors(methods, batches, {"measurements": statistics.fmean(counts)})
    return Curves("measurements", "measurements kept", len(truth_in(whole)), rows)


def _test_sample(net: Any, task: Task) -> list[Batch]:
    count = max(_LEAST_SIGNALS, min(_MOST_SIGNALS, _MOST_ENTRIES // task.signals.n))
    return [batch.to(device_of(net)).recorded(net) for batch in task.test_batches(count)]


def _errors(methods: list[Contestant], batches: list[Batch], point: dict[str, float]) -> list[dict[str, Any]]:
    rows = []
    for method in methods:
        estimates = torch.cat([method.estimate(batch).cpu() for batch in batches])
        error_db = true_errors(estimates, truth_in(batches))["nmse_db"]
        rows.append({"method": method.name, **point, "nmse_db": error_db})
    return rows


def _without_own_snr(draw: DrawOperator) -> DrawOperator:
    return lambda generator: acquisition_from(draw, generator)._replace(snr_db=None)


def _with_share_of_rows(batch: Batch, own: Operator | None, share: float) -> Batch:
    if share == 1:
        return batch
    operator = batch.operator_or(own)
    y = batch.measured(operator)
    if not isinstance(operator, Blocks):
        rows = _random_rows(operator, share).to(y.device)
        return batch._replace(measurements=y[..., rows], operator=take_rows(operator, rows))

    # A block camera loses the same rows in every block.
    rows = _random_rows(operator.phi, share).to(y.device)
    by_block = y.unflatten(-1, (-1, operator.phi.shape[0]))
    fewer = Blocks(take_rows(operator.phi, rows), operator.grid, operator.block)
    return batch._replace(measurements=by_block[..., rows].flatten(-2), operator=fewer)


def _random_rows(operator: Operator, share: float) -> Tensor:
    """A larger share holds the rows of a smaller one."""
    m = operator.shape[0]
    return torch.randperm(m, generator=seeded(0))[: math.ceil(share * m)].sort().values
