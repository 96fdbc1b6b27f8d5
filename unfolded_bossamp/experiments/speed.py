"""The solver's time beside its own matrix products, our baselines and other packages, interleaved in one run."""

import importlib
import importlib.util
import statistics
import time
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import metrics
from .._checks import seeded
from ..baselines import AMP, HGAMP, GroupLasso
from ..files.atomic import check_folder
from ..files.writing import write_table
from ..priors import SparseGaussian
from ..recover import recover
from ..solver import BOSSAMP
from ..structures import Groups
from .problems import gaussian_matrix, group_sparse_signals, with_noise
from .speed_cases import Case, other_parts

_PEERS = ("celer", "skglm")
_SIZE, _DENSITY, _SNR_DB = 5, 0.16, 25
_PENALTIES = np.geomspace(0.002, 0.1, 8)  # As shares of the least that gives x = 0.


@torch.no_grad()
def run(
    output: Path, device: str, *, m: int = 590, n: int = 1000, batch: int = 256, rounds: int = 21, compiled: bool = True
) -> tuple[list[dict[str, Any]], list[Path]]:
    """The paper's Gaussian problem with groups of 5, on one matrix, in float32."""
    check_folder(output)
    generator, prior = seeded(0), SparseGaussian(_DENSITY)
    A = gaussian_matrix(m, n, generator)
    x = group_sparse_signals(prior, (batch + 4, n), _SIZE, round(_DENSITY * n / _SIZE), generator)
    y, noise = with_noise(x @ A.T, _SNR_DB, generator)
    tuning = (y[batch:], x[batch:])  # Penalties are chosen on signals that are not timed.
    cases = _our_cases(A.to(device), y[:batch].to(device), noise[:batch], tuning, compiled)
    cases += other_parts(A.to(device), y[:batch].to(device), noise[:batch], _SIZE, _DENSITY)
    for name in _PEERS:
        if importlib.util.find_spec(name):
            cases += _peer_cases(name, A.numpy(), y[: min(batch, 8)].numpy(), tuning)
    with warnings.catch_warnings(action="ignore"), _equal_threads():
        estimates = [case.solve() for case in cases]  # This is also the warm-up.
        seconds: list[dict[int, float]] = [{} for _ in cases]
        for turn in range(rounds):
            for case, times in zip(cases, seconds, strict=True):
                if turn % case.every == 0:
                    times[turn] = _timed(case.solve, device) / case.signals
    rows = [_row(*entry, cases, seconds, x) for entry in zip(cases, estimates, seconds, strict=True)]
    write_table(output / "speed.csv", rows)
    return rows, [output / "speed.csv"]


def _equal_threads() -> AbstractContextManager[Any]:
    """Hold the peers' linear algebra to as many threads as torch has. threadpoolctl comes with them."""
    if not importlib.util.find_spec("threadpoolctl"):
        return nullcontext()
    return importlib.import_module("threadpoolctl").threadpool_limits(torch.get_num_threads())


def _timed(solve: Callable[[], Any], device: str) -> float:
    began = time.perf_counter()
    solve()
    torch.zeros(1, device=device).cpu()  # Waits for the device.
    return time.perf_counter() - began


