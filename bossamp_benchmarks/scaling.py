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

from unfolded_bossamp import metrics
from unfolded_bossamp.experiments.problems import gaussian_matrix, group_sparse_signals, with_noise
from unfolded_bossamp.files.atomic import check_folder
from unfolded_bossamp.files.writing import write_table
from unfolded_bossamp.likelihoods import Clipped
from unfolded_bossamp.operators import Mask, SubsampledDCT
from unfolded_bossamp.priors import SparseGaussian
from unfolded_bossamp.recover import recover
from unfolded_bossamp.solver import BOSSAMP, pretrained
from unfolded_bossamp.structures import Groups, Joint, OverlappingGroups, Structure
from unfolded_bossamp.utilities.checks import seeded

from .synthetic import simulated_coils, smooth_picture, tones

Problem = tuple[Callable[[], Tensor], Tensor]
_PRIOR = SparseGaussian(0.16)
_PICTURE_WIDTH = 160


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


def _picture(pixels: int, device: str) -> Problem:
    """The picture network, on a picture of which 30% is kept."""
    shape = (pixels // _PICTURE_WIDTH, _PICTURE_WIDTH)
    x = smooth_picture(shape)
    operator = Mask(torch.rand(shape, generator=seeded(1)) < 0.3).to(device)
    network = pretrained("picture").to(device)
    return lambda: network(operator(x.to(device)), operator), x


def _coil_picture(pixels: int, device: str) -> Problem:
    shape = (pixels // _PICTURE_WIDTH, _PICTURE_WIDTH)
    x = smooth_picture(shape) + 0j
    scanner = simulated_coils(shape).to(device)
    network = pretrained("picture").to(device)
    return lambda: network(scanner(x.to(device)), scanner), x


def _series(n: int, device: str) -> Problem:
    """The spectrum prior, on tones of which half of the samples are kept."""
    x = tones(n)
    operator = Mask(torch.rand(n, generator=seeded(1)) < 0.5).to(device)
    return lambda: recover(operator, operator(x.to(device)), prior="spectrum", check=False, progress=False).x, x


def _sources(n: int, device: str) -> Problem:
    """Twenty iterations and the selection, for five sources in 15 blocks of 64 measurements."""
    A = gaussian_matrix(64, n, seeded(0)).to(device)
    x = group_sparse_signals(_PRIOR, (15, n), 1, 5, seeded(1), joint=True)
    y, _ = with_noise(x.to(device) @ A.T, 20, seeded(2))
    solver = BOSSAMP(A, None, Joint(), linear="sbl", tune="noise", tol=0, max_iter=20)
    return lambda: solver(y), x


def _clipped(n: int, device: str) -> Problem:
    operator = SubsampledDCT(n, n // 2).to(device)
    x = group_sparse_signals(_PRIOR, (n,), 5, round(0.032 * n), seeded(0))
    y, noise = with_noise(operator(x.to(device)), 30, seeded(1))
    instrument = Clipped(-y.std(), y.std())
    options: dict[str, Any] = {"linear": "vamp", "noise_variance": noise, "likelihood": instrument, "tol": 0}
    solver = BOSSAMP(operator, _PRIOR, Groups(size=5), max_iter=20, **options)
    readings = instrument.simulate(y)
    return lambda: solver(readings), x


_CASES: dict[str, tuple[int, Callable[[int, str], Problem]]] = {
    "unknowns": (100_000, _unknowns),
    "batch": (512, lambda count, device: _fixed_depth(_grouped(count), Groups(size=5), device)),
    "blocks": (8, lambda count, device: _fixed_depth(_grouped(32, count, size=1), Joint(), device)),
    "memberships": (4000, _memberships),
    "iterations": (20, lambda count, device: _fixed_depth(_grouped(256), Groups(size=5), device, count)),
    "pixels": (25_600, _picture),
    "pixels behind coils": (6400, _coil_picture),
    "samples": (8192, _series),
    "SBL's columns": (2000, _sources),
    "clipped unknowns": (50_000, _clipped),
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
