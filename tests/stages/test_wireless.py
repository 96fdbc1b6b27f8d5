"""More users than pilots, and symbols from a dense alphabet."""

import itertools

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import unfolded_bossamp as ub
from tests.problems import error_db, matrix, measure, signals

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_bossamp.ConvergenceWarning")

LEVELS = np.array([-3, -1, 1, 3]) / 10**0.5
QAM = torch.from_numpy((LEVELS[:, None] + 1j * LEVELS).ravel())


def access(active=30, antennas=64, count=4, dtype=torch.complex64, pilots=24, users=160):
    A, x = (
        matrix(pilots, users, dtype=dtype),
        signals(count, users, size=1, active=active, blocks=antennas, dtype=dtype),
    )
    y = x @ A.T
    return A, x, y + 0.1 * torch.randn_like(y)


def slowly(A, Y, density, weights, levels, noise, layers, damping):
    """Each user on its own, against the others' covariance."""
    tau = np.full(A.shape[1], density * weights @ levels)
    half = 1 if np.iscomplexobj(A) else 0.5
    for _ in range(layers):
        x, active, power = np.zeros((len(Y), len(tau)), A.dtype), np.zeros(len(tau)), np.zeros(len(tau))
        for n, column in enumerate(A.T):
            others = (A * tau) @ A.conj().T - tau[n] * np.outer(column, column.conj()) + noise * np.eye(len(A))
            matched = np.linalg.solve(others, column)
            beta = 1 / (column.conj() @ matched).real
            u = beta * Y @ matched.conj()
            widths = np.r_[0, levels] + beta
            logs = np.log(np.r_[1 - density, density * weights]) - half * (
                len(Y) * np.log(widths) + (abs(u) ** 2).sum() / widths
            )
            shares = np.exp(logs - logs.max())[1:] / np.exp(logs - logs.max()).sum()
            gains = levels / (levels + beta)
            x[:, n], active[n] = u * (shares @ gains), shares.sum()
            power[n] = shares @ (gains * beta + gains**2 * np.mean(abs(u) ** 2))
        tau = damping * tau + (1 - damping) * power
    return x, active


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_covariance_stage_is_each_users_exact_posterior_under_gaussian_interference(dtype):
    A, _, y = access(5, 6, 1, dtype, pilots=7, users=20)
    weights, levels = np.array([0.3, 0.7]), np.array([0.2, 1.5])
    prior = ub.SparseMixture(0.25, weights, levels)
    solver = ub.BOSSAMP(A, prior, ub.Joint(), linear="covariance", damping=0.4, noise_variance=0.01, tol=0, max_iter=4)
    result = solver.solve(y[0])
    x, active = slowly(A.numpy(), y[0].numpy(), 0.25, weights, levels, 0.01, 4, 0.4)
    assert_close((result.x, result.support_probability[0]), (torch.from_numpy(x), torch.from_numpy(active)))


@pytest.mark.parametrize("unit", [1e-6, 1e5])
def test_recover_finds_more_users_than_pilots_and_says_what_holds(unit):
    A, x, y = access()
    with pytest.warns(ub.ConvergenceWarning, match="rely on support_probability but not on x"):
        result = ub.recover(A / unit**0.5, y * unit, joint=True)
    assert result.linear == "covariance"
    assert ((result.support_probability > 0.5) != (x != 0))[:, 0].sum() <= 2
    assert (result.support_trusted.all(), result.trusted.any()) == (True, False)
    assert 1 / 1.5 < (result.x - x * unit**1.5).abs().square().sum() / result.variance.sum() < 1.5


def test_the_support_is_not_trusted_where_the_users_are_too_many_or_the_pilots_wrong():
    A, _, y = access(active=70, antennas=16)
    assert not ub.recover(A, y, joint=True).support_trusted.any()
    assert not ub.recover(A, access()[2], joint=True).support_trusted.any()


def test_each_problem_of_a_batch_gets_the_stage_that_suits_it():
    A, crowded, _ = access(count=1)
    x = torch.cat([crowded, access(active=3, count=1)[1]])
    y, _ = measure(A, x, 40)
    together = ub.recover(A, y, joint=True, check=False)
    for row, stage in enumerate(("covariance", "sbl")):
        alone = ub.recover(A, y[row], joint=True, check=False)
        assert alone.linear == stage
        assert_close(together.x[row], alone.x, atol=1e-4, rtol=0)


def test_with_fewer_users_than_rows_it_reaches_the_noise():
    A, x, _ = access(active=30, antennas=16, dtype=torch.float32, pilots=60, users=200)
    result = ub.recover(A, measure(A, x, 60)[0], joint=True, linear="covariance", check=False)
    assert error_db(result.x.flatten(1), x.flatten(1)) < -58


