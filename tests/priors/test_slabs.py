import itertools

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from torch import distributions
from torch.testing import assert_close

import unfolded_bossamp as ub
from tests.parts import PRIORS
from tests.problems import small
from unfolded_bossamp.priors import gaussian


def custom(distribution, **options):
    return ub.SparseCustom(0.2, distribution, **options)


def mixture(x):
    return stats.norm.pdf(x, -1, 0.5**0.5) / 3 + 2 * stats.norm.pdf(x, 0.5, 2**0.5) / 3


# The prior, its slab's density, where that density bends, and the tolerance.
CONTINUOUS = {
    "gaussian": (PRIORS["gaussian"], stats.norm(0.3, 1.5**0.5).pdf, [], 1e-7),
    "mixture": (PRIORS["mixture"], mixture, [], 1e-7),
    "nonnegative": (PRIORS["nonnegative"], stats.halfnorm(0, 2**0.5).pdf, [0], 1e-7),
    "laplace": (custom(distributions.Laplace(0.0, 0.5), scale=2), stats.laplace().pdf, [0], 3e-3),
    "uniform": (custom(distributions.Uniform(1.0, 2.0)), stats.uniform(1, 1).pdf, [1, 2], 1e-3),
    "gamma": (custom(distributions.Gamma(2.0, 1.5)), stats.gamma(2, scale=1 / 1.5).pdf, [0], 3e-3),
    "student": (custom(distributions.StudentT(3.0)), stats.t(3).pdf, [], 3e-3),
}


@pytest.mark.parametrize("noise", [1e-8, 1e-2, 1.0, 1e4])
@pytest.mark.parametrize("name", CONTINUOUS)
def test_f_and_g_agree_with_quadrature(name, noise):
    prior, density, bends, tolerance = CONTINUOUS[name]
    sigma = noise**0.5
    for u in (-4 * sigma, 0.7 * sigma, 1.3, 1.9 + sigma):
        cuts = np.unique(np.clip([*bends, u, -300, -30, -3, 3, 30, 300, -1e9, 1e9], u - 12 * sigma, u + 12 * sigma))

        def integral(f, u=u, cuts=cuts):
            def weighted(x):
                return f(x) * density(x) * np.exp(-((u - x) ** 2) / (2 * noise)) / sigma

            pieces = itertools.pairwise(cuts)
            return sum(integrate.fixed_quad(weighted, low, high, n=200)[0] for low, high in pieces)

        mass, zero = 0.2 * integral(np.ones_like), 0.8 * np.exp(-(u**2) / (2 * noise)) / sigma
        mean = 0.2 * integral(lambda x: x) / (mass + zero)
        variance = (0.2 * integral(lambda x, mean=mean: (x - mean) ** 2) + zero * mean**2) / (mass + zero)
        found = prior.denoise(torch.tensor([u], dtype=torch.float64), noise)
        assert float(found.support_probability) == pytest.approx(mass / (mass + zero), rel=tolerance, abs=1e-14)
        assert float(found.mean) == pytest.approx(mean, abs=tolerance * variance**0.5 + 1e-14)
        assert float(found.variance) == pytest.approx(variance, rel=3 * tolerance, abs=1e-14)


@pytest.mark.parametrize(
    ("prior", "values", "weights"),
    [
        (PRIORS["binary"], [1], [1]),
        (PRIORS["discrete"], [-1, 1, 2], [0.5, 0.25, 0.25]),
        (PRIORS["qpsk"], [1, 1j, -1, -1j], [0.25] * 4),
        (custom(distributions.Poisson(3.0)), range(40), stats.poisson(3).pmf(range(40))),
    ],
)
def test_alphabets_agree_with_enumeration(prior, values, weights):
    letters, mass = np.array([0, *values]), np.array([0.8, *(0.2 * np.array(weights))])
    is_complex = np.iscomplexobj(letters)
    u = torch.randn(20, dtype=torch.complex128 if is_complex else torch.float64)
    posterior = mass * np.exp(-(abs(u.numpy()[:, None] - letters) ** 2) / (0.3 if is_complex else 0.6))
    posterior /= posterior.sum(1, keepdims=True)
    found, mean = prior.denoise(u, 0.3), posterior @ letters
    np.testing.assert_allclose(found.mean, mean, atol=1e-6)
    np.testing.assert_allclose(found.variance, posterior @ abs(letters) ** 2 - abs(mean) ** 2, atol=1e-6)


