"""What `evaluate` does with trained models: one beside its rivals, or several beside each other."""

import copy
import math
import shlex
import statistics
import warnings
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from ..denoisers import Context
from ..files.atomic import check_folder
from ..files.writing import write_table
from ..learning.batches import Batch, DrawOperator, acquisition_from
from ..learning.comparison import Row, score, summarize, true_errors, truth_in, write_comparison
from ..learning.losses import HiddenRows
from ..learning.network import Network
from ..learning.plots import MOST_IMAGES, errors_figure, grid_known_to, learned_figures, signals_figure
from ..operators import Blocks, Operator
from ..operators.rows import take_rows
from ..solver import BOSSAMP, ConvergenceWarning
from ..utilities.checks import seeded
from .rivals import CONVERGED, PAPER, Rival, Subject, rivals_of
from .runs import RunRecord, load_network
from .settings import Data, Settings
from .tasks import Task, make_task

_SNR_STEPS_DB = (-20, -10, 0, 10, 20)  # From the run's own.
_HIGHEST_CENTER_DB = 40  # A run that is all but noiseless is still shown where noise matters.
_SHARES_OF_ROWS = (0.4, 0.55, 0.7, 0.85, 1.0)

# Each point takes only some of the test signals.
_MOST_SIGNALS = 64
_MOST_ENTRIES = 2**16
_LEAST_SIGNALS = 2

_ROUNDING = 1e-6  # By which the same test data may differ between two runs.
_MOST_KEYS_IN_A_NAME = 3
_SEEDS = ("seed", "data.seed")


@torch.no_grad()
def evaluate(subject: Subject, output: Path, with_recover: bool) -> tuple[list[Row], list[Path]]:
    """The network beside its rivals: the table's rows, and the files written."""
    check_folder(output)
    solver = subject.fixed or subject.network.solver
    _tell_other_noise(subject, solver)
    rivals = rivals_of(subject, with_recover)
    if subject.network.operator is not None:
        subject.network.operator.requires_grad_(False)  # The work on a learned matrix is then done once.

    batches = subject.task.test_batches()
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        rows = summarize({rival.name: [_row(rival, subject, batches)] for rival in rivals})
        curves = _curves(rivals, subject, tells_noise=solver is not None and solver.noise_variance is not None)
        figures = _figures(rivals, subject, batches)
    if subject.task.tells_noise:
        _note_noise_variance(rows[0], solver, batches[0])

    names = [rival.name for rival in rivals]
    files = []
    for (stem, quantity, label), points in curves.items():
        figures[f"{stem}.png"] = errors_figure(points, quantity, label, names)
        files.append(output / f"{stem}.csv")
        write_table(files[-1], points)
    return rows, write_comparison(output, rows, figures) + files


@torch.no_grad()
def compare_runs(subjects: dict[Path, Subject], output: Path) -> tuple[list[Row], list[Path]]:
    """Runs that differ only in their seeds are one method. Every method must have met the same problems."""
    seed = min(subject.task.seed for subject in subjects.values())
    detects = any(subject.detects for subject in subjects.values())
    batches = {}
    for source, subject in subjects.items():
        subject.detects = detects
        subject.task = replace(subject.task, seed=seed)  # All get the same noise, and the same drawn signals.
        _tell_other_noise(subject, subject.network.solver)
        batches[source] = subject.measure(subject.task.test_batches(), subject.network)
    methods = _methods_among(subjects)
    _check_same_problems(methods, subjects, batches)
    check_folder(output)

    scores: dict[str, list[Row]] = {name: [] for name in methods}
    for name, sources in methods.items():
        for source in sources:
            subject = subjects[source]
            scores[name].append(_row(Rival(name, subject.network, str(source)), subject, batches[source]))
    rows = summarize(scores)
    return rows, write_comparison(output, rows)


def open_subject(
    source: Path, changes: dict[str, Any], text: dict[str, Any], device: str, imports: Collection[str]
) -> Subject:
    """`source` is a run's folder or a model file, and `changes` replace its test data."""
    if not source.exists():
        raise FileNotFoundError(f"There is no run or model {source}.")
    network = load_network(source, imports)
    record = _record_of(source, changes)
    trained_here = record is not None and not _brings_own_data(record.settings.data, changes)
    settings = _test_settings(record.settings if record else Settings(), network, changes, text, trained_here)
    if network.operator is None and not settings.data.describes_operator:
        raise ValueError(f"{source} has no operator to measure with. Save the network with one.")

    task = make_task(settings, network.operator, network.likelihood, all_for_testing=not trained_here)
    if record and trained_here:
        record.check_same_split(task)
    if task.is_alone:
        network.check_rows_can_hide()
    if task.signals.shape is None:
        task = replace(task, signals=replace(task.signals, shape=grid_known_to(network, task.operator)))

    network = copy.deepcopy(network)  # The task's operator stays on the CPU.
    network.module.to(device).eval()
    detects = settings.training.loss == "support"
    has_other_data = bool(changes.keys() - {"layout"})
    return Subject(network, record, settings, task, trained_here, has_other_data, detects, imports)


