"""Coil maps by ESPIRiT, whitening, and the masks that scanners write."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import unfolded_bossamp as ub
from tests.strict_device import DEVICE, StrictDevice
from unfolded_bossamp.operators import MultiCoil, as_operator

RANDOM = np.random.default_rng(0)
ROWS, COLUMNS = np.mgrid[-1:1:33j, -1:1:40j]
OBJECT = ROWS**2 + COLUMNS**2 < 0.5
LINES = (np.arange(40) % 3 == 0) | (abs(np.arange(40) - 20) < 8)


def noise(*shape):
    return (RANDOM.normal(size=shape) + 1j * RANDOM.normal(size=shape)) / 2**0.5


def smooth_maps(turn=0.0):
    """Four coils around the object, with a norm of one at each pixel."""
    angles = turn + np.pi / 2 * np.arange(4)[:, None, None]
    along = np.cos(angles) * ROWS + np.sin(angles) * COLUMNS
    maps = np.exp((0.8 + 0.7j) * along + 1j * angles)
    return maps / np.linalg.norm(maps, axis=0)


def scan(maps):
    picture = OBJECT * (1 + 0.3 * RANDOM.normal(size=OBJECT.shape))
    return np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(maps * picture, (-2, -1)), norm="ortho"), (-2, -1))


MAPS = smooth_maps()
KSPACE = scan(MAPS)


def agreement(found, expected):
    """One where two sets of maps are the same but for a phase."""
    return abs((found.numpy().conj() * expected).sum(-3))


def test_espirit_finds_the_maps_inside_the_object_from_undersampled_kspace():
    operator = MultiCoil.from_kspace(1e-20 * (KSPACE * LINES).astype(np.complex64))
    assert (operator.mask.numpy() == LINES).all()
    assert operator.dtype == torch.complex64
    assert agreement(operator.maps, MAPS)[OBJECT].min() > 0.999
    assert not operator.maps[:, 0, 0].any()


def test_the_maps_of_a_slice_do_not_depend_on_the_others():
    masks = np.stack([LINES, abs(np.arange(40) - 20) < 10])[:, None, None]
    slices = np.stack([KSPACE, 100 * scan(smooth_maps(1.0))]) * masks
    together = MultiCoil.from_kspace(slices)
    assert together.batch_shape == (2,)
    assert_close(together.maps, torch.stack([MultiCoil.from_kspace(each).maps for each in slices]))


def test_a_narrow_calibration_region_gets_a_smaller_kernel_or_is_refused():
    kspace = KSPACE * (abs(np.arange(40) - 20) < 5)
    assert agreement(MultiCoil.from_kspace(kspace).maps, MAPS)[OBJECT].min() > 0.99
    with pytest.raises(ValueError, match="at least 12 x 12"):
        MultiCoil.from_kspace(kspace, kernel_width=6)


def test_espirit_runs_on_a_device_without_doubles():
    kspace = torch.tensor(KSPACE).cfloat()
    expected = MultiCoil.from_kspace(kspace, LINES, noise_covariance=np.eye(4) + 0.1).flatten(kspace)
    with StrictDevice():
        kspace = kspace.to(DEVICE)
        found = MultiCoil.from_kspace(kspace, LINES, noise_covariance=np.eye(4) + 0.1).flatten(kspace)
        assert found.device == DEVICE
    assert_close(found, expected)


def test_the_maps_of_a_real_brain_are_those_of_sigpy(data_folder):
    file = np.load(data_folder / "coils/brain8.npz")
    maps = MultiCoil.from_kspace(file["kspace"] * file["equispaced"]).maps
    inside = file["maps"].any(0)
    assert np.median(agreement(maps, file["maps"])[inside]) > 0.9999
    assert (maps.any(0).numpy() == inside).mean() > 0.97


def test_a_sigpy_linop_is_the_same_operator():
    sigpy_mri = pytest.importorskip("sigpy.mri")
    theirs = as_operator(sigpy_mri.linop.Sense(MAPS))
    ours = MultiCoil(np.ones(40), MAPS)
    x = torch.tensor(noise(2, 33 * 40))
    assert theirs.grid == (33, 40)
    assert_close(theirs(x), ours(x))
    assert_close(theirs.adjoint(theirs.flatten(KSPACE)), ours.adjoint(ours.flatten(KSPACE)))


@pytest.mark.parametrize(
    ("mask", "expected"),
    [
        (LINES, LINES),
        (LINES[:33], LINES[:33, None]),
        (LINES[None, None], LINES),
        (np.broadcast_to(LINES, KSPACE.shape), LINES),
    ],
)
def test_masks_of_lines_and_with_a_coil_axis_are_one_plane(mask, expected):
    found = MultiCoil(mask, MAPS).mask
    assert found.shape == (33, 40)
    assert (found.numpy() == expected).all()


@pytest.mark.parametrize("given", ["noise_covariance", "noise_samples"])
def test_whitened_coils_have_white_noise_and_still_explain_their_kspace(given, tmp_path):
    mixing = noise(4, 4) + 2 * np.eye(4)
    covariance = mixing @ mixing.conj().T
    arguments = {"noise_covariance": covariance, "noise_samples": mixing @ noise(4, 20_000)}
    operator = MultiCoil(np.ones(40), MAPS, **{given: arguments[given]})
    white = operator.flatten((mixing @ noise(10, 4, 33 * 40)).reshape(10, 4, 33, 40))
    found = white.view(10, 4, -1).transpose(0, 1).flatten(1).cov()
    assert_close(found / covariance.trace().real * 4, torch.eye(4).cdouble(), atol=0.05, rtol=0)

    plain = MultiCoil(np.ones(40), MAPS)
    picture = plain.adjoint(plain.flatten(KSPACE))
    assert_close(operator(picture), operator.flatten(KSPACE))
    assert_close(operator.flatten(operator(picture)), operator(picture))

    ub.save(operator, tmp_path / "coils.safetensors")
    assert_close(ub.load(tmp_path / "coils.safetensors").flatten(KSPACE), operator.flatten(KSPACE))


def test_a_loaded_mask_takes_effect():
    operator, other = MultiCoil(LINES, MAPS), MultiCoil(np.roll(LINES, 1), smooth_maps(1.0))
    operator.load_state_dict(other.state_dict())
    x = torch.tensor(noise(33 * 40))
    assert_close(operator(x), other(x))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: MultiCoil(LINES, MAPS[0]), "For one coil"),
        (lambda: MultiCoil(LINES[:7], MAPS), "does not fit"),
        (lambda: MultiCoil(LINES, MAPS * np.nan), "NaN"),
        (lambda: MultiCoil(LINES, MAPS).flatten(KSPACE.T), "whole k-space"),
        (lambda: MultiCoil(LINES, MAPS, noise_covariance=np.eye(3)), r"shape \(4, 4\)"),
        (lambda: MultiCoil(LINES, MAPS, noise_covariance=np.tri(4)), "Hermitian"),
        (lambda: MultiCoil(LINES, MAPS, noise_samples=noise(99, 4)), r"shape \(4, samples\)"),
        (lambda: MultiCoil(LINES, MAPS, noise_covariance=np.eye(4), noise_samples=noise(4, 9)), "not both"),
        (lambda: MultiCoil.from_kspace(KSPACE, np.arange(40) % 2), "no calibration region"),
        (lambda: MultiCoil.from_kspace(np.fft.ifftshift(KSPACE, (1, 2))), "not centered"),
        (lambda: MultiCoil.from_kspace(np.stack([KSPACE.real, KSPACE.imag], -1)), "real and imaginary"),
        (lambda: MultiCoil.from_kspace(KSPACE.T), "must fit"),
        (lambda: MultiCoil.from_kspace(0 * KSPACE, LINES), "holds no signal"),
    ],
)
def test_bad_coils_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
