"""Running a sweep: what is left to do, this worker's share of it, and the files at the end."""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from ...files.atomic import check_folder
from ...priors import Prior
from ...solver import ConvergenceWarning
from ...structures import Structure
from ...utilities.limits import require_memory
from .comparison import Comparison
from .methods import Trial
from .settings import Sweep, count_of
from .store import Store
from .summary import summarize


def run_sweep(
    sweep: Sweep,
    output: Path | str,
    device: torch.device | str = "cpu",
    *,
    prior: Callable[[Any], Prior] | None = None,
    structure: Callable[[int], Structure] | None = None,
    methods: Mapping[str, Callable[[Trial], Any]] | None = None,
) -> list[dict[str, Any]]:
    """Run or resume `sweep`, and write results.csv, figure.png and figure.pdf in the folder `output`.

    Under torchrun each worker takes its share, and the last to finish writes the files.

    Args:
        sweep: What to measure.
        output: The folder. Its `state/` keeps every finished realization.
        device: Where to solve. The problems are drawn on the CPU, so they are the same on any device.
        prior: Makes your prior from a density. It replaces the sweep's, for the signals and the methods alike.
        structure: Makes your structure from each of the group sizes. BOSSAMP uses it, and if it defines
            `sample_support`, so do the signals.
        methods: Your own, by name. Each takes a `Trial` and returns a result with `x` and `iterations`.

    Returns:
        The rows of the table, or none while other workers are still busy.
    """
    if not isinstance(sweep, Sweep):
        raise TypeError(f"sweep must be a Sweep, such as Sweep(snr_db=(10, 20, 30)), not {sweep!r}.")
    comparison = Comparison(sweep, prior, structure, methods or {})
    require_memory(12 * sweep.measurements[-1] * sweep.n, "The sweep's largest matrix", "Lower n or measurements.")
    rank, workers = _worker()
    folder = Path(output).expanduser()
    check_folder(folder)
    store = Store(folder / "state", comparison.identity)
    _work(comparison, store, rank, workers, _own_device(torch.device(device)))
    if not all(all(store.finished(m, count_of(sweep))) for m in sweep.measurements):
        print(f"Worker {rank} is done. The last one to finish writes the results in {folder}.")
        return []
    rows = summarize(comparison, store)
    _write(sweep, rows, folder)
    return rows


def _work(comparison: Comparison, store: Store, rank: int, workers: int, device: torch.device) -> None:
    count = count_of(comparison.sweep)
    sizes = comparison.sweep.measurements
    finished = [store.finished(m, count) for m in sizes]

    def pending() -> Iterator[tuple[int, int]]:
        # All sizes advance together, which keeps the estimate of the time left honest.
        for index in range(count):
            for place, m in enumerate(sizes):
                if (index + place) % workers == rank and not finished[place][index]:
                    yield m, index

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), disable=rank > 0) as progress, _repeatable():
        for m, index in progress.track(pending(), sum(1 for _ in pending()), description="Matrices"):
            store.add(m, index, comparison.scores(m, index, device), rank)


@contextmanager
def _repeatable() -> Iterator[None]:
    """One thread, since the order of a sum decides the fate of a problem at the phase transition.

    Divergence is among the things measured, so it is not warned of.
    """
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.no_grad(), warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            yield
    finally:
        torch.set_num_threads(threads)


def _worker() -> tuple[int, int]:
    rank = os.environ.get("RANK", "0")
    workers = os.environ.get("WORLD_SIZE", "1")
    if not (rank.isdecimal() and workers.isdecimal() and int(rank) < int(workers)):
        raise ValueError(f"RANK={rank} and WORLD_SIZE={workers} name no worker. Unset them, or start with torchrun.")
    return int(rank), int(workers)


def _own_device(device: torch.device) -> torch.device:
    if device.type == "cuda" and device.index is None and torch.cuda.device_count():
        return torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")) % torch.cuda.device_count())
    return device


def _write(sweep: Sweep, rows: list[dict[str, Any]], folder: Path) -> None:
    # Matplotlib loads slowly, and the command line imports this module for its help.
    from ...learning.plots import write_report
    from .figures import sweep_figure

    write_report(folder, rows, dict.fromkeys(("figure.png", "figure.pdf"), sweep_figure(sweep, rows)))