def _record_of(source: Path, changes: dict[str, Any]) -> RunRecord | None:
    if not source.is_dir():
        if not changes.keys() & {"signals", "measurements"}:
            raise ValueError(
                "A model file does not know its test signals. Pass --signals or --measurements, or the run's folder."
            )
        return None
    record = RunRecord.read(source)
    if not record.is_finished:
        warnings.warn(
            f"{source} was extended and then interrupted, so its model is from before that. "
            f"To finish the run: train --resume --output {shlex.quote(str(source))}",
            stacklevel=2,
        )
    return record


def _brings_own_data(data: Data, changes: dict[str, Any]) -> bool:
    """Where the run had pairs, measurements alone are new ones of its own signals."""
    had_pairs = data.has_signals and data.measurements is not None
    return "signals" in changes or ("measurements" in changes and not had_pairs)


def _test_settings(
    run: Settings, network: Network, changes: dict[str, Any], text: dict[str, Any], trained_here: bool
) -> Settings:
    """The run's settings, with the data to test on."""
    if "snr_db" in changes and not (run.data.has_signals or "signals" in changes):
        raise ValueError("This run has no signals to measure at another --snr_db. Pass some with --signals.")
    settings = run.with_model(joint=network.axes == 2) if network.solver else run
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
    if not trained_here and run.data.shape is None and isinstance(network.operator, Blocks):
        settings = settings.with_data(shape=list(network.operator.grid))  # So that a folder gives such patches.
    return settings.with_data(**changes)


def _tell_other_noise(subject: Subject, solver: BOSSAMP | None) -> None:
    """A solver's own noise variance is that of its training data, and of no other."""
    if solver is not None and solver.noise_variance is not None and subject.has_other_data:
        subject.task = replace(subject.task, tells_noise=subject.task.shows_noise)


def _note_noise_variance(row: Row, solver: Any, batch: Batch) -> None:
    told: Any = batch.noise_variance
    note = (
        f"the solvers are told this data's noise variance, {float(told.mean()):.3g}, "
        f"in place of their own {float(solver.noise_variance.mean()):.3g}"
    )
    row["detail"] = "; ".join(filter(None, [row["detail"], note]))


def _row(rival: Rival, subject: Subject, batches: list[Batch]) -> Row:
    """The errors are against any signals, and on hidden rows if training was."""
    task = subject.task
    batches = subject.measure(batches, rival.network)
    row: Row = {}
    if task.is_alone:
        row[HiddenRows.name] = task.scorer().score(subject.network, batches, rival.network.estimate).db
    row |= score(rival.network, batches, task.signals.shape, detection=subject.detects)
    return row | {"detail": "; ".join(filter(None, [rival.detail, row["detail"]]))}


def _figures(rivals: list[Rival], subject: Subject, batches: list[Batch]) -> dict[str, Figure]:
    """A few signals with their estimates, and what a solver's layers have learned."""
    solver = subject.network.solver
    others = {"start", CONVERGED, PAPER}
    if solver is not None and isinstance(solver.prior, Context):  # The fixed rows have it too, and look the same.
        others = {"linear", "linear MMSE", PAPER}
    few = [batch if batch.has_operator_for_each else batch.take(slice(MOST_IMAGES)) for batch in batches]
    few = few[: math.ceil(MOST_IMAGES / len(few[0].known))]

    shown = {} if few[0].signals is None else {"truth": truth_in(few)}
    for rival in rivals:
        if rival is rivals[0] or rival.name in others:
            shown[rival.name] = _estimates(rival.network, subject.measure(few, rival.network))
    shape = subject.task.signals.shape
    figures = {"signals.png": signals_figure(shown, shape)}
    if solver is not None:
        figures |= {f"learned_{name}.png": figure for name, figure in learned_figures(solver, shape).items()}
    return figures


def _estimates(network: Network, batches: list[Batch]) -> Tensor:
    return torch.cat([network.estimate(batch).cpu() for batch in batches])


