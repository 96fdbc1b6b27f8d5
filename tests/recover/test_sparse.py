import pickle
import weakref

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch.testing import assert_close

import unfolded_bossamp as ub
from tests.problems import error_db, ill_conditioned, matrix, measure, signals, told_the_support
from unfolded_bossamp.recover.diagnosis import Plan, plan_for
from unfolded_bossamp.recover.methods import sparse

MATRICES = {
    "gaussian": (lambda: matrix(160, 400), "amp"),
    "complex": (lambda: matrix(160, 400, dtype=torch.complex128), "amp"),
    "ill-conditioned": (lambda: ill_conditioned(160, 400), "vamp"),
    "zero-one": (lambda: (torch.rand(160, 400) < 0.5).double(), "vamp"),
    "partial dct": (lambda: ub.operators.SubsampledDCT(400, 160).to_dense(torch.float64), "vamp"),
}


def problem(A, snr_db=40):
    x = signals(4, 400, size=5, active=12, dtype=A.dtype)
    return x, *measure(A, x, snr_db)


@pytest.mark.parametrize("name", MATRICES)
def test_told_only_the_groups_it_does_as_well_as_knowing_the_support(name):
    A = MATRICES[name][0]()
    x, y, noise = problem(A)
    result = ub.recover(A, y, groups=5)
    assert result.linear == MATRICES[name][1]
    assert result.trusted.all()
    best = told_the_support(A, y, x, noise)
    assert error_db(result.x, x) < error_db(best, x) + 0.5
    unexplained = (y - best @ A.T).abs().square().sum(-1) / (160 - 60)
    assert_close(result.noise_variance, unexplained, rtol=0.15, atol=0)
    assert "15.0% of the unknowns" in str(result)


@pytest.mark.parametrize("name", ["gaussian", "zero-one"])
def test_the_scales_of_the_matrix_its_columns_and_y_do_not_matter(name):
    A, columns = MATRICES[name][0](), torch.logspace(-9, 3, 400, dtype=torch.float64)
    y, rows = problem(A)[1], torch.tensor([[1e-9], [1], [1e3], [1e9]], dtype=torch.float64)
    plain, scaled = ub.recover(A, y, groups=5), ub.recover(A * columns, y * rows, groups=5)
    assert_close(scaled.x * columns / rows, plain.x)
    assert_close(scaled.variance * (columns / rows) ** 2, plain.variance)


