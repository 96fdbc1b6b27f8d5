import warnings

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import unfolded_bossamp as ub
from tests.problems import error_db, matrix, measure, signals, small, told_the_support

PRIOR, GROUPS = ub.SparseGaussian(1 / 6), ub.Groups(size=4)


def classical(linear):
    def solve(A, y, groups=GROUPS, variance=1.0):
        options = {} if linear == "amp" else {"damping": 0.4, "tune": "noise"}
        return ub.BOSSAMP(A, ub.SparseGaussian(1 / 6, variance), groups, linear=linear, **options).solve(y)

    return solve


@pytest.fixture(params=["amp", "vamp", "ep", "recover"])
def solve(request):
    if request.param == "recover":
        return lambda A, y, groups=GROUPS, variance=None: ub.recover(A, y, groups=groups)
    return classical(request.param)


def test_zero_measurements_give_zero(solve):
    A, _, y = small(3, torch.float32)
    y[1] = 0
    result = solve(A, y)
    assert not result.x[1].any()
    assert result.converged[1]
    assert result.variance.isfinite().all()


def test_zero_columns_and_groups_do_not_disturb_the_rest(solve):
    A, x, _ = small(dtype=torch.float32)
    A[:, :5], x[:, :8] = 0, 0
    assert error_db(solve(A, measure(A, x)[0]).x, x) < -25


@pytest.mark.parametrize("linear", ["amp", "vamp", "ep"])
def test_a_zero_column_keeps_its_prior(linear):
    A, _, y = small(1, torch.float32)
    A[:, 0] = 0
    result = ub.BOSSAMP(A, ub.SparseGaussian(0.2, 2.0, 0.5), linear=linear, noise_variance=1e-3).solve(y[0])
    found = [result.x[0], result.support_probability[0], result.variance[0]]
    assert_close(torch.stack(found), torch.tensor([0.1, 0.2, 0.2 * 2.25 - 0.01]))


def test_an_all_zero_matrix_gives_a_finite_answer(solve):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ub.ConvergenceWarning)
        assert not solve(torch.zeros(8, 16), torch.randn(8)).x.any()


@pytest.mark.parametrize("solve", ["vamp", "ep", "recover"], indirect=True)
def test_repeated_rows_and_columns_are_solved(solve):
    A, x, _ = small()
    A[:, 1], x[:, 1] = A[:, 0], x[:, 0]
    A = torch.cat([A, A[:20]])
    assert error_db(solve(A, measure(A, x)[0]).x, x) < -24


def test_one_dense_group_with_more_rows_than_columns_is_least_squares(solve):
    A, x = matrix(300, 64), torch.randn(3, 64, dtype=torch.float64)
    y, noise = measure(A, x)
    assert error_db(solve(A, y, ub.Groups(size=64)).x, x) < error_db(told_the_support(A, y, x, noise), x) + 0.3


def test_a_two_by_five_system_gives_a_finite_answer(solve):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ub.ConvergenceWarning)
        result = solve([[1, 0, 2, 1, 3], [0, 1, 1, -1, 2]], [2, 1], None)
    assert result.x.shape == (5,)
    assert np.isfinite(np.asarray(result.x)).all()


@pytest.mark.parametrize("A", [torch.randn(48, 96), ub.operators.SubsampledDCT(96, 48)])
def test_an_empty_batch_gives_an_empty_result(solve, A):
    result = solve(A, torch.zeros(0, 48))
    assert (result.x.shape, result.status.shape) == ((0, 96), (0,))


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_float32_works_at_extreme_scales(solve, scale):
    A, x, y = small(dtype=torch.float32)
    expected = error_db(solve(A, y).x, x)
    assert error_db(solve(A, y * scale, variance=scale**2).x / scale, x) == pytest.approx(expected, abs=0.05)
    assert error_db(solve(A * scale, y * scale).x, x) == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize(
    "options", [{}, {"linear": "vamp", "noise_variance": 0.0}, {"linear": "ep", "tune": ("prior", "noise")}]
)
@pytest.mark.parametrize("binary", [False, True])
def test_a_thousand_noiseless_iterations_in_float32_stay_exact(binary, options):
    A, x = matrix(48, 96, dtype=torch.float32), signals(2, 96, binary=binary, dtype=torch.float32)
    prior = ub.SparseBinary(1 / 6) if binary else PRIOR
    assert error_db(ub.BOSSAMP(A, prior, GROUPS, tol=0, max_iter=1000, **options)(x @ A.T), x) < -90


