"""How time and memory grow when one thing about the problem grows tenfold. Each size runs in a new process."""

import multiprocessing
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .. import metrics
from .._checks import seeded
from ..files.atomic import check_folder
from ..files.writing import write_table
from ..operators import SubsampledDCT
from ..priors import SparseGaussian
from ..recover import recover
from ..solver import BOSSAMP
from ..structures import Groups, Joint, OverlappingGroups, Structure
from .problems import gaussian_matrix, group_sparse_signals, with_noise

Problem = tuple[Callable[[], Tensor], Tensor]
_PRIOR = SparseGaussian(0.16)


def _unknowns(n: int, device: str) -> Problem:
    operator = SubsampledDCT(n, 2 * n // 5).to(device)
    x = group_sparse_signals(_PRIOR, (n,), 5, round(0.032 * n), seeded(0))
    y, _ = with_noise(operator(x.to(device)), 30, seeded(1))
    return lambda: recover(operator, y, groups=5).x, x


def _fixed_depth(
    x: Tensor, structure: Structure, device: str, depth: int = 20, prior: SparseGaussian = _PRIOR
) -> Problem:
    A = gaussian_matrix(590, 1000, seeded(0)).to(device)
    y, _ = with_noise(x.to(device) @ A.T, 25, seeded(2))
    solver = BOSSAMP(A, prior, structure, tol=0, max_iter=depth)
    return lambda: solver(y), x


def _memberships(count: int, device: str) -> Problem:
    """Random groups of 5, of which about 20 are active."""
    structure = OverlappingGroups(torch.rand(count // 5, 1000, generator=seeded(3)).topk(5).indices)
    prior = SparseGaussian(100 / count)
    support = structure.sample_support((32, 1000), prior.density, seeded(1))
    return _fixed_depth(prior.sample((32, 1000), support=support, generator=seeded(1)), structure, device, prior=prior)


def _grouped(*lead: int, size: int = 5) -> Tensor:
    return group_sparse_signals(_PRIOR, (*lead, 1000), size, 160 // size, seeded(1), joint=len(lead) > 1)


_CASES: dict[str, tuple[int, Callable[[int, str], Problem]]] = {
    "unknowns": (100_000, _unknowns),
    "batch": (512, lambda count, device: _fixed_depth(_grouped(count), Groups(size=5), device)),
    "blocks": (8, lambda count, device: _fixed_depth(_grouped(32, count, size=1), Joint(), device)),
    "memberships": (4000, _memberships),
    "iterations": (20, lambda count, device: _fixed_depth(_grouped(256), Groups(size=5), device, count)),
}


def _peak_megabytes() -> float:
    import resource

    status = Path("/proc/self/status")
    if status.exists():  # On Linux ru_maxrss starts at the parent's peak.
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


@torch.no_grad()
def measure(name: str, size: int, device: str) -> dict[str, Any]:
    before = _peak_megabytes()
    solve, x = _CASES[name][1](size, device)
    seconds: list[float] = []
    while len(seconds) < 5 and sum(seconds) < 3:
        began = time.perf_counter()
        estimate = solve().cpu()
        seconds.append(time.perf_counter() - began)
    return {
        "grows": name,
        "size": size,
        "seconds": min(seconds),
        "added_MB": _peak_megabytes() - before,
        "peak_MB": _peak_megabytes(),
        "nmse_db": float(metrics.db(metrics.nmse(estimate, x).mean())),
    }


def run(output: Path, device: str) -> tuple[list[dict[str, Any]], list[Path]]:
    check_folder(output)
    rows = []
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for name, (size, _) in _CASES.items():
            small, large = (pool.submit(measure, name, factor * size, device).result() for factor in (1, 10))
            ratios = {"time_x": large["seconds"] / small["seconds"], "memory_x": large["added_MB"] / small["added_MB"]}
            rows += [small | dict.fromkeys(ratios), large | ratios]
    write_table(output / "scale.csv", rows)
    return rows, [output / "scale.csv"]
