import numpy as np
import pytest
import torch

import unfolded_bossamp as ub
from tests import paper_reference
from tests.problems import error_db, matrix, measure, signals, told_the_support

N = 96
EQUAL = np.arange(N) // 4
UNSORTED = np.array([f"g{k}" for k in np.random.default_rng(0).integers(20, size=N)])
STRUCTURES = {
    "none": (None, np.arange(N), 0),
    "equal": (ub.Groups(size=4), EQUAL, 0),
    "unsorted": (ub.Groups(labels=UNSORTED), UNSORTED, 0),
    "joint": (ub.Joint(), np.arange(N), 1),
    "joint, a matrix a block": (ub.Joint(), np.arange(N), 3),
    "joint groups": (ub.Joint(ub.Groups(size=4)), EQUAL, 3),
}


@pytest.mark.parametrize("schedule", ["paper", "immediate"])
@pytest.mark.parametrize("name", STRUCTURES)
@pytest.mark.parametrize("kind", ["binary", "gaussian"])
def test_every_iterate_is_the_papers(kind, name, schedule):
    structure, labels, matrices = STRUCTURES[name]
    blocks = 3 if matrices else 1
    A = matrix(max(matrices, 1), 60, N)
    support = torch.from_numpy(np.isin(labels, np.unique(labels)[::7]))
    x = support * (torch.ones if kind == "binary" else torch.randn)(blocks, N, dtype=torch.float64)
    y, _ = measure(A, x, 20)
    prior = ub.SparseBinary(0.15) if kind == "binary" else ub.SparseGaussian(0.15)
    solver = ub.BOSSAMP(A.squeeze(0), prior, structure, schedule=schedule)
    result = solver.solve(y if matrices else y[0], history=True)
    expected = paper_reference.iterates(
        A.expand(blocks, -1, -1).numpy(), y.numpy(), getattr(paper_reference, kind), 0.15, labels, schedule != "paper"
    )
    assert result.iterations == len(expected) > 1
    np.testing.assert_allclose(result.history.reshape(expected.shape), expected, atol=1e-9, rtol=0)


def test_damping_and_per_entry_parameters_follow_the_reference():
    A, density, variance = matrix(60, N), np.linspace(0.05, 0.3, N), np.linspace(0.5, 2, N)
    y, _ = measure(A, signals(N))
    solver = ub.BOSSAMP(A, ub.SparseGaussian(density, variance), ub.Groups(size=4), damping=0.3)
    expected = paper_reference.iterates(
        A[None].numpy(), y[None].numpy(), lambda *a: paper_reference.gaussian(*a, variance), density, EQUAL, damping=0.3
    )
    np.testing.assert_allclose(solver.solve(y, history=True).history, expected[:, 0], atol=1e-9, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_papers_problem_is_solved_as_if_the_support_were_known(dtype):
    A, x = matrix(590, 1000, dtype=dtype), signals(6, 1000, size=5, active=32, dtype=dtype)
    y, noise = measure(A, x, 25)
    result = ub.BOSSAMP(A, ub.SparseGaussian(0.16), ub.Groups(size=5)).solve(y)
    assert result.converged.all()
    assert error_db(result.x, x) < error_db(told_the_support(A, y, x, noise), x) + 0.1
    # The posterior is calibrated: its variance predicts its error.
    assert float(result.variance.sum() / (result.x - x).square().sum()) == pytest.approx(1, abs=0.15)
