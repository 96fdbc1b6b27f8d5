"""Evaluating a trained model: a table, and pictures of errors, signals and what was learned."""

import copy
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ...files.atomic import check_folder
from ...files.models import load
from ...learning.pictures import learned_figures
from ...solver import BOSSAMP
from ..records import write_report
from ..signal_plots import signals_figure
from ..style import line_style
from .comparison import Score, measure, methods_for
from .runs import check_same_split, read_settings
from .settings import Settings
from .tasks import make_task


def evaluate(
    source: Path, output: Path, changes: dict[str, Any], text: dict[str, Any], device: str, with_recover: bool
) -> tuple[list[dict[str, Any]], list[Path]]:
    """The table's rows and the files written. `source` is a run's folder or a model; `changes` replace its data."""
    own_signals = "signals" in changes
    if not source.exists():
        raise FileNotFoundError(f"There is no run or model {source}.")
    if not (source.is_dir() or own_signals):
        raise ValueError("A model file does not know its test signals. Pass --signals, or the run's folder instead.")
    settings, test_energy = read_settings(source) if source.is_dir() else (Settings(), 0.0)
    net = load(source)
    if net.operator is None:
        raise ValueError(f"{source} has no operator to measure with. Save the solver with one.")
    check_folder(output)
    if own_signals:
        changes = (
            {"measurements": None, "layout": None} | ({"snr_db": None} if "measurements" in changes else {}) | changes
        )
    elif "snr_db" in changes:
        changes = {**changes, "measurements": None}
    joint = isinstance(net, BOSSAMP) and net.first_layer.denoiser.problem_axes == 2
    settings = replace(
        settings,
        data=replace(settings.data, **changes),
        model=replace(settings.model, joint=joint),
        text=text if own_signals else settings.text,
    )
    task = make_task(settings, net.operator, all_for_testing=own_signals)
    if not own_signals:
        check_same_split(task, test_energy)
    batches = task.test_batches()
    measurements = [batch.measured(task.operator).to(device) for batch in batches]
    batches = [batch.to(torch.device(device)) for batch in batches]
    methods = methods_for(copy.deepcopy(net).to(device), settings, task, not own_signals, with_recover)
    scores = [measure(method, batches, measurements) for method in methods]

    shown = {"truth": torch.cat([batch.signals for batch in batches]).cpu()}
    shown |= {
        score.method.name: score.estimates for score in scores if score is scores[0] or "converged" in score.method.name
    }
    figures = {"nmse_by_layer": _by_layer(scores), "signals": signals_figure(shown, task.signals.shape)}
    if isinstance(net, BOSSAMP):
        figures |= {f"learned_{name}": figure for name, figure in learned_figures(net, task.signals.shape).items()}
    rows = [score.row for score in scores]
    return rows, write_report(output, rows, {f"{name}.png": figure for name, figure in figures.items()})


def _by_layer(scores: list[Score]) -> Figure:
    figure = Figure(figsize=(6.5, 3.4), layout="constrained")
    axes = figure.subplots(subplot_kw={"xlabel": "layer", "ylabel": "mean NMSE (dB)"})
    for index, score in enumerate(scores):
        style = line_style(index, 0 if score.by_layer else 1 + index % 3) | {"label": score.method.name}
        if score.by_layer:
            axes.plot(range(1, len(score.by_layer) + 1), score.by_layer, **style)
        else:
            axes.axhline(score.row["nmse_db"], **style | {"marker": ""})
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.25)
    figure.legend(loc="outside right upper", frameon=False)
    return figure