def test_a_circular_gaussian_is_two_real_ones_with_one_support():
    u = torch.randn(20, dtype=torch.complex128)
    found = ub.SparseGaussian(0.2, 3.0, 1 - 2j).denoise(u, 0.5)
    real, imaginary = ub.SparseGaussian(0.2, 1.5, 1.0), ub.SparseGaussian(0.2, 1.5, -2.0)
    first = real.denoise(u.real, 0.25, imaginary.denoise(u.imag, 0.25).evidence)
    second = imaginary.denoise(u.imag, 0.25, first.evidence)
    assert_close(found.mean, torch.complex(first.mean, second.mean))
    assert_close(found.variance, first.variance + second.variance)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
def test_the_centered_mixture_equals_the_general_one(dtype):
    noise = torch.logspace(-11, 6, 18, dtype=dtype.to_real()).unsqueeze(-1)
    u = torch.randn(18, 400, dtype=dtype) * torch.cat([2 * noise.sqrt().expand(-1, 200), torch.ones(18, 200)], -1)
    parameters = (0.2, [1e-6, 2, 1], [30.0, 1.0, 1e-4])
    found = ub.SparseMixture(*parameters).denoise(u, noise)
    general = ub.SparseMixture(*parameters, [0, 0, 0]).denoise(u.to(torch.promote_types(dtype, torch.float64)), noise)
    rtol = 1e-9 if dtype == torch.float64 else 2e-4
    assert_close(found[:3], general[:3], rtol=rtol, atol=0, check_dtype=False)
    assert_close(found.evidence, general.evidence, rtol=rtol, atol=rtol / 10, check_dtype=False)


@pytest.mark.parametrize("bands", [None, torch.arange(96) // 32])
def test_the_centered_mixture_tunes_and_trains_as_the_general_one(bands, monkeypatch):
    A, x, y = small()
    net = ub.BOSSAMP(A, PRIORS["centered"], ub.Groups(size=4), tune="prior", bands=bands).unfold(4)

    def run():
        result = net.solve(y)
        slopes = torch.autograd.grad((result.x - x).square().sum(), list(net.layers[0].parameters()))
        return result.x, result.prior, slopes

    found = run()
    monkeypatch.setattr(gaussian, "_is_for_all_entries", lambda parameter: False)
    assert_close(found, run())


@pytest.mark.parametrize("name", PRIORS)
def test_float32_stays_finite_and_near_float64_at_any_noise(name):
    noise = torch.logspace(-12, 6, 19).unsqueeze(-1)
    u = torch.cat([torch.tensor([-30, -1, 0, 0.7, 1, 30]).expand(19, -1), noise.sqrt() * torch.tensor([-5, 2])], -1)
    single, double = PRIORS[name].denoise(u.requires_grad_(), noise), PRIORS[name].denoise(u.double(), noise)
    assert all(value.isfinite().all() for value in single)
    assert (single.variance >= 0).all()
    assert torch.autograd.grad((single.mean.real + single.variance).sum(), u)[0].isfinite().all()
    assert_close(single.mean, double.mean, atol=1e-3, rtol=1e-3, check_dtype=False)


@pytest.mark.parametrize("name", PRIORS)
def test_on_its_own_samples_the_posterior_is_calibrated(name):
    x = PRIORS[name].sample(10_000, generator=torch.Generator().manual_seed(1))
    found = PRIORS[name].denoise(x + 0.5 * torch.randn_like(x), 0.25)
    assert float((x != 0).float().mean()) == pytest.approx(0.2, abs=0.015)
    assert float((found.mean - x).abs().square().mean() / found.variance.mean()) == pytest.approx(1, abs=0.1)