@pytest.mark.parametrize(
    "wrap", [np.array, scipy.sparse.csr_array, scipy.sparse.linalg.aslinearoperator, lambda A: (A.dot, A.T.dot)]
)
def test_every_kind_of_matrix_gives_the_same_numpy_result(wrap):
    A = MATRICES["zero-one"][0]()
    y = problem(A)[1]
    result = ub.recover(wrap(A.numpy()), y.numpy(), groups=np.arange(400) // 5)
    assert all(isinstance(value, np.ndarray) for value in (result.x, result.converged, result.prior["density"]))
    np.testing.assert_allclose(result.x, ub.recover(A, y, groups=5).x, atol=1e-6)


@pytest.mark.parametrize("prior", [None, ub.SparseGaussian(torch.full((4, 1), 0.15))])
def test_only_the_problems_that_diverge_fall_back(prior, monkeypatch):
    A = torch.stack([matrix(160, 400), ill_conditioned(160, 400)] * 2)
    x, y, _ = problem(A)
    monkeypatch.setattr(sparse, "plan_for", lambda *_: Plan(("amp",), ("vamp",), "a test says so"))
    result = ub.recover(A, y, groups=5, prior=prior)
    assert "2 of 4 problems did not settle" in result.notes[1]
    assert error_db(result.x, x) < -30


@pytest.mark.parametrize("shape", [(64, 40), (64, 56), (128, 80)])
def test_small_noiseless_fourier_problems_are_exact_in_float32(shape):
    operator, x = ub.operators.SubsampledFourier(*shape), signals(20, shape[0], active=3, dtype=torch.float32)
    assert error_db(ub.recover(operator, operator(x), groups=4).x, x) < -70


def test_an_entry_that_was_never_measured_is_not_called_certain():
    A, x = matrix(160, 400), signals(400, size=5, active=12)
    A[:, 1], x[:5] = 0, 1
    result = ub.recover(A, measure(A, x)[0], groups=5)
    assert 0.5 < result.variance[1] < 2
    assert "1 columns are zero" in str(result)


def test_it_does_not_polish_digits_far_below_the_noise_unless_asked_to():
    A, x = matrix(240, 400), signals(16, 400, size=5, active=12)
    y = measure(A, x, 25)[0]
    usual, polished = ub.recover(A, y, groups=5), ub.recover(A, y, groups=5, tol=9e-5)
    assert usual.converged.all()
    assert usual.iterations.sum() < 0.8 * polished.iterations.sum()
    assert error_db(usual.x, x) == pytest.approx(error_db(polished.x, x), abs=0.02)
    assert_close(usual.variance.sum(-1), polished.variance.sum(-1), rtol=0.02, atol=0)
    assert_close(usual.solver(y), usual.x)


@pytest.mark.parametrize("uncertain", ["entries", "block"])
def test_what_stays_uncertain_does_not_stop_the_rest_early(uncertain):
    A, x = matrix(240, 400), signals(4, 400, size=5, active=12, blocks=2)
    A[:, ::40], x[..., ::40] = A[:, ::40] * (uncertain != "entries"), 0
    y = measure(A, x, torch.tensor([45, 15 if uncertain == "block" else 45]))[0]
    usual, polished = (ub.recover(A, y, groups=5, joint=True, tol=tol).x[:, 0] for tol in (1e-4, 9e-5))
    assert error_db(usual, x[:, 0]) == pytest.approx(error_db(polished, x[:, 0]), abs=0.05)


def test_it_goes_on_while_the_tuning_still_gains():
    A, x = matrix(150, 500), signals(8, 500, size=1, active=75) * (1.5 * torch.randn(8, 500)).exp()
    y = measure(A, x, 40)[0]
    usual, polished = ub.recover(A, y), ub.recover(A, y, tol=9e-5)
    assert error_db(usual.x, x) == pytest.approx(error_db(polished.x, x), abs=0.03)


def correlated(m, n):
    index = torch.arange(n)
    return torch.randn(m, n) @ torch.linalg.cholesky(0.35 ** (index - index[:, None]).abs()).T


def standardized(m, n):
    A = torch.randn(m, n)
    return (A - A.mean(0)) / A.std(0)


@pytest.mark.parametrize("shape", [(120, 1200), (300, 500), (400, 400), (600, 200)])
@pytest.mark.parametrize(
    ("make", "suits_amp"),
    [
        (torch.randn, True),
        (lambda m, n: torch.randn(2, m, n).sign() * torch.logspace(-3, 3, n), True),
        (standardized, True),
        (correlated, False),
        (lambda m, n: torch.randn(m, n) + 2.5 / (m * n) ** 0.25, False),
        (lambda m, n: torch.linalg.qr(torch.randn(max(m, n), max(m, n)))[0][:m, :n], False),
    ],
)
def test_amp_is_chosen_only_for_a_spectrum_like_that_of_independent_entries(make, suits_amp, shape):
    operator = ub.operators.Dense(make(*shape))
    assert (plan_for(operator, operator.column_energy(), torch.float32).stages[0] == "amp") == suits_amp


@pytest.mark.parametrize("options", [{}, {"intercept": True}, {"prior": ub.SparseGaussian(0.15), "linear": "ep"}])
def test_its_solver_does_not_follow_the_callers_array(options):
    A = matrix(160, 400)
    A, y = A.numpy(), problem(A)[1][0].numpy()
    before = A.copy()
    result = ub.recover(A, y, groups=5, **options)
    np.testing.assert_array_equal(A, before)
    held, A[:] = weakref.ref(A), 1
    del A
    assert held() is None
    np.testing.assert_allclose(result.solver(y), result.x, atol=1e-6)


def test_each_result_has_a_solver_of_its_own():
    A = matrix(160, 400)
    y = problem(A)[1]
    first = ub.recover(A, y, groups=5)
    assert first.solver is first.solver
    assert_close(pickle.loads(pickle.dumps(ub.recover(A, y, groups=5))).solver(y), first.x)
    first.solver.prior.raw_variances.start.mul_(1e6)
    first.solver.structure.size, first.solver.max_iter = 4, 1
    first.solver.to("meta")
    again = ub.recover(A, y, groups=5)
    assert_close((again.x, again.solver(y)), (first.x, first.x))


def test_a_solver_that_is_first_read_in_inference_mode_can_be_differentiated():
    A = matrix(160, 400)
    result = ub.recover(A, y := problem(A)[1], groups=5)
    assert pickle.loads(pickle.dumps(vars(result))).keys() == vars(result).keys()
    with torch.inference_mode():
        result.solver(y)
    assert torch.autograd.grad(result.solver(y.requires_grad_()).sum(), y)[0].isfinite().all()


def test_a_reversed_axis_of_one_row_is_taken():
    A = np.array([[0.0, 2.0, 0.0]])
    np.testing.assert_array_equal(ub.recover(A[::-1], [0.0]).x, ub.recover(A, [0.0]).x)


def test_a_first_call_in_inference_mode_leaves_later_solvers_trainable():
    A, x = matrix(164, 400), signals(4, 400, size=5, active=12)
    y = measure(A, x)[0]
    with torch.inference_mode():
        ub.recover(A, y, groups=5)
    net = ub.recover(A, y, groups=5).solver.unfold(2)
    (net(y) - x).square().sum().backward()
    assert net.prior.raw_variances.shift.grad.abs().sum() > 0


@pytest.mark.parametrize("options", [{"tol": "small"}, {"max_iter": [5]}, {"max_iter": 200.0}])
def test_a_stopping_setting_of_the_wrong_type_is_named(options):
    A = matrix(160, 400)
    with pytest.raises(TypeError, match=f"{next(iter(options))} must be"):
        ub.recover(A, problem(A)[1], **options)


def test_rounding_is_not_reported_as_noise():
    A, x = matrix(160, 400, dtype=torch.float32), signals(4, 400, size=5, active=12, dtype=torch.float32)
    assert "SNR" not in str(ub.recover(A, x @ A.T, groups=5, tol=1e-7))
    assert "SNR of 40 dB" in str(ub.recover(A, measure(A, x, 40)[0], groups=5))


def test_too_few_measurements_are_reported():
    A = matrix(50, 400)
    with pytest.warns(ub.ConvergenceWarning, match="Do not trust 4 of 4.*too few"):
        assert not ub.recover(A, problem(A)[1], groups=5).trusted.any()


def test_a_given_prior_and_noise_are_used_as_they_are():
    A, x = matrix(120, 400), signals(3, 400, size=5, active=12, binary=True)
    y, noise = measure(A, x, 20)
    result = ub.recover(A, y, groups=5, prior=ub.SparseBinary(0.15), noise_variance=noise)
    assert_close(result.x, x)
    assert_close(result.noise_variance, noise)


@pytest.mark.parametrize("basis", ["dct", "db2", "matrix"])
def test_an_image_comes_back_in_its_own_domain(basis):
    synthesis = ub.operators.WaveletBasis("db2", (16, 16)) if basis == "db2" else ub.operators.DCTBasis((16, 16))
    coefficients, A = signals(3, 256, size=1, active=20), matrix(128, 256)
    y, _ = measure(A, synthesis(coefficients), 40)
    result = ub.recover(A, y, basis=synthesis.to_dense(y.dtype) if basis == "matrix" else basis, shape=(16, 16))
    assert error_db(result.x, synthesis(coefficients)) < -35
    assert_close(synthesis(result.coefficients), result.x)
    assert 0.4 < result.variance.sum() / (result.x - synthesis(coefficients)).square().sum() < 2.5


def test_correlated_blocks_gain_from_their_correlation():
    A, x = matrix(110, 400), torch.randn(6, 2).double() @ signals(2, 400, size=1, active=50, blocks=2)
    y, _ = measure(A, x, 25)
    rotated, plain = ub.recover(A, y, joint=True), ub.recover(A.expand(6, -1, -1), y, joint=True)
    assert "rotated" in str(rotated)
    assert error_db(rotated.x.flatten(1), x.flatten(1)) < error_db(plain.x.flatten(1), x.flatten(1)) - 1


@pytest.mark.parametrize("name", ["gaussian", "complex", "zero-one"])
@pytest.mark.parametrize("factor", [0, 2])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_dead_or_repeated_block_does_not_spoil_the_other(name, factor, dtype):
    A = MATRICES[name][0]()
    x, y, _ = problem(A)
    A, y = (v.to(dtype.to_complex() if A.is_complex() else dtype) for v in (A, torch.stack([y, factor * y], 1)))
    result = ub.recover(A, y, groups=5, joint=True)
    assert result.trusted.all()
    assert error_db(result.x[:, 0], x) < -33
    assert_close(result.x[:, 1], factor * result.x[:, 0], atol=1e-4, rtol=0)


def test_a_coherent_dictionary_is_solved_as_stored(data_folder):
    A = torch.from_numpy(scipy.io.loadmat(data_folder / "coherent" / "Dic.mat")["Dic"])
    x = signals(5, 390, size=1, active=3, blocks=5) / A.norm(dim=0)
    result = ub.recover(A, measure(A, x)[0], joint=True)
    assert result.linear == "sbl"
    assert ub.metrics.db(ub.metrics.nmse(result.x.flatten(1), x.flatten(1)).mean()) < -35
