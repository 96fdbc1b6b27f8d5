import copy
import math
import pickle

import numpy as np
import pytest
import torch
from scipy import special
from torch.testing import assert_close

import unfolded_bossamp as ub
from tests.problems import error_db
from tests.strict_device import DEVICE, StrictDevice
from unfolded_bossamp.likelihoods import Poisson


def rate_by_quadrature(count, mean, variance):
    """The posterior mean and variance of a rate, by the midpoint rule on ever narrower ranges."""
    bottom = 0.0 if count else min(mean, 0) - 12 * variance**0.5  # A zero count has likelihood exp(-|rate|).
    low, high = bottom, max(mean, count) + 12 * variance**0.5 + 40
    for _ in range(3):
        step = (high - low) / 4000
        rate = low + step * (np.arange(4000) + 0.5)
        logs = special.xlogy(count, rate) - abs(rate) - (rate - mean) ** 2 / (2 * variance)
        mass = rate[logs > logs.max() - 30]
        low, high = max(bottom, mass[0] - step), mass[-1] + step
    weights = special.softmax(logs)
    first = weights @ rate
    return first, weights @ (rate - first) ** 2


@pytest.mark.parametrize("count", [0, 1, 4, 100, 10**6])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_posterior_is_that_of_quadrature(count, dtype):
    size = count + 1.0
    for mean in (-3 * size, 0.0, size / 2, size, 5 * size):
        for variance in (size / 100, size, 10 * size, 1e4 * size):
            arguments = (torch.tensor([value], dtype=dtype) for value in (count, mean, variance, 0))
            found_mean, found_variance = (float(value) for value in Poisson().posterior(*arguments))
            expected_mean, expected_variance = rate_by_quadrature(count, mean, variance)
            rounding = 4 * torch.finfo(dtype).eps * max(abs(mean), expected_mean)
            assert found_mean == pytest.approx(expected_mean, abs=1e-4 * expected_variance**0.5 + rounding)
            assert found_variance == pytest.approx(expected_variance, rel=5e-4)


def test_gain_background_and_gaussian_noise_enter_as_a_double_integral_says():
    z, w = np.meshgrid(np.linspace(-3, 6, 901), np.linspace(-3, 3, 601))
    rate = np.maximum(5 * (z + w) + 2, 1e-300)
    weights = special.softmax(9 * np.log(rate) - rate - (z - 1) ** 2 / (2 * 0.5) - w**2 / (2 * 0.2))
    mean = (weights * z).sum()
    found = Poisson(5, 2).posterior(*torch.tensor([[9.0], [1.0], [0.5], [0.2]]).double())
    assert torch.cat(found).tolist() == pytest.approx([mean, (weights * (z - mean) ** 2).sum()], rel=1e-5)


def test_gradients_are_right_and_finite_far_out():
    counts = torch.tensor([0.0, 1, 7, 500]).double()
    inputs = [torch.tensor(values).double().requires_grad_() for values in ([-1, 0.5, 3, 480], [1, 0.2, 9, 50])]
    assert torch.autograd.gradcheck(
        lambda *both: Poisson().posterior(counts, *both, torch.tensor(0.1)), inputs, fast_mode=True
    )

    counts, mean, variance = torch.cartesian_prod(*map(torch.tensor, ([0, 3, 1e9], [-1e9, 0, 1e9], [1e-9, 1e12]))).T
    inputs = [mean.clone().requires_grad_(), variance.clone().requires_grad_()]
    found = Poisson().posterior(counts, *inputs, torch.zeros(()))
    assert all(value.isfinite().all() for value in (*found, *torch.autograd.grad(sum(map(torch.sum, found)), inputs)))


def test_simulated_counts_have_their_rate_as_mean_and_variance():
    counts = Poisson([2, 10, 1], 1).simulate(torch.tensor([1.0, 3, -5]).expand(20_000, 3), torch.Generator())
    for moment in (counts.mean(0), counts.var(0)):
        assert moment.tolist() == pytest.approx([3, 31, 0], rel=0.04)


