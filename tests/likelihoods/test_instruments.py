import math

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats
from torch.testing import assert_close

import unfolded_bossamp as ub
from tests.problems import error_db, matrix, measure, signals
from unfolded_bossamp.messages import Prediction

NOISE = 0.04


def cell(low, high):
    def log_likelihood(z):
        a, b = np.sort(np.where(low + high < 2 * z, 1, -1) * np.stack([low - z, high - z]) / NOISE**0.5, axis=0)
        return special.log_ndtr(b) + np.log1p(-np.exp(special.log_ndtr(a) - special.log_ndtr(b)))

    return log_likelihood


def exact(y):
    return lambda z: -((y - z) ** 2) / (2 * NOISE)


READINGS = {
    "inner cell": (ub.Quantized([-1, 0, 0.5]), 0.3, cell(0, 0.5)),
    "on a threshold": (ub.Quantized([-1, 0, 0.5]), -1.0, cell(-1, 0)),
    "narrow cell": (ub.Quantized([0.3, 0.301]), 0.3005, cell(0.3, 0.301)),
    "one bit": (ub.Quantized([0]), -1.0, cell(-1e9, 0)),
    "clipped": (ub.Clipped(-1, 2), 2.0, cell(2, 1e9)),
    "not clipped": (ub.Clipped(-1, 2), 0.7, exact(0.7)),
    "not missing": (ub.Missing(), 0.7, exact(0.7)),
}


def by_quadrature(log_likelihood, mean, variance):
    z = np.linspace(min(mean, -3) - 6, max(mean, 3) + 6, 4001)
    logs = log_likelihood(z) - (z - mean) ** 2 / (2 * variance)
    weights = np.exp(logs - logs.max())
    first = integrate.trapezoid(weights * z) / integrate.trapezoid(weights)
    return first, integrate.trapezoid(weights * (z - first) ** 2) / integrate.trapezoid(weights)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", READINGS)
def test_the_posterior_is_that_of_quadrature_far_into_the_tails(name, dtype):
    likelihood, y, log_likelihood = READINGS[name]
    for mean, variance in ((0.2, 0.5), (-1.5, 0.1), (12.0, 0.2), (-12.0, 0.2)):
        found = likelihood.posterior(*(torch.tensor([value], dtype=dtype) for value in (y, mean, variance, NOISE)))
        assert torch.cat(found).tolist() == pytest.approx(
            by_quadrature(log_likelihood, mean, variance), rel=1e-3, abs=1e-5
        )


@pytest.mark.parametrize("y", [0.3, 2.5, -20.0])
def test_the_posterior_under_outliers_is_that_of_quadrature(y):
    mean, variance = 0.2, 0.5
    wide = 100 * (variance + NOISE + mean**2)

    def log_likelihood(z):
        return np.logaddexp(*(math.log(p / w**0.5) - (y - z) ** 2 / (2 * w) for p, w in ((0.9, NOISE), (0.1, wide))))

    found = ub.Outliers(0.1).posterior(*(torch.tensor([value]).double() for value in (y, mean, variance, NOISE)))
    assert torch.cat(found).tolist() == pytest.approx(by_quadrature(log_likelihood, mean, variance), rel=1e-4)


@pytest.mark.parametrize("likelihood", [ub.Quantized([-1, 0, 1e-4, 1]), ub.Clipped(-1, 1), ub.Outliers()], ids=str)
def test_values_and_gradients_are_finite_a_million_deviations_out_in_float32(likelihood):
    y, mean = torch.cartesian_prod(torch.tensor([-1, 5e-5, 0.5, 1]), torch.tensor([-1e3, -5, 0, 1, 5, 1e3])).T
    inputs = [mean.clone().requires_grad_(), *(torch.full_like(y, 1e-6, requires_grad=True) for _ in range(2))]
    found = likelihood.posterior(y, *inputs)
    assert all(value.isfinite().all() for value in (*found, *torch.autograd.grad(sum(map(torch.sum, found)), inputs)))


