import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

import unfolded_bossamp as ub
from tests.problems import error_db, ill_conditioned, matrix, measure, signals, small, told_the_support
from unfolded_bossamp.stages import spectrum

PRIOR, GROUPS = ub.SparseGaussian(1 / 6), ub.Groups(size=4)
MATRICES = {
    "ill-conditioned": lambda dtype: ill_conditioned(64, 96, dtype),
    "zero-one": lambda dtype: (torch.rand(64, 96) < 0.5).to(dtype),
    "tall": lambda dtype: matrix(150, 96, dtype=dtype),
    "rank-deficient": lambda dtype: matrix(120, 60, dtype=dtype) @ matrix(60, 96, dtype=dtype),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize(("linear", "damping"), [("vamp", 0.3), ("ep", 0.5)])
def test_hard_matrices_are_solved_as_if_the_support_were_known(linear, damping, name, dtype):
    A, x = MATRICES[name](dtype), signals(4, 96, dtype=dtype)
    y, noise = measure(A, x, 45)
    told = ub.BOSSAMP(A, PRIOR, GROUPS, linear=linear, damping=damping, noise_variance=noise)
    tuned = ub.BOSSAMP(A, ub.SparseGaussian(0.1, 2), GROUPS, linear=linear, damping=damping, tune=("prior", "noise"))
    best, result = error_db(told_the_support(A, y, x, noise), x), tuned.solve(y)
    assert error_db(told(y), x) < best + 0.3
    assert error_db(result.x, x) < best + 0.5
    assert float((result.noise_variance / noise).mean()) == pytest.approx(1, abs=0.3)
    assert float(result.prior["density"].mean()) == pytest.approx(1 / 6, abs=0.01)


@pytest.mark.parametrize("linear", ["vamp", "ep"])
@pytest.mark.parametrize("shape", [(10, 20), (30, 20)])
def test_with_a_gaussian_prior_the_fixed_point_is_ridge_regression(linear, shape):
    A, y = torch.randn(*shape, dtype=torch.float64), torch.randn(shape[0], dtype=torch.float64)
    solver = ub.BOSSAMP(A, ub.SparseGaussian(1 - 1e-12), linear=linear, noise_variance=0.5, tol=1e-12)
    assert_close(solver(y), torch.linalg.solve(A.T @ A + 0.5 * torch.eye(20), A.T @ y))


def test_amp_tunes_the_prior_and_the_noise():
    A, x = matrix(400, 800), 3 * signals(4, 800, active=30)
    y, noise = measure(A, x)
    result = ub.BOSSAMP(A, ub.SparseGaussian(0.05), GROUPS, tune=("prior", "noise")).solve(y)
    assert_close(result.prior["variance"].flatten(), x.square().sum(-1) / 120, rtol=0.05, atol=0)
    assert_close(result.noise_variance, noise, rtol=0.25, atol=0)


def test_each_band_gets_its_own_prior():
    A, bands = matrix(300, 400), torch.arange(400) // 200
    x = signals(400, active=20) * torch.where(bands == 0, 10.0, 1.0)
    prior = ub.BOSSAMP(A, PRIOR, GROUPS, tune="prior", bands=bands).solve(measure(A, x, 50)[0]).prior
    assert 50 < prior["variance"][0] / prior["variance"][-1] < 200


def test_orthonormal_rows_need_no_factorization(monkeypatch):
    operator = ub.operators.SubsampledFourier(96, 48)
    y, noise = measure(operator, signals(3, 96, dtype=torch.complex128))
    options = {"linear": "vamp", "noise_variance": noise, "tol": 0, "max_iter": 8}
    expected = ub.BOSSAMP(operator.to_dense(torch.float64), PRIOR, GROUPS, **options)(y)
    monkeypatch.delattr(torch.linalg, "svd")
    assert_close(ub.BOSSAMP(operator, PRIOR, GROUPS, **options)(y), expected)


@pytest.mark.parametrize("rows", [200, 500])
def test_conjugate_gradients_do_as_well_as_the_factorization(rows, monkeypatch):
    A, x = (torch.rand(rows, 400) < 0.1).float(), signals(3, 400, active=16, dtype=torch.float32)
    y, _ = measure(A, x, 40)
    options = {"linear": "vamp", "damping": 0.3, "tune": "noise", "max_iter": 40}
    expected = error_db(ub.BOSSAMP(A, PRIOR, GROUPS, **options)(y), x)
    monkeypatch.setattr(spectrum.spectrum_of, "__defaults__", (spectrum.Effort(most_entries_made_dense=0),))
    monkeypatch.delattr(torch.linalg, "svd")
    assert error_db(ub.BOSSAMP(scipy.sparse.csr_array(A), PRIOR, GROUPS, **options)(y), x) < expected + 0.2 < -30


def test_a_factorization_is_computed_once_and_is_never_stale(monkeypatch):
    calls, svd = [], torch.linalg.svd
    monkeypatch.setattr(torch.linalg, "svd", lambda *a, **k: calls.append(1) or svd(*a, **k))
    (A, x, y), (B, z, w) = small(), small()
    solver = ub.BOSSAMP(A, PRIOR, GROUPS, linear="vamp", noise_variance=1e-3)
    assert max(error_db(solver(y), x), error_db(solver.to("cpu")(y), x)) < -25
    assert len(calls) == 1
    assert error_db(solver(w, B), z) < -25
    solver.operator.matrix.copy_(B)
    assert error_db(solver(w), z) < -25


def test_ep_merges_a_binary_group_into_one_unknown():
    A, x = matrix(40, 20, 400), signals(40, 400, size=8, active=8, binary=True)
    y, noise = measure(A, x, 25)

    def successes(**options):
        solver = ub.BOSSAMP(A, ub.SparseBinary(0.16), ub.Groups(size=8), tol=0, max_iter=50, **options)
        return int((ub.metrics.nmse(solver(y), x) < 1e-4).sum())

    assert successes(linear="ep", noise_variance=noise, damping=0.5) > max(successes(), 25)


@pytest.mark.parametrize("linear", ["amp", "vamp", "ep"])
def test_a_real_prior_under_a_complex_operator_is_the_stacked_real_problem(linear):
    A, x = matrix(24, 96, dtype=torch.complex128), signals(3, 96).abs()
    y, noise = measure(A, x)
    solver = ub.BOSSAMP(None, ub.SparseNonnegative(1 / 6), GROUPS, linear=linear, noise_variance=1.0)
    expected = solver(torch.cat([y.real, y.imag], -1), torch.cat([A.real, A.imag]), noise_variance=noise / 2)
    assert_close(solver(y, A, noise_variance=noise), expected)
    assert error_db(expected, x) < -25


def test_a_basis_and_a_rotation_are_undone_in_the_result():
    basis, A = torch.linalg.qr(matrix(96, 96))[0], matrix(48, 96)
    coefficients = torch.tensor([[1.0, 0.1], [1.0, -0.1], [0.5, 0.0]]).double() @ signals(2, 96, blocks=2)
    y, _ = measure(A, coefficients @ basis.T, 40)
    plain, rotated = (
        ub.BOSSAMP(A, PRIOR, ub.Joint(GROUPS), basis=basis, tune="prior", decorrelate=flag).solve(y, history=True)
        for flag in (False, True)
    )
    assert error_db(rotated.coefficients, coefficients) < error_db(plain.coefficients, coefficients) < -35
    assert_close(rotated.x, rotated.coefficients @ basis.T)
    assert_close(rotated.history[-1], rotated.x)
    axes = torch.linalg.qr(matrix(3, 3))[0]
    turned = ub.BOSSAMP(A, PRIOR, ub.Joint(GROUPS), basis=basis, decorrelate=axes, tol=0, max_iter=3).solve(y)
    inside = ub.BOSSAMP(A @ basis, PRIOR, ub.Joint(GROUPS), tol=0, max_iter=3).solve(axes.T @ y)
    assert_close(turned.variance, axes.square() @ inside.variance @ basis.square().T)


def test_a_block_camera_is_its_blocks_solved_apart():
    phi, x = torch.randn(10, 16).double(), ub.SparseGaussian(0.2).sample((2, 96), dtype=torch.float64)
    phi, options = phi / phi.norm(dim=0), {"linear": "vamp", "noise_variance": 1e-3, "tol": 0, "max_iter": 6}
    operator, prior = ub.operators.Blocks(phi, (8, 12)), ub.SparseGaussian(0.2)
    apart = ub.BOSSAMP(phi, prior, **options)(operator(x).unflatten(-1, (6, 10)))
    assert_close(ub.BOSSAMP(operator, prior, **options)(operator(x)), operator.join(apart))


def test_annealing_takes_any_denoiser_stops_after_its_steps_and_learns_levels_and_momentum():
    A, x = torch.randn(60, 100), ub.SparseGaussian(0.08).sample((4, 100))
    solver = ub.BOSSAMP(A, ub.SparseGaussian(0.08), linear=ub.stages.Annealed(25), noise_variance=0.0)
    result = solver.solve(x @ A.T)
    assert error_db(result.x, x) < -25
    assert result.iterations.max() <= 26
    net = solver.unfold(3, "noise")
    (net(x @ A.T) - x).square().sum().backward()
    assert all(parameter.grad != 0 for parameter in net.layers[0].parameters())