def camera(mean_count, m=150, n=200):
    """Patterns of zeros and ones on a few bright points, with the gain that gives this mean count."""
    A = (torch.rand(m, n) < 0.1).float()
    x = (1 + torch.rand(4, n)) * (torch.rand(4, n).argsort() < 6)
    likelihood = Poisson(mean_count / (x @ A.T).mean(), 0.05 * mean_count)
    return A, x, likelihood, likelihood.simulate(x @ A.T)


def cramer_rao_db(A, x, likelihood):
    """The least error of an unbiased estimate that is given the support."""
    errors = []
    for signal in x:
        columns = (likelihood.gain * A[:, signal != 0]).double()
        rate = likelihood.gain * (A @ signal) + likelihood.background
        errors.append((columns.T @ (columns / rate[:, None])).inverse().trace() / signal.square().sum())
    return 10 * math.log10(sum(errors) / len(errors))


@pytest.mark.parametrize("mean_count", [2, 100, 1e6])
def test_recover_is_near_the_bound_at_any_count_and_with_gaps(mean_count):
    A, x, likelihood, counts = camera(mean_count)
    counts[:, :15] = math.nan
    result = ub.recover(A, counts, likelihood=likelihood, nonnegative=True)
    assert error_db(result.x, x) < cramer_rao_db(A[15:], x, likelihood) + 4
    assert result.trusted.all()


@pytest.mark.parametrize("linear", ["vamp", "ep"])
def test_dark_rows_among_bright_ones_do_not_unsettle_the_solver(linear):
    A, x, bright, _ = camera(1000, 100, 120)
    likelihood = Poisson(bright.gain)
    counts = likelihood.simulate(x @ A.T)
    assert (counts == 0).float().mean() > 0.4
    result = ub.BOSSAMP(A, ub.SparseGaussian(0.05, 2.3), linear=linear, likelihood=likelihood).solve(counts)
    assert result.iterations.max() < 40
    assert error_db(result.x, x) < cramer_rao_db(A, x, Poisson(bright.gain, 1e-6)) + 3


def test_a_solver_of_counts_is_copied_saved_exported_and_moved_without_waiting(tmp_path):
    A, _, likelihood, counts = camera(20, 20, 30)
    solver = ub.BOSSAMP(A, ub.SparseNonnegative(0.2), linear="vamp", likelihood=likelihood)
    net = solver.unfold(1)
    expected = net(counts)
    ub.save(net, tmp_path / "model.safetensors")
    for other in (ub.load(tmp_path / "model.safetensors"), copy.deepcopy(net), pickle.loads(pickle.dumps(net))):
        assert_close(other(counts), expected)

    class Posterior(torch.nn.Sequential):
        def forward(self, y):
            return self[0].posterior(y, y / 20, torch.ones(1), torch.zeros(1))

    program = torch.export.export(Posterior(likelihood), (counts,), strict=False)
    assert_close(program.module()(counts), Posterior(likelihood)(counts))
    with StrictDevice() as device:
        net, counts = net.to(DEVICE), counts.to(DEVICE)
        device.waits.clear()
        found = net(counts)
        assert (found.device, device.waits) == (DEVICE, [])
    assert_close(found, expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Poisson(0), "positive"),
        (lambda: Poisson(background=-1), "at least 0"),
        (lambda: Poisson(np.ones((2, 2))), "flat list"),
        (lambda: ub.recover(torch.eye(2), [1, 1], likelihood=Poisson([1, 2, 3])), "3.*rows.*2 measurements"),
        (lambda: ub.recover(torch.eye(2), [1, -1], likelihood=Poisson()), "Do not subtract the background"),
        (lambda: ub.recover(torch.eye(2), [1, 0.5], likelihood=Poisson()), "whole numbers"),
        (lambda: ub.recover(torch.eye(2), [1, math.inf], likelihood=Poisson()), "infinite"),
        (lambda: ub.recover(1j * torch.eye(2), [1, 1], likelihood=Poisson()), "real operator"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("make", [ub.Poisson, lambda value: ub.Poisson(background=value), ub.Clipped])
def test_a_setting_that_would_get_no_gradient_is_refused(make):
    with pytest.raises(ValueError, match="no gradient"):
        make(torch.nn.Parameter(torch.tensor(2.0)))
