import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import unfolded_bossamp as ub
from tests.problems import error_db, matrix, measure, signals

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_bossamp.ConvergenceWarning")


def least_squares_on_the_support(A, y, x):
    found, support = torch.zeros_like(x), x.any(0)
    found[:, support] = torch.linalg.lstsq(A[:, support], y.T).solution.T
    return found


def test_on_coherent_columns_sbl_is_chosen_and_equals_least_squares_on_the_true_support():
    A = torch.exp(1j * math.pi * torch.arange(20)[:, None] * torch.linspace(-1, 0.9, 120).double())  # An antenna array.
    x = torch.zeros(6, 120, dtype=torch.complex128)
    x[:, [10, 40, 44]] = torch.randn(6, 3, dtype=torch.complex128)
    y = measure(A, x, 30)[0]
    result = ub.recover(A, y, joint=True)
    assert result.linear == "sbl"
    assert (result.support_probability[0] > 0.5).nonzero().flatten().tolist() == [10, 40, 44]
    assert error_db(result.x.flatten(), least_squares_on_the_support(A, y, x).flatten()) < -35


@pytest.mark.parametrize("groups", [None, ub.Groups(size=2), ub.Groups(labels=torch.arange(60) % 25)])
@pytest.mark.parametrize("rows", [24, 90])
def test_sbl_gives_the_gaussian_posterior_under_the_variances_that_it_reports(rows, groups):
    A, support = matrix(rows, 60), (groups or ub.Groups(size=1)).sample_support((2, 1, 60), 0.1)
    y, _ = measure(A, support * torch.randn(2, 3, 60).double())
    solver = ub.BOSSAMP(A, None, ub.Joint(groups), linear="sbl", tune="noise")
    result = solver.solve(y)
    assert torch.equal(result.support_probability > 0.95, support.expand(2, 3, 60))
    tau, noise = result.prior["variance"][1, 0], result.noise_variance[1, 0]
    gain = tau[:, None] * A.T @ torch.linalg.inv((A * tau) @ A.T + noise * torch.eye(rows))
    assert_close(result.x[1], y[1] @ gain.T)
    assert_close(result.variance[1, 0, tau > 0], (tau - (gain @ A).diagonal() * tau)[tau > 0], rtol=1e-3, atol=0)
    assert_close(solver(y[1]), result.x[1])


def test_a_column_with_a_twin_is_not_called_certain():
    A, x = matrix(30, 200), torch.zeros(5, 200).double()
    A[:, 1], x[:, [0, 50]] = A[:, 0] + 1e-4 * A[:, 1], torch.randn(5, 2).double()
    result = ub.recover(A, measure(A, x)[0], joint=True, linear="sbl")
    assert result.support_probability[0, [0, 1, 50]].tolist() == pytest.approx([0.5, 0.5, 1], abs=0.05)
    assert "too much alike" in result.notes[-1]


def test_users_of_very_different_power_are_all_found():
    A, active = matrix(30, 200, dtype=torch.complex64), torch.randperm(200) < 20
    x = torch.randn(24, 200, dtype=torch.complex64) * active * 10 ** (1.5 * torch.rand(200))
    result = ub.recover(A, x @ A.T + 0.2 * torch.randn(24, 30, dtype=torch.complex64), joint=True)
    assert result.linear == "sbl"
    assert torch.equal(result.support_probability[0] > 0.5, active)


def test_eeg_sources_are_found(data_folder):
    A, x = (
        torch.from_numpy(np.load(data_folder / "eeg/leadfield_eeg.npz")["A"]).double(),
        torch.zeros(15, 2000).double(),
    )
    x[:, A.norm(dim=0).argsort()[[700, 1200, 1900]]] = torch.randn(15, 3).double()
    y = measure(A, x, 15)[0]
    best = error_db(least_squares_on_the_support(A, y, x).flatten(), x.flatten())
    assert error_db(ub.recover(A, y, joint=True).x.flatten(), x.flatten()) < best + 1


def test_blocks_of_very_different_size_are_no_worse_jointly_than_apart():
    A, basis = matrix(110, 256), ub.operators.DCTBasis(256)
    x = basis(torch.tensor([[30], [20], [1]]) * signals(3, 256, size=1, active=22))  # They share no support.
    y, _ = measure(A, x, 35)
    joint = ub.recover(A, y, joint=True, basis="dct", max_iter=40)
    assert "do better apart" in str(joint)
    assert_close(joint.x, ub.recover(A, y, basis="dct", max_iter=40).x)


def test_numpy_doubles_are_solved_in_float32_only_where_the_noise_hides_its_rounding():
    A, x = matrix(300, 500), signals(500, active=15)
    y = measure(A, x)[0]
    result = ub.recover(A.numpy(), y.numpy(), groups=4)
    assert (result.x.dtype, result.solver.operator.dtype) == (np.float64, torch.float32)
    assert error_db(result.x, ub.recover(A, y, groups=4).x) < -70
    assert error_db(ub.recover(A.numpy(), (A @ x).numpy(), groups=4, tol=1e-12).x, x) < -200


