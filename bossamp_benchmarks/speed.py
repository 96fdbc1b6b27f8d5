"""The solver's time beside its own matrix products, our baselines and other packages, interleaved in one run."""

import importlib
import importlib.util
import statistics
import time
import warnings
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from unfolded_bossamp import metrics
from unfolded_bossamp.files.atomic import check_folder
from unfolded_bossamp.files.writing import write_table
from unfolded_bossamp.solver import native

from .cases import PaperProblem, TimedCase
from .operations import operation_counts
from .parts import other_parts
from .peers import peer_cases, single_peer_cases
from .solvers import recover_case, solver_cases

_SPINNING = 0.15  # Seconds, for which NumPy's threads would take the cores from the next case.
_SMALL = (150, 300)
_SMALL_NONZEROS = 40
_SMALL_BATCH = 8


@dataclass
class _Timing:
    case: TimedCase
    estimate: Any
    seconds: dict[int, float] = field(default_factory=dict)  # For one signal, by the number of the round.


@torch.no_grad()
def run(
    output: Path, device: str, *, m: int = 590, n: int = 1000, batch: int = 256, rounds: int = 21
) -> tuple[list[dict[str, Any]], list[Path]]:
    """The paper's Gaussian problem with groups of 5, on one matrix, in float32."""
    check_folder(output)
    problem = PaperProblem.draw(m, n, batch, device)
    small = PaperProblem.draw(*_SMALL, batch=_SMALL_BATCH, device=device, nonzeros=_SMALL_NONZEROS)
    cases = [*solver_cases(problem), *other_parts(problem), *peer_cases(problem)]
    cases += [recover_case(small, "one, small"), *single_peer_cases(small, "one, small")]
    with warnings.catch_warnings(action="ignore"), _equal_threads():
        timings = _time_in_turn(cases, rounds, device)

    by_name = {(timing.case.problem, timing.case.method): timing for timing in timings}
    rows = []
    for timing in timings:
        reference = by_name.get((timing.case.problem, timing.case.against))
        rows.append(_row(timing, reference, small.x if timing.case.problem == "one, small" else problem.x))
    for name, (forward, both) in operation_counts(problem.A, problem.y).items():
        for part, count in (("forward", forward), ("with the backward pass", both)):
            rows.append(dict.fromkeys(rows[0]) | {"signals": "operations", "method": f"{name}, {part}", "count": count})
    rows.append(dict.fromkeys(rows[0]) | {"signals": "iterations in", "method": _loop(device)})
    write_table(output / "speed.csv", rows)
    return rows, [output / "speed.csv"]


def _loop(device: str) -> str:
    """What has run real AMP on a dense matrix."""
    if not native.VARIANTS:
        return "the plain layer: the kernel was not built"
    return f"the native kernel, {native.VARIANTS[-1]}" if torch.device(device).type == "cpu" else "the plain layer"


def _equal_threads() -> AbstractContextManager[Any]:
    """Hold the peers' linear algebra to as many threads as torch has. threadpoolctl comes with them."""
    if not importlib.util.find_spec("threadpoolctl"):
        return nullcontext()
    return importlib.import_module("threadpoolctl").threadpool_limits(torch.get_num_threads())


def _time_in_turn(cases: list[TimedCase], rounds: int, device: str) -> list[_Timing]:
    timings = [_Timing(case, case.solve()) for case in cases]  # This is also the warm-up.
    for turn in range(rounds):
        for timing in timings:
            if turn % timing.case.every == 0:
                timing.seconds[turn] = _seconds_a_signal(timing.case, device)
                if timing.case.leaves_threads_spinning:
                    time.sleep(_SPINNING)
    return timings


def _seconds_a_signal(case: TimedCase, device: str) -> float:
    began = time.perf_counter()
    case.solve()
    torch.zeros(1, device=device).cpu()  # Waits for the device.
    return (time.perf_counter() - began) / case.signals


def _row(timing: _Timing, reference: _Timing | None, x: Tensor) -> dict[str, Any]:
    """The ratio is the median over rounds, each taken within its round."""
    case = timing.case
    error_db = None
    if timing.estimate is not None:
        errors = metrics.nmse(torch.as_tensor(timing.estimate).cpu(), x[: case.signals])
        error_db = float(metrics.db(errors.mean()))
    ratio = None
    if reference is not None:
        ratio = statistics.median(seconds / reference.seconds[turn] for turn, seconds in timing.seconds.items())
    return {
        "signals": case.problem,
        "method": case.method,
        "ms_per_signal": 1000 * statistics.median(timing.seconds.values()),
        "nmse_db": error_db,
        "ratio": ratio,
        "to": case.against,
        "count": None,
    }