def test_unfolded_it_learns_the_support():
    A, x, y = access(active=20, antennas=8, count=8)
    solver = ub.BOSSAMP(A, ub.SparseGaussian(0.02), ub.Joint(), linear="covariance", damping=0.5, noise_variance=0.01)
    net = solver.unfold(3, ("damping", "prior", "structure"))
    optimizer, losses = torch.optim.Adam(net.parameters(), 0.1), []
    for _ in range(12):
        optimizer.zero_grad()
        losses.append(torch.nn.functional.binary_cross_entropy(net.solve(y).support_probability, (x != 0).float()))
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < 0.7 * losses[0]


@pytest.mark.parametrize("prior", [ub.SparseGaussian(0.1, mean=1.0), ub.SparseBinary(0.1), ub.SparseNonnegative(0.1)])
def test_a_prior_with_a_mean_is_refused(prior):
    with pytest.raises(ValueError, match="without means"):
        ub.BOSSAMP(None, prior, ub.Joint(), linear="covariance", noise_variance=1)


@pytest.mark.parametrize("stage", ["amp", ub.stages.EP(), ub.stages.EP("precision")])
@pytest.mark.parametrize("values", [[-1.0, 0.5, 2.0], [1, 1j, -1 - 1j]])
def test_symbols_have_the_probabilities_that_give_the_mean(values, stage):
    prior = ub.SparseDiscrete(0.3, values)
    x = prior.sample((5, 40), dtype=torch.float64)
    A = matrix(30, 40, dtype=x.dtype)
    y, noise = measure(A, x, 8)
    result = ub.BOSSAMP(A, prior, linear=stage, noise_variance=noise, max_iter=30).solve(y)
    assert_close(result.symbol_probability.sum(-1), result.support_probability)
    assert_close(result.symbol_probability.to(x.dtype) @ prior.values, result.x)


def test_under_orthogonal_columns_the_symbols_probabilities_are_exact():
    A = torch.linalg.qr(torch.randn(3, 2, dtype=torch.complex128)).Q
    y = A @ QAM[[3, 9]] + 0.3 * torch.randn(3, dtype=A.dtype)
    solver = ub.BOSSAMP(A, ub.SparseDiscrete(1.0, QAM), linear=ub.stages.EP("precision"), noise_variance=0.09)
    pairs = torch.tensor(list(itertools.product(QAM.tolist(), repeat=2)), dtype=A.dtype)
    joint = (-(y - pairs @ A.T).abs().square().sum(-1) / 0.09).softmax(0).view(16, 16)
    assert_close(solver.solve(y).symbol_probability, torch.stack([joint.sum(1), joint.sum(0)]))


def test_damping_the_precision_halves_the_errors_on_qam():
    A, sent = matrix(1500, 8, 8, dtype=torch.complex128), torch.randint(16, (1500, 8))
    y, _ = measure(A, QAM[sent], torch.inf)
    noise = 10**-2.2
    y = y + noise**0.5 * torch.randn_like(y)
    errors = []
    for stage, damping in ((ub.stages.EP(), 0.5), (ub.stages.EP(damps="precision"), 0.8)):
        options = {"linear": stage, "damping": damping, "noise_variance": noise, "tol": 0, "max_iter": 10}
        result = ub.BOSSAMP(A, ub.SparseDiscrete(1.0, QAM), **options).solve(y)
        errors.append((result.symbol_probability.argmax(-1) != sent).float().mean())
    assert errors[1] < 0.65 * errors[0]


@pytest.mark.parametrize("active", [3, 12])
def test_a_cell_that_is_not_crowded_has_no_false_alarm_and_a_support_that_holds(active):
    A, x, y = access(active)
    result = ub.recover(A, y, joint=True)
    assert torch.equal(result.support_probability > 0.5, x != 0)
    assert result.support_trusted.all()


def test_one_weak_antenna_changes_nothing():
    A, x, y = access()
    y[:, 0] *= 0.1
    result = ub.recover(A, y, joint=True, check=False)
    assert ((result.support_probability > 0.5) != (x != 0))[:, 0].sum() <= 3


def test_a_normalized_alphabet_describes_complex_measurements_of_unit_power():
    A, x = matrix(96, 96, dtype=torch.complex128), QAM.repeat(6)
    options = {"linear": ub.stages.EP("precision"), "damping": 0.8, "normalize": True, "tol": 0, "max_iter": 10}
    result = ub.BOSSAMP(A, ub.SparseDiscrete(1.0, QAM), noise_variance=1e-3, **options).solve(A @ x)
    assert (QAM[result.symbol_probability.argmax(-1)] != x).sum() <= 5


def test_an_empty_batch_has_no_symbols_but_their_shape():
    result = ub.BOSSAMP(matrix(4, 6), ub.SparseDiscrete(0.3, [1.0, 2.0])).solve(torch.zeros(0, 4))
    assert result.symbol_probability.shape == (0, 6, 2)
