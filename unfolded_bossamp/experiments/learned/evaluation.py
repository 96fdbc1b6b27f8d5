"""Evaluating a trained model: a table, and pictures of errors, signals and what was learned."""

import copy
import shlex
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ...denoisers import Context
from ...files.atomic import check_folder
from ...files.models import load
from ...files.writing import write_table
from ...learning.batches import Batch
from ...learning.layer_plots import grid_known_to, learned_figures
from ...learning.requirements import check_rows_can_hide, problem_axes, why_all_rows_are_needed
from ...learning.signal_plots import signals_figure
from ...operators import Blocks
from ...solver import BOSSAMP, ConvergenceWarning
from ..records import write_report
from ..style import line_style
from .curves import Curves, against_measurements, against_snr
from .rivals import CONVERGED, PAPER, Contestant, fixed_solver, methods_for, recover_method
from .runs import RunRecord
from .scores import MethodScore, score_method, truth_in
from .settings import Data, Settings
from .tasks import Task, make_task


@torch.no_grad()
def evaluate(
    source: Path, output: Path, changes: dict[str, Any], text: dict[str, Any], device: str, with_recover: bool
) -> tuple[list[dict[str, Any]], list[Path]]:
    """The table's rows and the files written. `source` is a run's folder or a model; `changes` replace its data."""
    net, record = _open(source, changes)
    trained_here = record is not None and not _brings_own_data(record.settings.data, changes)
    settings = _test_settings(record.settings if record else Settings(), net, changes, text, trained_here)
    if net.operator is None and not settings.data.describes_operator:
        raise ValueError(f"{source} has no operator to measure with. Save the solver with one.")
    task = make_task(settings, net.operator, getattr(net, "likelihood", None), all_for_testing=not trained_here)
    if record and trained_here:
        record.check_same_split(task)
    if task.is_alone:
        check_rows_can_hide(net)
    if task.signals.shape is None:
        task = replace(task, signals=replace(task.signals, shape=grid_known_to(net, task.operator)))
    check_folder(output)

    net = copy.deepcopy(net).to(device).eval()
    fixed = fixed_solver(net, settings, task, trained_here)
    # A solver's own noise variance is that of its training data, and no other.
    has_noise_variance = fixed is not None and fixed.noise_variance is not None
    has_other_noise = bool(changes.keys() - {"layout"}) and task.shows_noise
    task = replace(task, tells_noise=has_noise_variance and has_other_noise)

    methods = methods_for(net, fixed, settings, task, trained_here)
    if with_recover and fixed is not None:
        methods.append(recover_method(fixed, settings, task, trained_here))
    net.requires_grad_(False)  # The work on a learned matrix is then done once.
    batches = [batch.to(torch.device(device)).recorded(net) for batch in task.test_batches()]
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        scores = [score_method(method, net, task, batches) for method in methods]
        curves = _curves(methods, net, task, has_noise_variance)
    if task.tells_noise:
        _note_noise_variance(scores[0], fixed, batches[0])
    return [score.row for score in scores], _write(output, net, task, batches, scores, curves)


def _open(source: Path, changes: dict[str, Any]) -> tuple[Any, RunRecord | None]:
    """The network, and the record of its run if `source` is one."""
    if not source.exists():
        raise FileNotFoundError(f"There is no run or model {source}.")
    net = load(source)
    if not source.is_dir():
        if not changes.keys() & {"signals", "measurements"}:
            raise ValueError(
                "A model file does not know its test signals. Pass --signals or --measurements, or the run's folder."
            )
        return net, None
    record = RunRecord.read(source)
    if not record.is_finished:
        warnings.warn(
            f"{source} was extended and then interrupted, so its model is from before that. "
            f"To finish the run: train --resume --output {shlex.quote(str(source))}",
            stacklevel=2,
        )
    return net, record


def _brings_own_data(data: Data, changes: dict[str, Any]) -> bool:
    """Where the run had pairs, measurements alone are new ones of its own signals."""
    had_pairs = data.has_signals and data.measurements is not None
    return "signals" in changes or ("measurements" in changes and not had_pairs)


