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
from unfolded_bossamp.utilities.checks import seeded
from unfolded_bossamp.utilities.tensors import normal_like

from .cases import DENSITY, GROUP_SIZE, PaperProblem, TimedCase

_SINGLE_SIGNALS = 16
_TRAINED_LAYERS = 10
_SINGLE_SIGNALS_FOR_RECOVER = 8


def solver_cases(problem: PaperProblem) -> list[TimedCase]:
    solver = BOSSAMP(problem.A, SparseGaussian(DENSITY), Groups(size=GROUP_SIZE))
    iterations = solver.solve(problem.y).iterations
    return [*_one_at_a_time(problem, solver, iterations), *_in_a_batch(problem, solver, iterations)]


def _one_at_a_time(problem: PaperProblem, solver: BOSSAMP, iterations: Tensor) -> list[TimedCase]:
    y = problem.y[:_SINGLE_SIGNALS]

    def floor() -> None:
        for vector, count in zip(y, iterations.tolist(), strict=False):
            _products(problem.A, vector, count)

    def solve_each(model: BOSSAMP) -> Tensor:
        return torch.stack([model(vector) for vector in y])

    def floor_of_network() -> None:
        for vector in y:
            _products(problem.A, vector, _TRAINED_LAYERS)

    network = _with_own_numbers(solver.unfold(_TRAINED_LAYERS, learn=("damping", "prior", "noise")))
    return [
        TimedCase("one", "floor", floor, len(y)),
        TimedCase("one", "BOSSAMP", partial(solve_each, solver), len(y), against="floor"),
        recover_case(problem, "one")._replace(against="floor"),
        TimedCase("one", "floor of ten layers", floor_of_network, len(y)),
        TimedCase("one", "ten learned layers", partial(solve_each, network), len(y), against="floor of ten layers"),
    ]


def recover_case(problem: PaperProblem, name: str) -> TimedCase:
    """One signal at a time, as NumPy's users have them."""
    matrix = problem.A.numpy(force=True).astype(np.float64)
    vectors = problem.y[:_SINGLE_SIGNALS_FOR_RECOVER].numpy(force=True).astype(np.float64)

    def recover_each() -> np.ndarray:
        return np.stack([recover(matrix, vector, groups=GROUP_SIZE).x for vector in vectors])

    return TimedCase(name, "recover", recover_each, len(vectors))


def _with_own_numbers(network: BOSSAMP) -> BOSSAMP:
    """Each layer's values are moved a little, as training would. Which they are changes no time."""
    generator = seeded(0)
    for parameter in network.parameters():
        parameter.data += 0.02 * normal_like(parameter, generator)
    return network


def _in_a_batch(problem: PaperProblem, solver: BOSSAMP, iterations: Tensor) -> list[TimedCase]:
    A, y = problem.A, problem.y
    batch = len(y)

    def products(total_iterations: int) -> None:
        whole_batches, rest = divmod(total_iterations, batch)
        _products(A, y, whole_batches)
        _products(A, y[:rest], 1)

    cases = [TimedCase("batch", "floor", partial(products, int(iterations.sum())), batch)]
    cases.append(TimedCase("batch", "BOSSAMP", partial(solver, y), batch, against="floor"))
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
