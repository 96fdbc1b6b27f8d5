"""`unfolded-bossamp evaluate`."""

import dataclasses
import math
from pathlib import Path
from typing import Any, Literal

from jsonargparse import ArgumentParser, Namespace

from ..experiments.paper.settings import Sweep
from ..files.atomic import check_writable
from .parsing import add_device, add_text_options, checked_device, new_parser, text_options

_HEADINGS = {
    "held_out_db": "held out\ndB",
    "nmse_db": "NMSE\ndB",
    "median_nmse_db": "median\ndB",
    "fanmse_db": "FANMSE\ndB",
    "iterations": "iter.",
    "parameters": "param.",
    "ms_per_signal": "ms per\nsignal",
}


@dataclasses.dataclass(frozen=True)
class _SweepFlags(Sweep):
    # jsonargparse looks a class's name up in the top package, where "Sweep" would load torch.
    __doc__ = Sweep.__doc__


def parser() -> ArgumentParser:
    parser = new_parser("evaluate", config=True)
    add = parser.add_argument
    add("--model", type=Path | None, help="A run's folder, or a model file; by default the latest run in runs/.")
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
    parser.add_class_arguments(_SweepFlags, "sweep")
    add_text_options(parser)
    return parser


def run(options: Namespace) -> None:
    from ..experiments.paper import run_sweep
    from ..files.models import NAME_IN_A_RUN
    from ..files.writing import check_table_format

    device = checked_device(options.device)
    if options.table is not None:
        check_table_format(options.table)
        check_writable(options.table, [options.signals, options.measurements])
    jobs = [name for name in ("speed", "scale") if options[name]]
    jobs += ["sweep"] * any(key.partition(".")[0] == "sweep" for key in options.given)
    changes = {
        name: options[name] for name in ("signals", "measurements", "layout", "snr_db") if options[name] is not None
    }
    if len(jobs) + bool(options.model or changes) > 1:
        raise ValueError("evaluate does one thing at a time: a model, a sweep, --speed or --scale.")
    if options.realizations is not None and jobs != ["sweep"]:
        raise ValueError("--realizations belongs to a sweep, such as --config configs/paper/gaussian_snr.yaml.")
    if jobs == ["sweep"]:
        sweep = Sweep(**options.sweep.as_dict())
        if options.realizations is not None:
            sweep = dataclasses.replace(sweep, realizations=options.realizations)
        if rows := run_sweep(sweep, output := options.output or Path("runs/sweep"), device=device):
            _finish(rows, [output / name for name in ("results.csv", "figure.png", "figure.pdf")], options.table)
        return
    if jobs:
        from ..experiments import scaling, speed

        rows, files = (speed if options.speed else scaling).run(options.output or Path("runs", jobs[0]), device)
    else:
        from ..experiments.learned import evaluation, runs

        source = options.model or runs.latest_folder(NAME_IN_A_RUN)
        name = (
            "evaluation"
            + "_own_signals" * bool(options.signals)
            + "_own_measurements" * bool(options.measurements and not options.signals)
            + (f"_{options.snr_db:g}dB" if "snr_db" in changes else "")
        )
        output = options.output or (source if source.is_dir() else source.parent) / name
        rows, files = evaluation.evaluate(source, output, changes, text_options(options), device, options.recover)
    _print_table(rows)
    _finish(rows, files, options.table)


def _finish(rows: list[dict[str, Any]], files: list[Path], table: Path | None) -> None:
    from ..files.writing import write_table

    if table is not None:
        write_table(table, rows)
    print("Wrote", *files, *filter(None, [table]), sep="\n  ")


def _print_table(rows: list[dict[str, Any]]) -> None:
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table, names = Table(box=None, pad_edge=False), [name for name in rows[0] if name != "detail"]
    for name in names:
        table.add_column(
            _HEADINGS.get(name, name.replace("_", " ")), justify="left" if isinstance(rows[0][name], str) else "right"
        )
    for row in rows:
        table.add_row(*(Text(_cell(name, row[name])) for name in names))
    Console().print(table)
    for row in rows:
        if row.get("detail"):
            print(f"{row['method']}: {row['detail']}")


def _cell(name: str, value: Any) -> str:
    if value is None or (isinstance(value, float) and not math.isfinite(value) and name == "fanmse_db"):
        return "-"
    if isinstance(value, float):
        return f"{value:.1f}" if name.endswith("_db") or value >= 100 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)
