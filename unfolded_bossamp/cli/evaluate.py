"""`unfolded-bossamp evaluate`."""

import dataclasses
import warnings
from pathlib import Path
from typing import Any, Literal

from jsonargparse import ArgumentParser, Namespace

from ..experiments.paper.settings import Sweep
from ..files.atomic import check_writable
from .parsing import add_device, add_imports, add_text_options, checked_device, new_parser, text_options

# The flags that replace a run's test data.
_OF_THE_DATA = ("signals", "measurements", "layout", "snr_db")

_Rows = list[dict[str, Any]]


@dataclasses.dataclass(frozen=True)
class _SweepFlags(Sweep):
    # jsonargparse looks a class's name up in the top package, where "Sweep" would load torch.
    __doc__ = Sweep.__doc__


def parser() -> ArgumentParser:
    parser = new_parser("evaluate", config=True)
    add = parser.add_argument
    add("--model", type=Path | None, help="A run's folder, or a model file; by default the latest run in runs/.")
    add("--compare", type=list[Path], default=[], help="Runs or models to set side by side, on the same test data.")
    add(
        "--output",
        "-o",
        type=Path | None,
        help="The folder for tables and pictures; by default evaluation/ beside the model, or one in runs/.",
    )
    add("--signals", type=str | None, help="A file of test signals; by default the run's held-out ones.")
    add("--measurements", type=str | None, help="Recorded measurements, of --signals or alone; by default simulated.")
    add("--layout", type=Literal["rows", "columns"] | None, help="How the signals lie, where the shape does not tell.")
    add("--snr_db", type=float | None, help="The simulated signal-to-noise ratio; by default the run's, or 30.")
    add("--recover", action="store_true", help="Add a row for recover, which is told no prior and takes longer.")
    add("--speed", action="store_true", help="Time the solver against its matrix products and its rivals instead.")
    add("--scale", action="store_true", help="Measure how time and memory grow with the problem instead.")
    add("--realizations", type=int | None, help="The sweep's realizations at each point; by default its own count.")
    add("--table", type=Path | None, help="Where to write the table of results as well: .xlsx, .h5 or .csv.")
    add_device(parser)
    add_imports(parser)
    parser.add_class_arguments(_SweepFlags, "sweep")
    add_text_options(parser)
    return parser


def run(options: Namespace) -> None:
    from ..files.writing import check_table_format, write_table
    from ..learning.comparison import table_of

    device = checked_device(options.device)
    if options.table is not None:
        check_table_format(options.table)
        check_writable(options.table, [options.signals, options.measurements])

    job = _job(options)
    if job == "sweep":
        rows, files = _sweep(options, device)
    elif job == "compare":
        rows, files = _compare(options, device)
    elif job == "model":
        rows, files = _model(options, device)
    else:
        rows, files = _benchmark(job, options, device)
    if not rows:  # A sweep has none until all its points are done.
        return
    if job != "sweep":  # It prints its own summary.
        _print_table(rows)
    if options.table is not None:
        write_table(options.table, table_of(rows))
        files.append(options.table)
    print("Wrote", *files, sep="\n  ")


def _job(options: Namespace) -> str:
    """One of model, compare, sweep, speed and scale."""
    if "compare" in options.given and not options.compare:
        raise ValueError("--compare takes one or more runs.")
    if options.compare and options.recover:
        raise ValueError("--recover adds a row for one --model. Leave it out, or --compare.")
    jobs = [name for name in ("compare", "speed", "scale") if options[name]]
    if any(key.partition(".")[0] == "sweep" for key in options.given):
        jobs.append("sweep")
    if options.model or (_changes(options) and not options.compare):
        jobs.append("model")
    if len(jobs) > 1:
        raise ValueError("evaluate does one thing at a time: a model, --compare, a sweep, --speed or --scale.")
    if options.realizations is not None and jobs != ["sweep"]:
        raise ValueError("--realizations belongs to a sweep, such as --config configs/paper/gaussian_snr.yaml.")
    return jobs[0] if jobs else "model"


def _changes(options: Namespace) -> dict[str, Any]:
    return {name: options[name] for name in _OF_THE_DATA if options[name] is not None}


def _sweep(options: Namespace, device: str) -> tuple[_Rows, list[Path]]:
    from ..experiments.paper import run_sweep

    sweep = Sweep(**options.sweep.as_dict())
    if options.realizations is not None:
        sweep = dataclasses.replace(sweep, realizations=options.realizations)
    output = options.output or Path("runs/sweep")
    rows = run_sweep(sweep, output, device=device)
    return rows, [output / name for name in ("results.csv", "figure.png", "figure.pdf")]


def _benchmark(job: str, options: Namespace, device: str) -> tuple[_Rows, list[Path]]:
    from bossamp_benchmarks import scaling, speed

    benchmark = speed if job == "speed" else scaling
    return benchmark.run(options.output or Path("runs", job), device)


def _model(options: Namespace, device: str) -> tuple[_Rows, list[Path]]:
    from ..experiments.evaluation import evaluate

    source = options.model or _latest_run()
    output = options.output or _usual_output(source, options)
    return evaluate(_subject(source, options, device), output, options.recover)


def _compare(options: Namespace, device: str) -> tuple[_Rows, list[Path]]:
    from ..experiments.evaluation import compare_runs

    if len({source.resolve() for source in options.compare}) < len(options.compare):
        raise ValueError("--compare names a run twice.")
    subjects = {source: _subject(source, options, device) for source in options.compare}
    return compare_runs(subjects, options.output or Path("runs/comparison"))


def _subject(source: Path, options: Namespace, device: str) -> Any:
    from ..experiments.evaluation import open_subject
    from ..experiments.models import import_modules

    return open_subject(source, _changes(options), text_options(options), device, import_modules(options["import"]))


def _latest_run() -> Path:
    """The latest that has a model. If none has, the latest that was interrupted, for which loading gives advice."""
    from ..experiments.runs import latest_folder
    from ..files.models import CHECKPOINT_IN_A_RUN, NAME_IN_A_RUN

    latest = latest_folder(NAME_IN_A_RUN, CHECKPOINT_IN_A_RUN)
    try:
        finished = latest_folder(NAME_IN_A_RUN)
    except FileNotFoundError:
        return latest
    if not (latest / NAME_IN_A_RUN).exists():
        warnings.warn(
            f"The latest run, {latest}, has no model yet, so this is {finished}. To finish it: train --resume",
            stacklevel=2,
        )
    return finished


def _usual_output(source: Path, options: Namespace) -> Path:
    """Beside the model, under a name that keeps evaluations on other data apart."""
    name = "evaluation"
    if options.signals:
        name += "_own_signals"
    elif options.measurements:
        name += "_own_measurements"
    if options.snr_db is not None:
        name += f"_{options.snr_db:g}dB"
    folder = source if source.is_dir() else source.parent
    return folder / name


def _print_table(rows: _Rows) -> None:
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    from ..learning.comparison import cells_of

    headings, *lines = cells_of(rows)
    table = Table(box=None, pad_edge=False, collapse_padding=True)
    for heading, cell in zip(headings, lines[0], strict=True):
        two_lines = heading.replace(", ", "\n").replace(" per ", " per\n")
        table.add_column(two_lines, justify="left" if cell[:1].isalpha() else "right", overflow="fold")
    for line in lines:
        table.add_row(*map(Text, line))
    Console().print(table)
    for row in rows:
        if row.get("detail"):
            print(f"{row['method']}: {row['detail']}")