def test_gradients_through_a_solver_are_right():
    A, x = matrix(8, 8), signals(2, 8, active=1)
    y = (x @ A.T).clamp(-0.4, 0.4).index_fill(1, torch.tensor(0), torch.nan)
    solver = ub.BOSSAMP(
        None, ub.SparseGaussian(0.5), likelihood=ub.Clipped(-0.4, 0.4), noise_variance=0.01, tol=0, max_iter=3
    )
    assert torch.autograd.gradcheck(lambda A: solver(y, A), A.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("linear", ["amp", "vamp", "ep"])
def test_with_nothing_missing_the_answer_is_that_under_gaussian_noise(linear):
    A, x = matrix(70, 96), signals(3, 96)
    y, noise = measure(A, x)
    solvers = (
        ub.BOSSAMP(
            A,
            ub.SparseGaussian(1 / 6),
            ub.Groups(size=4),
            linear=linear,
            noise_variance=noise,
            tol=1e-9,
            likelihood=each,
        )
        for each in (None, ub.Missing())
    )
    assert_close(*(solver(y) for solver in solvers), atol=1e-6, rtol=0)


def test_each_part_of_a_complex_measurement_has_half_of_the_variance():
    y = torch.tensor([1 + 1j, 1 - 1j, -1 - 1j], dtype=torch.cdouble)
    mean, variance = torch.tensor([0.3 - 0.2j, -0.5 + 0.1j, 0.9 - 0.4j], dtype=torch.cdouble), 0.8
    likelihood = ub.Quantized([0])
    solver = ub.BOSSAMP(matrix(3, 4, dtype=y.dtype), ub.SparseGaussian(0.5), likelihood=likelihood, noise_variance=0)
    state, problem = solver.start(y)
    state = likelihood.answer(state, problem, lambda *_: Prediction(mean, torch.tensor([variance]).double()))
    pseudo_y, pseudo_noise = state.measurements(problem)

    # One bit cuts each part's Gaussian at zero. The pseudo-measurement must give the same posterior.
    signs, centers = torch.view_as_real(y).numpy(), torch.view_as_real(mean).numpy()
    deviation = (variance / 2) ** 0.5
    cut = stats.truncnorm(-signs * centers / deviation, np.inf, signs * centers, deviation)
    gain = variance / (variance + pseudo_noise)
    assert_close(torch.view_as_real(mean + gain * (pseudo_y - mean)), torch.tensor(signs * cut.mean()))
    assert float(gain * pseudo_noise) == pytest.approx(cut.var().sum(-1).mean())


def test_the_share_of_outliers_is_tuned_to_each_vector():
    A, x = matrix(300, 96), signals(2, 96)
    shares = torch.tensor([[0.03], [0.3]]).double()
    wild = 10 * torch.randn(2, 300).sign() * (torch.rand(2, 300).argsort() < 300 * shares)
    y, noise = measure(A, x)
    solver = ub.BOSSAMP(A, ub.SparseGaussian(1 / 6), likelihood=ub.Outliers(0.1), noise_variance=noise)
    state, problem = solver.start(y + wild)
    for _ in range(10):
        state = solver.layers[0](state, problem)
    assert_close(state.likelihood.tuned["share"].flatten(), shares.flatten(), atol=0.005, rtol=0)


def instruments(size, rows):
    ramp = torch.linspace(0.7, 1.3, rows).double()
    return {
        "clipped": (ub.Clipped(-size * ramp, size), -26),
        "quantized": (ub.Quantized(size * ramp[:, None] * torch.linspace(-2.5, 2.5, 15)), -20),
        "missing": (ub.Missing(), -27),
        "outliers": (ub.Outliers(), -28),
    }


@pytest.mark.parametrize("name", instruments(1, 1))
@pytest.mark.parametrize(
    ("linear", "dtype", "real"),
    [
        ("amp", torch.float32, False),
        ("vamp", torch.complex64, False),
        ("ep", torch.float64, False),
        ("vamp", torch.complex128, True),
    ],
)
def test_recover_is_told_only_the_groups_and_the_instrument_in_any_unit(linear, dtype, real, name):
    A, x = matrix(110, 160, dtype=dtype), 1e4 * signals(3, 160, active=6, dtype=dtype.to_real() if real else dtype)
    y = measure(A, x)[0]
    likelihood, bound = instruments(float(y.real.std()), 110)[name]
    result = ub.recover(A, likelihood.simulate(y), groups=4, likelihood=likelihood, linear=linear, real=real)
    assert error_db(result.x, x) < bound
    assert result.trusted.all()


def test_one_bit_gives_the_direction():
    A, x = matrix(600, 160, dtype=torch.float32), signals(3, 160, active=4, dtype=torch.float32)
    found = ub.recover(A, (x @ A.T).sign(), groups=4, likelihood=ub.Quantized([0])).x
    assert error_db(found / found.norm(dim=-1, keepdim=True), x / x.norm(dim=-1, keepdim=True)) < -22


def test_gaps_differ_between_the_blocks_of_a_joint_problem():
    A, x = matrix(50, 96), signals(2, 96, size=1, active=12, blocks=4)
    y = ub.Missing(0.3).simulate(measure(A, x)[0])
    assert error_db(ub.recover(A, y, joint=True, likelihood=ub.Missing()).x, x) < -25


@pytest.mark.parametrize(
    ("spoil", "advice"),
    [
        (lambda y: y.clamp(-0.5, 0.75), r"ub.Clipped(-0.5, 0.75)"),
        (lambda y: (2 * y).round(), "ub.Quantized"),
        (ub.Outliers().simulate, "ub.Outliers"),
        (lambda y: y + 3, "intercept=True"),
        (lambda y: y, None),
    ],
)
@pytest.mark.filterwarnings("ignore::unfolded_bossamp.ConvergenceWarning")
def test_plain_recover_says_what_to_pass(spoil, advice):
    A, x = matrix(200, 400, dtype=torch.float32), signals(2, 400, active=15, dtype=torch.float32)
    notes = [note for note in ub.recover(A, spoil(measure(A, x)[0]), groups=4, max_iter=30).notes if "Pass " in note]
    assert [advice in note for note in notes] == [True] * bool(advice)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ub.recover(torch.eye(2), [1, math.nan]), "ub.Missing"),
        (lambda: ub.recover(torch.eye(2), [1, math.inf], likelihood=ub.Missing()), "infinite"),
        (lambda: ub.Quantized([1, 0]), "rising"),
        (lambda: ub.Clipped(1, 0), "below high"),
        (lambda: ub.recover(torch.eye(2), [1, 1], likelihood=ub.Clipped(high=[1, 2, 3])), "3.*rows.*2 measurements"),
        (lambda: ub.BOSSAMP(None, ub.SparseBinary(0.1), likelihood=ub.Missing()), "needs the noise"),
        (lambda: ub.recover(torch.eye(2), [1, 1], likelihood=ub.Missing(), linear="sbl"), "only Gaussian"),
        (lambda: ub.recover(torch.eye(2), [1, 1], likelihood=ub.Missing(), intercept=True), "mix"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_narrow_range_far_from_zero_clips_only_at_its_limits():
    y = torch.tensor([101_324.5, 101_325.5], dtype=torch.float64)
    one = torch.ones_like(y)
    mean, _ = ub.Clipped(101_324, 101_326).posterior(y, 101_325 * one, one, 1e-8 * one)
    assert (mean - y).abs().max() < 1e-3
