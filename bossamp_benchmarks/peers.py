"""The group lassos of other packages on the paper's problem. They solve one signal at a time."""

import importlib
import importlib.util
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .cases import GROUP_SIZE, PENALTIES, PaperProblem, TimedCase

_SINGLE_SIGNALS = 8
_BATCH_SIGNALS = 8
_FOLDS = 5


class Peer(NamedTuple):
    name: str
    dtype: type
    options: dict[str, Any]

    def group_lasso(self, **options: Any) -> Any:
        return importlib.import_module(self.name).GroupLasso(GROUP_SIZE, fit_intercept=False, **self.options, **options)


PEERS = (
    Peer("celer", np.float32, {}),
    Peer("skglm", np.float64, {"tol": 1e-6}),  # It compiles for doubles only, and by default stops too early.
)


def peer_cases(problem: PaperProblem) -> list[TimedCase]:
    cases = single_peer_cases(problem, "one")
    for peer in _installed():
        A, y, solve = _tuned(peer, problem)
        cross_validated = partial(_cross_validated, peer, A, y[0])
        cases.append(TimedCase("batch", peer.name, partial(solve, y), len(y), against="BOSSAMP", every=5))
        cases.append(TimedCase("batch", f"{peer.name} cross-validated", cross_validated, 1, "recover", every=10))
    return [case._replace(leaves_threads_spinning=True) for case in cases]


def single_peer_cases(problem: PaperProblem, name: str) -> list[TimedCase]:
    cases = []
    for peer in _installed():
        _, y, solve = _tuned(peer, problem)
        singles = y[:_SINGLE_SIGNALS]
        cases.append(TimedCase(name, peer.name, partial(solve, singles), len(singles), against="recover", every=2))
    return [case._replace(leaves_threads_spinning=True) for case in cases]


def _installed() -> list[Peer]:
    return [peer for peer in PEERS if importlib.util.find_spec(peer.name)]


def _tuned(peer: Peer, problem: PaperProblem) -> tuple[np.ndarray, np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """The matrix and some measurements as the peer likes them, and its solve at the best penalty."""

    def as_array(values: Tensor) -> np.ndarray:
        return values.numpy(force=True).astype(peer.dtype)

    A = np.asfortranarray(as_array(problem.A))
    with warnings.catch_warnings(action="ignore"):
        best_share = problem.best_penalty(lambda y, share: _solved(peer, A, as_array(y), share))
    return A, as_array(problem.y[:_BATCH_SIGNALS]), partial(_solved, peer, A, share=best_share)


def _solved(peer: Peer, A: np.ndarray, vectors: np.ndarray, share: float) -> np.ndarray:
    return np.stack([peer.group_lasso(alpha=share * _largest_alpha(A, y)).fit(A, y).coef_ for y in vectors])


def _cross_validated(peer: Peer, A: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Each fold goes down the path of penalties from a warm start. Then all rows are fitted at the best one."""
    shares = PENALTIES[::-1]
    alphas = shares * _largest_alpha(A, y)
    misfits = np.zeros(len(shares))
    for fold in range(_FOLDS):
        is_held_out = np.arange(len(A)) % _FOLDS == fold
        kept_rows = np.asfortranarray(A[~is_held_out])
        model = peer.group_lasso(warm_start=True)
        for index, alpha in enumerate(alphas):
            model.set_params(alpha=alpha).fit(kept_rows, y[~is_held_out])
            misfits[index] += np.square(A[is_held_out] @ model.coef_ - y[is_held_out]).sum()
    return _solved(peer, A, y[None], shares[misfits.argmin()])


def _largest_alpha(A: np.ndarray, y: np.ndarray) -> float:
    """The least penalty that gives x = 0, in scikit-learn's scaling."""
    return float(np.linalg.norm((y @ A).reshape(-1, GROUP_SIZE), axis=1).max() / len(y))