def _our_cases(A: Tensor, y: Tensor, noise: Tensor, tuning: tuple[Tensor, Tensor], compiled: bool) -> list[Case]:
    prior, groups, batch, few = SparseGaussian(_DENSITY), Groups(size=_SIZE), len(y), y[:16]
    solvers = {"BOSSAMP": BOSSAMP(A, prior, groups)}
    if compiled:
        solvers["BOSSAMP compiled"] = BOSSAMP(A, prior, groups)
        solvers["BOSSAMP compiled"].compile()
    counts = solvers["BOSSAMP"].solve(y).iterations

    def products(vectors: Tensor, iterations: int) -> None:
        for _ in range(iterations):
            _ = (vectors @ A) @ A.T

    def batch_floor(iterations: int) -> None:
        whole, rest = divmod(iterations, batch)
        products(y, whole)
        products(y[:rest], 1)

    def single_floor() -> None:
        for vector, iterations in zip(few, counts.tolist(), strict=False):
            products(vector, iterations)

    def lasso(vectors: Tensor, share: float) -> GroupLasso:
        penalty = share * GroupLasso(A, groups).largest_penalty(vectors)
        return GroupLasso(A, groups, penalty, rho=0.1, alpha=1.6, tol=3e-3, absolute_tol=1e-5)

    trial = tuning[0].to(A.device)
    share = min(_PENALTIES, key=lambda share: float(metrics.nmse(lasso(trial, share)(trial).cpu(), tuning[1]).mean()))
    rivals: dict[str, Any] = {
        "AMP": AMP(A, 2.678 * (_DENSITY * A.shape[1]) ** -0.181),
        "HGAMP": HGAMP(A, prior, groups, noise),
        "GroupLasso": lasso(y, share),
    }
    cases = [Case("one", "floor", single_floor, len(few))]
    for name, solver in solvers.items():
        cases.append(Case("one", name, lambda s=solver: torch.stack([s(v) for v in few]), len(few), "floor"))  # type: ignore[misc]
    matrix, vectors = (values.numpy(force=True).astype(np.float64) for values in (A, few[:4]))
    cases.append(
        Case(
            "one",
            "recover",
            lambda: np.stack([recover(matrix, v, groups=_SIZE).x for v in vectors]),
            len(vectors),
            "floor",
        )
    )
    cases.append(Case("batch", "floor", partial(batch_floor, int(counts.sum())), batch))
    for name, solver in (solvers | rivals).items():
        cases.append(Case("batch", name, lambda s=solver: s(y), batch, "floor", 1 if name in solvers else 5))  # type: ignore[misc]
    # It stops sooner than the paper's solver, so its own products are less than the floor.
    own = partial(batch_floor, int(recover(A, y, groups=_SIZE).iterations.sum()))
    return [
        *cases,
        Case("batch", "recover", lambda: recover(A, y, groups=_SIZE).x, batch, "floor"),
        Case("batch", "recover's products", own, batch, "recover"),
    ]


def _peer_cases(name: str, A: np.ndarray, y: np.ndarray, tuning: tuple[Tensor, Tensor]) -> list[Case]:
    peer = importlib.import_module(name)
    dtype = np.float32 if name == "celer" else np.float64  # skglm compiles for doubles only.
    A, y = np.asfortranarray(A, dtype), y.astype(dtype)

    options = {"fit_intercept": False} | ({"tol": 1e-6} if name == "skglm" else {})  # Its default stops too early.

    def alphas(vector: np.ndarray, shares: Any) -> Any:
        return shares * np.linalg.norm((vector @ A).reshape(-1, _SIZE), axis=1).max() / len(vector)

    def fitted(vectors: np.ndarray, share: float) -> np.ndarray:
        models = (peer.GroupLasso(groups=_SIZE, alpha=alphas(v, share), **options).fit(A, v) for v in vectors)
        return np.stack([model.coef_ for model in models])

    def cross_validated() -> np.ndarray:
        """Five folds, each down the path of penalties from a warm start, then a fit at the best."""
        grid, misfits = alphas(y[0], _PENALTIES[::-1]), np.zeros(len(_PENALTIES))
        for fold in range(5):
            held = np.arange(len(A)) % 5 == fold
            rows, model = np.asfortranarray(A[~held]), peer.GroupLasso(_SIZE, warm_start=True, **options)
            for index, alpha in enumerate(grid):
                model.set_params(alpha=alpha).fit(rows, y[0, ~held])
                misfits[index] += np.square(A[held] @ model.coef_ - y[0, held]).sum()
        return fitted(y[:1], _PENALTIES[::-1][misfits.argmin()])

    with warnings.catch_warnings(action="ignore"):
        trial = tuning[0].numpy().astype(dtype)
        share = min(_PENALTIES, key=lambda share: float(metrics.nmse(fitted(trial, share), tuning[1]).mean()))
    return [
        Case("one", name, lambda: fitted(y[:4], share), min(4, len(y)), "recover", 2),
        Case("batch", name, lambda: fitted(y, share), len(y), "BOSSAMP", 5),
        Case("batch", f"{name} cross-validated", cross_validated, 1, "recover", 10),
    ]


def _row(
    case: Case, estimate: Any, times: dict[int, float], cases: list[Case], seconds: list[dict[int, float]], x: Tensor
) -> dict[str, Any]:
    """The ratio is the median over rounds, each taken within its round."""
    others = [t for c, t in zip(cases, seconds, strict=True) if c.problem == case.problem and c.method == case.against]
    error = None if estimate is None else metrics.nmse(torch.as_tensor(estimate).cpu(), x[: case.signals]).mean()
    return {
        "signals": case.problem,
        "method": case.method,
        "ms_per_signal": 1000 * statistics.median(times.values()),
        "nmse_db": None if error is None else float(metrics.db(error)),
        "ratio": statistics.median(times[turn] / others[0][turn] for turn in times) if others else None,
        "to": case.against,
    }
