"""This package's solvers on the paper's problem, beside the floor: the matrix products of the paper's solver alone."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from unfolded_bossamp.baselines import AMP, HGAMP, GroupLasso
from unfolded_bossamp.priors import SparseGaussian
from unfolded_bossamp.recover import recover
from unfolded_bossamp.solver import BOSSAMP
from unfolded_bossamp.structures import Groups

from .cases import DENSITY, GROUP_SIZE, PaperProblem, TimedCase

_SINGLE_SIGNALS = 16
_SINGLE_SIGNALS_FOR_RECOVER = 4


def solver_cases(problem: PaperProblem, compiled: bool) -> list[TimedCase]:
    new_solver = partial(BOSSAMP, problem.A, SparseGaussian(DENSITY), Groups(size=GROUP_SIZE))
    solvers = {"BOSSAMP": new_solver()}
    if compiled:
        solvers["BOSSAMP compiled"] = new_solver()
        solvers["BOSSAMP compiled"].compile()
    iterations = solvers["BOSSAMP"].solve(problem.y).iterations
    return [*_one_at_a_time(problem, solvers, iterations), *_in_a_batch(problem, solvers, iterations)]


def _one_at_a_time(problem: PaperProblem, solvers: dict[str, BOSSAMP], iterations: Tensor) -> list[TimedCase]:
    y = problem.y[:_SINGLE_SIGNALS]

    def floor() -> None:
        for vector, count in zip(y, iterations.tolist(), strict=False):
            _products(problem.A, vector, count)

    def solve_each(solver: BOSSAMP) -> Tensor:
        return torch.stack([solver(vector) for vector in y])

    # As NumPy's users have them.
    matrix = problem.A.numpy(force=True).astype(np.float64)
    vectors = y[:_SINGLE_SIGNALS_FOR_RECOVER].numpy(force=True).astype(np.float64)

    def recover_each() -> np.ndarray:
        return np.stack([recover(matrix, vector, groups=GROUP_SIZE).x for vector in vectors])

    cases = [TimedCase("one", "floor", floor, len(y))]
    for name, solver in solvers.items():
        cases.append(TimedCase("one", name, partial(solve_each, solver), len(y), against="floor"))
    cases.append(TimedCase("one", "recover", recover_each, len(vectors), against="floor"))
    return cases


def _in_a_batch(problem: PaperProblem, solvers: dict[str, BOSSAMP], iterations: Tensor) -> list[TimedCase]:
    A, y = problem.A, problem.y
    batch = len(y)

    def products(total_iterations: int) -> None:
        whole_batches, rest = divmod(total_iterations, batch)
        _products(A, y, whole_batches)
        _products(A, y[:rest], 1)

    cases = [TimedCase("batch", "floor", partial(products, int(iterations.sum())), batch)]
    for name, solver in solvers.items():
        cases.append(TimedCase("batch", name, partial(solver, y), batch, against="floor"))
    for name, baseline in _baselines(problem).items():
        cases.append(TimedCase("batch", name, partial(baseline, y), batch, against="floor", every=5))
    cases.append(TimedCase("batch", "recover", lambda: recover(A, y, groups=GROUP_SIZE).x, batch, against="floor"))

    # It stops sooner than the paper's solver, so its own products are less than the floor.
    own_iterations = int(recover(A, y, groups=GROUP_SIZE).iterations.sum())
    cases.append(TimedCase("batch", "recover's products", partial(products, own_iterations), batch, against="recover"))
    return cases


def _baselines(problem: PaperProblem) -> dict[str, Callable[[Tensor], Tensor]]:
    A = problem.A
    groups = Groups(size=GROUP_SIZE)

    def lasso(y: Tensor, share: float) -> GroupLasso:
        penalty = share * GroupLasso(A, groups).largest_penalty(y)
        return GroupLasso(A, groups, penalty, rho=0.1, alpha=1.6, tol=3e-3, absolute_tol=1e-5)

    best_share = problem.best_penalty(lambda y, share: lasso(y, share)(y).cpu())
    papers_threshold = 2.678 * (DENSITY * A.shape[1]) ** -0.181
    return {
        "AMP": AMP(A, papers_threshold),
        "HGAMP": HGAMP(A, SparseGaussian(DENSITY), groups, problem.noise_variance),
        "GroupLasso": lasso(problem.y, best_share),
    }


def _products(A: Tensor, y: Tensor, iterations: int) -> None:
    for _ in range(iterations):
        _ = (y @ A) @ A.T