def test_a_tall_problem_in_its_square_form_tunes_the_noise_of_all_rows():
    A, x = matrix(400, 12) + 0.05, signals(3, 12, size=1, active=3)
    y, noise = measure(A, x, 20)
    assert_close(ub.recover(A, y, linear="ep").noise_variance, noise, rtol=0.2, atol=0)


@pytest.mark.parametrize("shape", [(30, 100), (150, 300), (189, 16)])
def test_pure_noise_and_the_wrong_matrix_are_doubted_and_noise_selects_nothing(shape):
    (m, n), A = shape, matrix(*shape, dtype=torch.float32)
    y = torch.cat([torch.randn(8, m), signals(4, n, active=2, dtype=torch.float32) @ torch.randn(n, m)])
    with pytest.warns(ub.ConvergenceWarning, match="Do not trust 12 of 12.*noise.*another matrix"):
        result = ub.recover(A, y, max_iter=40)
    assert result.support_probability[:8].max() < 0.5


def test_a_prior_that_is_wrong_and_sure_of_itself_is_doubted_and_its_variance_raised():
    A, x = matrix(60, 120), torch.randn(4, 120).double()
    options = {"prior": ub.SparseGaussian(1, 1e-4), "noise_variance": 1e-8, "linear": "vamp"}
    result = ub.recover(A, x @ A.T, **options)
    assert not result.trusted.any()
    assert 0.4 < (result.x - x).square().sum() / result.variance.sum() < 2.5


def test_a_real_signal_under_symmetric_fourier_rows_is_noticed():
    rows = torch.randperm(63)[:20] + 1
    A, x = ub.operators.SubsampledFourier(128, rows=torch.cat([rows, 128 - rows])), signals(3, 128, size=1, active=8)
    y, _ = measure(A, x, 40)
    assert "Pass real=True" in str(ub.recover(A, y))
    result = ub.recover(A, y, real=True)
    assert not result.x.is_complex()
    assert error_db(result.x, x) < -38


@pytest.mark.parametrize("unit", [1e-6, 1.0])
def test_positivity_is_tuned_in_any_unit_and_saves_measurements(unit):
    A, x = matrix(100, 400), unit * signals(4, 400, size=1, active=45).abs()
    y, _ = measure(A, x, 35)
    result = ub.recover(A, y, nonnegative=True)
    assert result.x.min() >= 0
    assert error_db(result.x, x) < -27 < -10 < error_db(ub.recover(A, y, linear="amp", max_iter=40).x, x)


@pytest.mark.parametrize("wrap", [lambda A: A, lambda A: A.to_sparse()], ids=["dense", "sparse"])
def test_an_intercept_and_colored_noise_are_taken_out_and_the_solver_knows(wrap):
    A, x, offsets = matrix(60, 96) + 0.1, signals(3, 96), torch.tensor([[5.0], [-300.0], [0.0]])
    root = torch.linalg.qr(matrix(60, 60))[0] * torch.logspace(-4, 0, 60)
    y = x @ A.T + offsets + torch.randn(3, 60).double() @ root.T
    result = ub.recover(wrap(A), y, groups=4, intercept=True, noise_covariance=7 * root @ root.T)
    assert error_db(result.x, x) < -45 < -15 < error_db(ub.recover(A, y, groups=4, intercept=True).x, x)
    assert_close(result.intercept, offsets.flatten().double(), atol=0.02, rtol=0)
    again = result.solver.solve(y)
    assert_close((again.x, again.intercept), (result.x, result.intercept), atol=1e-3, rtol=0)


def test_variances_of_the_rows_equal_dividing_by_their_roots():
    A, x, sizes = matrix(60, 96), signals(3, 96), torch.logspace(-3, -1, 60).double()
    y = x @ A.T + sizes * torch.randn(3, 60)
    expected = ub.recover(A / sizes[:, None], y / sizes, groups=4).x
    assert_close(ub.recover(A, y, groups=4, noise_covariance=sizes**2).x, expected)


def test_a_density_of_one_serves_a_dense_alphabet_and_entries_that_are_always_in():
    A, x = matrix(150, 160), torch.randn(2, 160).sign().double()
    net = ub.BOSSAMP(A, ub.SparseDiscrete(1, [-1, 1]), linear="vamp", noise_variance=1e-3).unfold(12)
    assert_close(found := net(measure(A, x)[0]), x)
    found.sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in net.parameters())
    prior = ub.SparseGaussian([1.0] + [0.1] * 159)
    result = ub.BOSSAMP(A, prior, tune="prior").solve(measure(A, signals(160))[0])
    assert result.support_probability[0] == 1 > 0.3 > result.support_probability.mean()
