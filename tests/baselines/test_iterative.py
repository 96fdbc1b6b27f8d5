import copy
import pickle

import numpy as np
import pytest
import torch

import unfolded_bossamp as ub
from tests.problems import error_db, matrix, measure, signals, small, told_the_support
from unfolded_bossamp.baselines import AMP, HGAMP, GroupLasso

FOURS = ub.Groups(size=4)
MAKERS = {
    "amp": lambda A, scale=1.0: AMP(A, 1.5),
    "group_lasso": lambda A, scale=1.0: GroupLasso(A, FOURS, absolute_tol=1e-6),
    "hgamp": lambda A, scale=1.0: HGAMP(A, ub.SparseGaussian(1 / 6, scale**2), FOURS, 3e-4 * scale**2),
}
each_method = pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)


def amp_in_numpy(A, y, threshold):
    x, r = np.zeros(A.shape[1]), y
    for t in range(1, 101):  # noqa: B007
        old, u = x, x + A.T @ r
        x = np.sign(u) * np.maximum(np.abs(u) - threshold * np.linalg.norm(r) / np.sqrt(len(y)), 0)
        r = y - A @ x + np.count_nonzero(x) / len(y) * r
        if np.linalg.norm(x - old) <= 1e-4 * np.linalg.norm(old):
            break
    return x, t


def test_amp_equals_its_numpy_transcription_with_a_threshold_for_each_problem():
    A, _, y = small()
    thresholds = [1.2, 1.4, 1.6, 1.8, 2.0]
    result = AMP(A, thresholds).solve(y)
    for row, threshold in enumerate(thresholds):
        x, iterations = amp_in_numpy(A.numpy(), y[row].numpy(), threshold)
        np.testing.assert_allclose(result.x[row], x, atol=1e-9)
        assert result.iterations[row] == iterations


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("m", [30, 80])
def test_the_group_lasso_meets_the_optimality_conditions_on_unequal_groups(dtype, m):
    A, labels = matrix(m, 60, dtype=dtype), torch.randint(14, (60,))
    y = measure(A, torch.randn(60, dtype=dtype) * (labels < 3))[0]
    x = GroupLasso(A, ub.Groups(labels=labels), 0.2, tol=1e-10, absolute_tol=0, max_iter=5000)(y)
    pull = A.mH @ (y - A @ x)
    assert 0 < x.count_nonzero() < 60
    for group in (labels == label for label in labels.unique()):
        if x[group].any():
            torch.testing.assert_close(pull[group], 0.2 * x[group] / x[group].norm(), atol=1e-7, rtol=0)
        else:
            assert pull[group].norm() <= 0.2 + 1e-7


def test_the_default_penalty_is_a_tenth_of_the_largest_correlation_of_a_group():
    A, _, y = small()
    penalty = 0.1 * (y @ A).view(5, 24, 4).norm(dim=-1).amax(-1)
    torch.testing.assert_close(GroupLasso(A, FOURS)(y), GroupLasso(A, FOURS, penalty)(y))


@pytest.mark.parametrize("m", [300, 590])
def test_hgamp_is_as_good_as_knowing_the_support_on_the_papers_problem(m):
    A, x = matrix(m, 1000, dtype=torch.float32), signals(8, 1000, size=5, active=32, dtype=torch.float32)
    y, noise = measure(A, x, 25)
    estimate = HGAMP(A, ub.SparseGaussian(0.16), ub.Groups(size=5), noise)(y)
    assert error_db(estimate, x) < error_db(told_the_support(A, y, x, noise), x) + 0.5


def test_hgamp_takes_a_prior_for_each_problem():
    A, _, y = small()
    density = torch.linspace(0.1, 0.3, 5, dtype=torch.float64)[:, None]
    alone = [HGAMP(A, ub.SparseGaussian(density[row]), FOURS, 3e-4)(y[row]) for row in range(5)]
    torch.testing.assert_close(HGAMP(A, ub.SparseGaussian(density), FOURS, 3e-4)(y), torch.stack(alone))


@each_method
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_batch_with_a_matrix_for_each_problem_equals_its_problems_alone(make, dtype):
    A, x = matrix(3, 48, 96, dtype=dtype), signals(3, 96, dtype=dtype)
    y = measure(A, x)[0]
    together, alone = make(A).solve(y), [make(A[row]).solve(y[row]) for row in range(3)]
    torch.testing.assert_close(together.x, torch.stack([result.x for result in alone]))
    assert together.iterations.tolist() == [int(result.iterations) for result in alone]
    assert error_db(together.x, x) < -7


@each_method
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_scaling_the_data_scales_the_answer(make, scale):
    A, _, y = small(dtype=torch.float32)
    assert error_db(make(A, scale)(y * scale) / scale, make(A)(y)) < -35


@each_method
def test_zero_measurements_zero_columns_and_empty_batches_have_plain_answers(make):
    A, _, y = small(dtype=torch.float32)
    A[:, 7], y[0] = 0, 0
    x = make(A)(y)
    assert x.isfinite().all()
    assert x[0].abs().max() < 1e-6
    assert x[:, 7].abs().max() < 1e-6
    assert make(A)(y[:0]).shape == (0, 96)


@each_method
def test_a_baseline_survives_copying_pickling_and_casting(make):
    A, _, y = small()
    method = make(A)
    x = method(y.numpy())
    torch.testing.assert_close(pickle.loads(pickle.dumps(method))(y), x)
    single = copy.deepcopy(method).float()(y.float())
    assert single.dtype == torch.float32
    assert error_db(single, x) < -40


def test_divergence_is_reported_and_leaves_a_finite_answer():
    A, x = torch.rand(48, 96), signals(2, 96, dtype=torch.float32)
    with pytest.warns(ub.ConvergenceWarning, match="2 of 2 problems diverged"):
        result = AMP(A, 0.5).solve(x @ A.T)
    assert result.x.isfinite().all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda A, y: AMP(A, -1), "threshold must be"),
        (lambda A, y: AMP(A, [1, 2])(y), "one for each vector"),
        (lambda A, y: AMP(A, 1)(y.T), "pass y.T"),
        (lambda A, y: GroupLasso(A, 4), "must be a Groups"),
        (lambda A, y: GroupLasso(A, ub.Groups(size=5)), "does not divide"),
        (lambda A, y: GroupLasso(A, FOURS, alpha=2), "alpha between"),
        (lambda A, y: HGAMP(A, ub.SparseGaussian(0.1), FOURS, -1), "noise_variance must be"),
    ],
)
def test_a_mistake_is_named(call, message):
    A, _, y = small()
    with pytest.raises((ValueError, TypeError), match=message):
        call(A, y)