def test_awkward_arrays_give_the_same_result(solve):
    A, _, y = small()
    expected = solve(A, y).x
    backwards, frozen = A.numpy()[::-1].copy()[::-1], y.numpy().astype(">f8")
    frozen.flags.writeable = False
    assert_close(torch.as_tensor(solve(backwards, frozen).x), expected)
    assert solve(A.float(), y).x.dtype == solve(A, y.float()).x.dtype == torch.float64


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda A, y: (A, y.T), r"columns are your 5 signals, pass y\.T"),
        (lambda A, y: (A, y[:1].T), r"For one signal, pass y\[\.\.\., 0\]"),
        (lambda A, y: (A.T, y), r"pass A\.T"),
        (lambda A, y: (A[0], y), r"shape \(\.\.\., M, N\)"),
        (lambda A, y: (A.expand(2, -1, -1), y), "does not broadcast"),
        (lambda A, y: (A, y.index_fill(1, torch.tensor(3), torch.inf)), r"y has 5 NaN or infinite.*\(0, 3\)"),
        (lambda A, y: (A * torch.nan, y), "matrix has .* NaN"),
        (lambda A, y: (A, y, ub.Groups(size=5)), "5 does not divide"),
        (lambda A, y: (A, y, ub.Groups(labels=[0, 1])), "2 labels, but the signal has 96"),
        (lambda A, y: (A, y, ub.OverlappingGroups([[95, 96]])), "index 96"),
        (lambda A, y: (A, y[0], ub.Joint()), r"\(\.\.\., B, 48\)"),
    ],
)
def test_mistakes_in_the_data_are_named(solve, mistake, message):
    A, _, y = small()
    with pytest.raises(ValueError, match=message):
        solve(*mistake(A, y))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"schedule": "imediate"}, "Did you mean 'immediate'"),
        ({"linear": "vamp"}, "pass noise_variance"),
        ({"tune": ("priors",)}, "Did you mean 'prior'"),
        ({"damping": 1.0}, "damping must be at least 0 and below 1"),
        ({"tol": -1}, "tol must be finite and at least 0"),
        ({"max_iter": 2.5}, "whole number"),
        ({"noise_variance": -1}, "at least 0"),
        ({"structure": 5}, r"Groups\(size=5\)"),
        ({"prior": "gaussian"}, "SparseGaussian"),
        ({"prior": ub.SparseGaussian([0.1, 0.2])}, r"density has shape \(2,\)"),
        ({"decorrelate": True}, "Joint"),
        ({"bands": [0] * 96}, "tune"),
    ],
)
def test_mistakes_in_the_arguments_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ub.BOSSAMP(matrix(48, 96), **{"prior": PRIOR, **options})


def test_work_that_cannot_fit_is_refused_with_a_way_around(monkeypatch):
    with pytest.raises(ValueError, match=r'EP on a 400,000 x 1,000,000.*limit.*linear="vamp"'):
        ub.BOSSAMP(ub.operators.SubsampledDCT(10**6, 400_000), PRIOR, linear="ep", noise_variance=1.0)
    monkeypatch.setenv("BOSSAMP_MEMORY_GB", "0.001")
    with pytest.raises(ValueError, match=r'Factorizing.*linear="amp"'):
        ub.BOSSAMP(matrix(300, 600), PRIOR, linear="vamp", noise_variance=1.0)
