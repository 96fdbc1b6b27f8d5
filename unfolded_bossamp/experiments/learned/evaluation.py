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
from ...learning.examples import check_rows_can_hide
from ...learning.objectives import HiddenRows
from ...learning.pictures import learned_figures
from ...operators import Blocks
from ...solver import BOSSAMP
from ..records import write_report
from ..signal_plots import signals_figure
from ..style import line_style
from .comparison import Score, measure, methods_for
from .runs import check_same_split, read_settings
from .settings import Data, Settings
from .tasks import make_task


def evaluate(
    source: Path, output: Path, changes: dict[str, Any], text: dict[str, Any], device: str, with_recover: bool
) -> tuple[list[dict[str, Any]], list[Path]]:
    """The table's rows and the files written. `source` is a run's folder or a model; `changes` replace its data."""
    if not source.exists():
        raise FileNotFoundError(f"There is no run or model {source}.")
    if not (source.is_dir() or changes.keys() & {"signals", "measurements"}):
        raise ValueError(
            "A model file does not know its test signals. Pass --signals or --measurements, or the run's folder."
        )
    settings, test_energy = read_settings(source) if source.is_dir() else (Settings(), 0.0)
    # Where the run had pairs, measurements alone are new ones of its own signals.
    had_pairs = settings.data.has_signals and settings.data.measurements is not None
    own_data = "signals" in changes or ("measurements" in changes and not had_pairs)
    if "snr_db" in changes and not (settings.data.has_signals or "signals" in changes):
        raise ValueError("This run has no signals to measure at another --snr_db. Pass some with --signals.")
    net = load(source)
    if net.operator is None:
        raise ValueError(f"{source} has no operator to measure with. Save the solver with one.")
    check_folder(output)
    if own_data:
        forgotten = {"signals": Data.signals, "measurements": None, "layout": None}
        changes = forgotten | ({"snr_db": None} if "measurements" in changes else {}) | changes
    elif "snr_db" in changes:
        changes = {**changes, "measurements": None}
    joint = isinstance(net, BOSSAMP) and net.first_layer.denoiser.problem_axes == 2
    if settings.data.shape is None and isinstance(net.operator, Blocks):
        changes = {**changes, "shape": list(net.operator.grid)}
    settings = replace(
        settings,
        data=replace(settings.data, **changes),
        model=replace(settings.model, joint=joint),
        text=text if own_data else settings.text,
    )
    task = make_task(settings, net, all_for_testing=own_data)
    if not own_data:
        check_same_split(task, test_energy)
    batches = [batch.recorded(task).to(torch.device(device)) for batch in task.test_batches()]
    moved, hidden = copy.deepcopy(net).to(device), HiddenRows(task.seed) if task.is_alone else None
    if task.is_alone:
        check_rows_can_hide(net)
    methods = methods_for(moved, settings, task, not own_data, with_recover)
    scores = [measure(method, moved, batches, hidden) for method in methods]

    has_truth = batches[0].signals is not None
    shown = {"truth": torch.cat([batch.known for batch in batches]).cpu()} if has_truth else {}
    rival = "linear" if settings.model.prior == "context" else "converged"  # The fixed rows have that context too.
    shown |= {
        score.method.name: score.estimates for score in scores if score is scores[0] or rival in score.method.name
    }
    figures = {"nmse_by_layer": _by_layer(scores)} if has_truth else {}
    figures["signals"] = signals_figure(shown, task.signals.shape)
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