def _test_settings(
    run: Settings, net: Any, changes: dict[str, Any], text: dict[str, Any], trained_here: bool
) -> Settings:
    """The run's settings, with the data to test on."""
    if "snr_db" in changes and not (run.data.has_signals or "signals" in changes):
        raise ValueError("This run has no signals to measure at another --snr_db. Pass some with --signals.")
    settings = run.with_model(joint=problem_axes(net) == 2)
    if not trained_here:
        settings = replace(settings, text=text).with_data(signals=Data.signals, measurements=None, layout=None)
    if "measurements" in changes:
        settings = settings.with_data(snr_db=None)
    elif run.data.measurements is not None and changes.keys() & {"snr_db", "signals"}:
        warnings.warn(
            "This run was trained on recorded measurements, but it is now tested on simulated ones: "
            "A x with white Gaussian noise. To test on recorded ones, leave out --snr_db, or pass --measurements.",
            stacklevel=2,
        )
        settings = settings.with_data(measurements=None)
    if "snr_db" in changes and run.data.operators:  # It replaces each kind's own range too.
        settings = settings.with_data(operators=[entry | {"snr_db": None} for entry in run.data.operators])
    if not trained_here and run.data.shape is None and isinstance(net.operator, Blocks):
        settings = settings.with_data(shape=list(net.operator.grid))  # So that a folder gives patches of that size.
    return settings.with_data(**changes)


def _note_noise_variance(score: MethodScore, fixed: Any, batch: Batch) -> None:
    told: Any = batch.noise_variance
    note = (
        f"the solvers are told this data's noise variance, {float(told.mean()):.3g}, "
        f"in place of their own {float(fixed.noise_variance.mean()):.3g}"
    )
    score.row["detail"] = "; ".join(filter(None, [score.row["detail"], note]))


def _curves(methods: list[Contestant], net: Any, task: Task, has_noise_variance: bool) -> dict[str, Curves]:
    """By the stem of their files' names. They need signals to be measured against."""
    if task.signals.test.signals is None:
        return {}
    drawn = [methods[0], *(method for method in methods if method.name in (CONVERGED, PAPER))]
    curves = {}
    if task.snr_db is not None:
        curves["nmse_by_snr"] = against_snr(drawn, net, task, tells_noise=has_noise_variance)
    if why_all_rows_are_needed(net) is None:
        curves["nmse_by_measurements"] = against_measurements(drawn, net, task)
    return curves


def _write(
    output: Path, net: Any, task: Task, batches: list[Batch], scores: list[MethodScore], curves: dict[str, Curves]
) -> list[Path]:
    series = {score.method.name: index for index, score in enumerate(scores)}
    figures = {}
    if batches[0].signals is not None:
        figures["nmse_by_layer"] = _by_layer(scores)
    for stem, curve in curves.items():
        figures[stem] = curve.figure(series)
    figures["signals"] = signals_figure(_shown_signals(net, batches, scores), task.signals.shape)
    if isinstance(net, BOSSAMP):
        for name, figure in learned_figures(net, task.signals.shape).items():
            figures[f"learned_{name}"] = figure

    rows = [score.row for score in scores]
    files = write_report(output, rows, {f"{stem}.png": figure for stem, figure in figures.items()})
    for stem, curve in curves.items():
        files.append(output / f"{stem}.csv")
        write_table(files[-1], curve.rows)
    return files


def _shown_signals(net: Any, batches: list[Batch], scores: list[MethodScore]) -> dict[str, torch.Tensor]:
    rivals = {"start", CONVERGED, PAPER}
    if isinstance(getattr(net, "prior", None), Context):  # The fixed rows have that context too, and look the same.
        rivals = {"linear", "linear MMSE", PAPER}
    shown = {}
    if batches[0].signals is not None:
        shown["truth"] = truth_in(batches)
    for score in scores:
        if score is scores[0] or score.method.name in rivals:
            shown[score.method.name] = score.estimates
    return shown


def _by_layer(scores: list[MethodScore]) -> Figure:
    """A method without layers is a level line."""
    figure = Figure(figsize=(6.5, 3.4), layout="constrained")
    axes = figure.subplots()
    for series, score in enumerate(scores):
        name = score.method.name
        if score.by_layer:
            axes.plot(range(1, len(score.by_layer) + 1), score.by_layer, label=name, **line_style(series))
        else:
            dashed = line_style(series, variant=1 + series % 3) | {"marker": ""}
            axes.axhline(score.row["nmse_db"], label=name, **dashed)
    axes.set(xlabel="layer", ylabel="mean NMSE (dB)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.25)
    figure.legend(loc="outside right upper", frameon=False)
    return figure