def _curves(rivals: list[Rival], subject: Subject, tells_noise: bool) -> dict[tuple[str, str, str], list[Row]]:
    """The error away from the training conditions, by each file's stem, its quantity and that one's label."""
    task = subject.task
    if task.signals.test.signals is None:
        return {}
    drawn = [rivals[0], *(rival for rival in rivals if rival.name in (CONVERGED, PAPER))]
    count = max(_LEAST_SIGNALS, min(_MOST_SIGNALS, _MOST_ENTRIES // task.signals.n))
    curves = {}
    if task.snr_db is not None:
        noisy = replace(task, tells_noise=tells_noise)
        curves["nmse_by_snr", "snr_db", "SNR (dB)"] = _against_snr(drawn, subject, noisy, count)
    if subject.network.why_all_rows_are_needed() is None:
        points = _against_measurements(drawn, subject, task.test_batches(count))
        curves["nmse_by_measurements", "measurements", "measurements kept"] = points
    return curves


def _against_snr(rivals: list[Rival], subject: Subject, task: Task, count: int) -> list[Row]:
    center = min(_HIGHEST_CENTER_DB, statistics.fmean(task.snr_db or ()))
    matrices = None if task.matrices is None else _without_own_snr(task.matrices)
    points = []
    for step in _SNR_STEPS_DB:
        snr_db = center + step
        batches = replace(task, snr_db=(snr_db, snr_db), matrices=matrices).test_batches(count)
        for rival in rivals:
            points.append(_point(rival, subject.measure(batches, rival.network), snr_db=snr_db))
    return points


def _against_measurements(rivals: list[Rival], subject: Subject, whole: list[Batch]) -> list[Row]:
    """The solvers get a random share of the rows, and are not trained anew."""
    points = []
    for share in _SHARES_OF_ROWS:
        for rival in rivals:
            own = rival.network.operator
            batches = [_with_share_of_rows(batch, own, share) for batch in subject.measure(whole, rival.network)]
            rows = statistics.fmean(batch.operator_or(own).shape[0] for batch in batches)
            points.append(_point(rival, batches, measurements=rows))
    return points


def _point(rival: Rival, batches: list[Batch], **place: float) -> Row:
    errors = true_errors(_estimates(rival.network, batches), truth_in(batches))
    return {"method": rival.name, **place, "nmse_db": errors["nmse_db"]}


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


def _methods_among(subjects: dict[Path, Subject]) -> dict[str, list[Path]]:
    """The runs of each method, under its class's name and the keys that tell it from others of that class."""
    methods: dict[tuple[str, int], list[Path]] = {}
    repeats: Counter[tuple[str, int, int]] = Counter()  # A run with the same seeds again is another method.
    for source, subject in subjects.items():
        recipe = repr(_keys_of(subject)) if subject.record else str(source)
        seeds = (recipe, subject.settings.seed, subject.settings.data_seed)
        methods.setdefault((recipe, repeats[seeds]), []).append(source)
        repeats[seeds] += 1

    firsts = [subjects[sources[0]] for sources in methods.values()]
    names = [_name_among(subject, firsts) for subject in firsts]
    named = {}
    for name, subject, sources in zip(names, firsts, methods.values(), strict=True):
        named[name if names.count(name) == 1 else f"{subject.network.name}, {sources[0]}"] = sources
    return named


def _keys_of(subject: Subject) -> dict[str, Any]:
    """How it was trained, but for the seeds."""
    keys = subject.record.settings.by_key() if subject.record else {}
    return {key: value for key, value in keys.items() if key not in _SEEDS}


def _name_among(subject: Subject, others: list[Subject]) -> str:
    name = subject.network.name
    namesakes = [_keys_of(other) for other in others if other.network.name == name]
    telling = []
    for key, value in _keys_of(subject).items():
        if any(keys.get(key) != value for keys in namesakes):
            telling.append(f"{key.rpartition('.')[2]}={value}")
    return name if len(telling) > _MOST_KEYS_IN_A_NAME else ", ".join([name, *telling])


def _check_same_problems(
    methods: dict[str, list[Path]], subjects: dict[Path, Subject], batches: dict[Path, list[Batch]]
) -> None:
    """Problems are told apart by their test signals and measurements themselves."""
    for source in subjects:
        for name, sources in methods.items():
            if any(_same_data(batches[source], batches[other]) for other in sources):
                continue
            own = subjects[source].settings
            theirs = subjects[sources[0]].settings.by_key()
            keys = [key for key, value in own.by_key().items() if theirs.get(key) != value]
            cause = "Their operators, instruments or test signals are not the same."
            if data_keys := [key for key in keys if key.startswith("data.") and key not in _SEEDS]:
                cause = f"These keys differ: {', '.join(data_keys)}."
            elif own.data_seed not in {subjects[other].settings.data_seed for other in sources}:
                cause = (
                    f"The seed draws the matrix and splits the signals, and {name} has no run with seed "
                    f"{own.data_seed}. Train every model with the same seeds, or all with one --data.seed."
                )
            raise ValueError(f"The problems of {source} and {sources[0]} differ, so no table would be fair. {cause}")


def _same_data(first: Sequence[Batch], second: Sequence[Batch]) -> bool:
    if len(first) != len(second):
        return False
    for one, other in zip(first, second, strict=True):
        for mine, theirs in ((one.known, other.known), (one.measured(None), other.measured(None))):
            if mine.shape != theirs.shape:
                return False
            if (mine - theirs).nan_to_num().norm() > _ROUNDING * mine.nan_to_num().norm():
                return False
    return True
