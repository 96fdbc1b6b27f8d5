"""The ways to a posterior, against dense NumPy."""

import math

import numpy as np
import pytest
import torch

from tests.strict_device import DEVICE, StrictDevice
from unfolded_bossamp.stationary.iteration import resampled, smoothed
from unfolded_bossamp.stationary.posterior import Grid, Sites, under_mask, under_matrix

NOISE = 0.05


def waves_of(grid):
    """(N, L): each frequency's wave on the signal's entries."""
    waves = np.ones((1, 1))
    for side, length in zip(grid.shape, grid.period, strict=True):
        waves = np.kron(waves, np.exp(2j * np.pi * np.outer(np.arange(side), np.arange(length)) / length))
    return waves


def reference(grid, A, spectrum, y, noise):
    waves = waves_of(grid)
    C = (waves * spectrum) @ waves.conj().T / grid.size
    K = A @ C @ A.conj().T + np.diag(noise)
    inverse = np.linalg.inv(K)
    images = A @ waves
    predictions = []
    for row in range(len(y)):
        others = np.arange(len(y)) != row
        predictions.append(K[row, others] @ np.linalg.solve(K[others][:, others], y[others]))
    return {
        "correlations": images.conj().T @ inverse @ y,
        "expected": np.diag(images.conj().T @ inverse @ images).real,
        "variance": np.diag(C - C @ A.conj().T @ inverse @ A @ C).real,
        "predictions": np.array(predictions),
        "deviance": np.linalg.slogdet(K)[1] + (y.conj() @ inverse @ y).real,
    }


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(("shape", "period"), [((24,), (29,)), ((6, 7), (7, 8))])
@pytest.mark.parametrize(("way", "known_share"), [("rows", 0.8), ("samples", 0.35), ("gaps", 0.95)])
def test_each_posterior_is_the_dense_one(way, known_share, shape, period, is_complex):
    grid = Grid(shape, period, is_complex)
    n = math.prod(shape)
    dtype = torch.complex128 if is_complex else torch.float64
    A = torch.randn(10, n, dtype=dtype) if way == "rows" else torch.eye(n, dtype=dtype)
    is_known = torch.rand(2, len(A)) < known_share  # The two vectors differ in their counts.
    is_exact = is_known & (torch.rand(2, len(A)) < 0.9)
    own_noise = (0.1 + torch.rand(2, len(A), dtype=torch.float64)) * (is_known & ~is_exact)
    sites = Sites(torch.randn(2, len(A), dtype=dtype) * is_known, own_noise, is_known, is_exact)
    spectra = grid.fft(torch.randn(2, 2, grid.size, dtype=dtype)).abs().square() / grid.size

    given = spectra[0], torch.full((2, 1), NOISE, dtype=torch.float64), sites
    found = under_matrix(grid, A, *given) if way == "rows" else under_mask(grid, n, n, *given)
    other = found.under(spectra[1], *given[1:])
    assert way in type(found).__name__.lower()

    for row, known in enumerate(is_known):
        measured = sites.y[row, known].numpy(), NOISE + own_noise[row, known].numpy()
        wanted, second = (reference(grid, A[known].numpy(), each[row].numpy(), *measured) for each in spectra)
        assert np.allclose(found.correlations[row], wanted["correlations"])
        assert np.allclose(found.expected_squares()[row], wanted["expected"])
        assert np.allclose(found.variance()[row], wanted["variance"])
        assert np.allclose(found.leave_one_out().mean[row, known], wanted["predictions"])
        inexact = ~is_exact[row, known].numpy()
        assert np.allclose(found.leave_one_inexact_out().mean[row, known][inexact], wanted["predictions"][inexact])
        assert np.allclose((found.deviance() - other.deviance())[row], wanted["deviance"] - second["deviance"])


def test_the_gap_of_a_periodic_frame_is_the_dense_one_on_the_cpu_and_on_a_device():
    grid = Grid((24,), (24,), False)
    is_known = (torch.arange(24) - 10).abs() > 2
    y = torch.randn(24) * is_known
    spectrum = 0.1 + grid.fft(torch.randn(24)).abs().square() / 24
    wanted = reference(grid, np.eye(24)[is_known], spectrum.numpy(), y[is_known].numpy(), np.zeros(19))
    for device in ("cpu", DEVICE):
        with StrictDevice():
            sites = Sites(*(each.to(device) for each in (y, 0 * y, is_known, is_known)))
            found = under_mask(grid, 24, 8, spectrum.to(device), torch.zeros(1).to(device), sites)
            variance, expected = found.variance().cpu(), found.expected_squares().cpu()
        assert np.allclose(variance, wanted["variance"], atol=1e-4)
        assert np.allclose(expected, wanted["expected"], rtol=1e-3)


def test_smoothing_is_a_circular_gaussian_filter_with_a_width_for_each_problem():
    from scipy.ndimage import gaussian_filter1d

    periodogram = torch.rand(2, 1, 64, dtype=torch.float64)
    widths = torch.tensor([0.3, 1.0], dtype=torch.float64).view(2, 1, 1)
    found = smoothed(periodogram, {"width": widths}, Grid((16,), (64,), True), slices=1)
    for row, width in enumerate(widths.flatten().tolist()):
        assert np.allclose(found[row], gaussian_filter1d(periodogram[row].numpy(), 4 * width, mode="wrap", truncate=7))


@pytest.mark.parametrize("side", [16, 44, 256])
def test_a_resampled_line_keeps_its_frequency_and_its_power(side):
    spectrum = torch.zeros(64).index_fill(0, torch.tensor(16), 64.0)
    found = resampled(spectrum, (64,), (side,))
    assert found[side // 4] == found.max()
    assert found.mean() == pytest.approx(1)
