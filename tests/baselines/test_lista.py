import numpy as np
import pytest
import torch
from torch.testing import assert_close

import unfolded_bossamp as ub
from tests.problems import error_db, matrix
from tests.strict_device import DEVICE, StrictDevice
from unfolded_bossamp.baselines import ALISTA, LAMP, LISTA
from unfolded_bossamp.baselines.lista import _bernoulli_gaussian, decorrelating_matrix


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("network", [LISTA, ALISTA, LAMP])
def test_each_layer_lowers_the_error_at_any_scale_and_every_parameter_learns(network, dtype):
    A = matrix(80, 160, dtype=dtype)
    x = torch.randn(20, 160, dtype=dtype) * (torch.rand(20, 160) < 0.1)
    net, y = network(A, 6), x @ A.T
    errors = [error_db(estimate, x) for estimate in net.iterates(y)]
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < -10
    assert_close(net(1e6 * y) / 1e6, net.iterates(y)[-1])
    assert not net(0 * y).any()
    (net(y) - x).abs().square().sum().backward()
    assert all(parameter.grad.isfinite().all() and parameter.grad.any() for parameter in net.parameters())


def test_the_analytic_matrix_solves_its_least_squares_problem():
    A = matrix(6, 10).numpy()
    for column, w in zip(A.T, decorrelating_matrix(torch.from_numpy(A)).numpy().T, strict=True):
        # The least |A^T w|^2 with w . column = 1, from its Lagrange system.
        system = np.block([[A @ A.T, column[:, None]], [column, 0]])
        np.testing.assert_allclose(w, np.linalg.solve(system, np.eye(7)[6])[:6])


def test_lamps_denoiser_is_the_posterior_mean_and_its_divergence_the_derivative():
    u = torch.linspace(-3, 3, 13, dtype=torch.float64).requires_grad_()
    noise, variance = torch.tensor([0.2, 1.5], dtype=torch.float64)
    mean, divergence = _bernoulli_gaussian(u, noise, torch.tensor(0.1 / 0.9).log(), variance)
    grid = torch.linspace(-12, 12, 4801, dtype=torch.float64)
    slab = 0.1 * torch.distributions.Normal(0, variance.sqrt()).log_prob(grid).exp() * 0.005
    weights = slab * (-((u[:, None] - grid) ** 2) / (2 * noise)).exp()
    assert_close(mean, weights @ grid / (weights.sum(1) + 0.9 * (-(u**2) / (2 * noise)).exp()), atol=1e-6, rtol=0)
    assert_close(divergence[0], torch.autograd.grad(mean.sum(), u)[0].mean())


@pytest.mark.parametrize("network", [LISTA, ALISTA, LAMP])
def test_each_is_compared_on_another_device_as_on_the_cpu(network):
    net, x = network(matrix(8, 16, dtype=torch.float32), 2), torch.randn(3, 16)
    [expected] = ub.compare({"net": net}, x, snr_db=20)
    with StrictDevice():
        [found] = ub.compare({"net": net.to(DEVICE)}, x, snr_db=20)
    assert found["nmse_db_by_layer"] == pytest.approx(expected["nmse_db_by_layer"], abs=1e-3)


@pytest.mark.parametrize("network", [LISTA, ALISTA, LAMP])
def test_a_trained_network_is_saved_and_loaded(network, tmp_path):
    net, y = network(matrix(8, 16), 12), torch.randn(3, 8, dtype=torch.float64)
    for parameter in net.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    ub.save(net, tmp_path / "net.safetensors")
    assert_close(ub.load(tmp_path / "net.safetensors")(y), net(y), atol=0, rtol=0)
