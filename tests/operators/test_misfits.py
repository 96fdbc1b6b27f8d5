"""What an operator sees of its own misfit, on data that SciPy and scikit-image made."""

import os
from pathlib import Path

import numpy as np
import pytest
import scipy.ndimage
import skimage.data
import torch
from skimage.transform import radon, resize

from unfolded_bossamp.operators import Blur, Mask, MaskedFourier, MultiCoil, Radon
from unfolded_bossamp.stages.least_squares import conjugate_gradients

PICTURE = resize(skimage.data.camera(), (48, 40))
PHANTOM = np.pad(resize(skimage.data.shepp_logan_phantom(), (36, 36)), ((9, 3), (4, 8)))
ANGLES = np.arange(0.0, 180, 6)
SINOGRAM = radon(PHANTOM, ANGLES) + 0.03 * np.random.default_rng(0).normal(size=(48, 30))
SCANNER = Radon((48, 48), ANGLES)
DATA = Path(os.environ.get("BOSSAMP_DATA", "data"))


def misfits(operator, y):
    y = operator.flatten(torch.tensor(y))
    x = conjugate_gradients(lambda x: operator.adjoint(operator(x)), operator.adjoint(y.nan_to_num()), 8)
    return " ".join(operator.misfits(y, x))


def shifted(sinogram, detectors):
    return scipy.ndimage.shift(sinogram, (detectors, 0), order=1, mode="nearest")


def with_a_failing_detector():
    return SINOGRAM * np.where(np.arange(48) == 30, 1.6, 1.0)[:, None]


def centered_spectrum(pictures):
    return np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(pictures, (-2, -1)), norm="ortho"), (-2, -1))


@pytest.mark.parametrize(
    ("sinogram", "cause"),
    [
        (shifted(SINOGRAM, 1), "Pass center=2"),
        (radon(PHANTOM, 2 * ANGLES), "over 360 degrees"),
        (np.exp(-SINOGRAM / 10), "-log"),
        (SINOGRAM.ravel("F"), "column after column"),
        (with_a_failing_detector(), "[30] are failing"),
    ],
    ids=["axis", "arc", "logarithm", "order", "detector"],
)
def test_a_wrong_scan_is_named(sinogram, cause):
    assert cause in misfits(SCANNER, sinogram)


def test_right_scans_pass():
    radius = np.hypot(*np.mgrid[-24:24, -24:24])
    tube = 1.0 * (abs(radius - 15) < 1)
    full = resize(PICTURE, (48, 48)) * (radius < 24)
    sinograms = [SINOGRAM, radon(tube, ANGLES), radon(full, ANGLES), 0 * SINOGRAM]
    assert [misfits(SCANNER, each) for each in sinograms] == [""] * 4


@pytest.mark.parametrize("offset", [-2.5, 1.3])
def test_the_axis_is_found_despite_a_background_and_gaps(offset):
    sinogram = shifted(SINOGRAM, offset) + 0.3
    sinogram[20, ::3] = np.inf
    assert Radon.from_sinogram(np.stack([sinogram] * 2), ANGLES).center == pytest.approx(24 + offset, abs=0.15)


def test_opposite_views_show_the_axis_of_an_object_that_overhangs_the_detector():
    angles = np.arange(0.0, 360, 12)
    assert Radon.from_sinogram(radon(PHANTOM, angles)[15:37], angles).center == 9
    with pytest.warns(UserWarning, match="does not show its axis"):
        assert Radon.from_sinogram(SINOGRAM[15:37, :20], ANGLES[:20]).center is None


def test_a_scan_is_mended_but_keeps_an_axis_that_it_was_told():
    y = SCANNER.flatten(shifted(with_a_failing_detector(), 2))
    operator, kept, *_ = SCANNER.mended(y)
    assert operator.center == pytest.approx(26, abs=0.2)
    assert kept.view(48, 30).isnan().any(1).nonzero().tolist() == [[32]]
    assert misfits(operator, kept.numpy()) == ""
    assert Radon((48, 48), ANGLES, center=24).mended(y).operator.center == 24


@pytest.mark.parametrize("stride", [1, 2])
@pytest.mark.parametrize("mode", ["wrap", "constant", "reflect"])
def test_borders_are_opened_unless_they_wrap_around(mode, stride):
    kernel = np.ones((5, 5)) / 25
    blur = Blur(kernel, PICTURE.shape, stride)
    y = blur.flatten(scipy.ndimage.convolve(PICTURE, kernel, mode=mode)[::stride, ::stride])
    assert blur.mended(y).operator.boundary == ("wrap" if mode == "wrap" else "open")


def test_edges_that_do_not_meet_are_named_but_not_a_star_beside_one():
    kernel = np.ones((5, 5)) / 25
    blur = Blur(kernel, PICTURE.shape)
    stars = np.zeros(PICTURE.shape)
    stars[[1, 20], [9, 30]] = [1, 0.1]
    assert "do not meet" in misfits(blur, scipy.ndimage.convolve(PICTURE, kernel, mode="constant"))
    assert [misfits(blur, scipy.ndimage.convolve(each, kernel, mode="wrap")) for each in (PICTURE, stars)] == ["", ""]


def test_a_wrong_kernel_shows_at_its_zeros_and_the_right_one_does_not():
    kernel = np.ones((5, 5)) / 25
    scene = resize(skimage.data.camera(), (160, 160))
    blur = Blur(kernel, scene.shape, boundary="open")
    with_a_ghost = 0.95 * kernel + 0.05 * np.eye(1, 25, 3).reshape(5, 5)
    y = np.stack([scipy.ndimage.convolve(scene, each) for each in (kernel, with_a_ghost)])
    right, wrong = blur.mended(blur.flatten(np.round(255 * y) / 255)).least_noise
    assert right == 0
    assert wrong > 4 / 12 / 255**2


@pytest.mark.parametrize("kind", ["pixels", "frequencies", "blur"])
def test_matlabs_order_is_named(kind):
    mask = np.random.default_rng(0).random(PICTURE.shape) < (1 if kind == "blur" else 0.5)
    operator, array = {
        "pixels": (Mask(mask), PICTURE),
        "frequencies": (MaskedFourier(mask), np.fft.fft2(PICTURE)),
        "blur": (Blur(np.ones((1, 1)), mask.shape), PICTURE),
    }[kind]
    assert misfits(operator, array[mask]) == ""
    assert "column after column" in misfits(operator, array.T[mask.T])


def test_radial_spokes_are_not_taken_for_lines():
    spokes = np.fft.fftshift(np.fft.fft(SINOGRAM, axis=0), 0)
    assert "radial" in misfits(MaskedFourier(np.ones(spokes.shape), centered=True), spokes)


def test_an_object_that_folds_over_is_named():
    rows, columns = np.mgrid[-1:1:40j, -1:1:56j]
    coil_pictures = np.exp((1 + 1j) * np.stack([rows, -rows, columns, -columns])) * (rows**2 + columns**2 < 0.8)
    whole = centered_spectrum(coil_pictures * resize(PICTURE, rows.shape))
    assert misfits(MultiCoil.from_kspace(whole), whole) == ""
    folded = whole[..., ::2]
    assert "field of view" in misfits(MultiCoil.from_kspace(folded), folded)


@pytest.mark.skipif(not (DATA / "ct/neutron.npz").exists(), reason="BOSSAMP_DATA does not hold the neutron scan.")
def test_a_real_scan_shows_its_axis_and_its_two_failing_detectors():
    counts = torch.tensor(np.load(DATA / "ct/neutron.npz")["counts"][::9].T / 47000)
    scanner = Radon((4, 4), np.linspace(0, 360, 459)[::9], detectors=503)
    operator, y, *_ = scanner.mended(-counts.log().flatten())
    assert operator.center == pytest.approx(245, abs=0.3)
    assert y.view(503, -1).isnan().any(1).nonzero().tolist() == [[314], [346]]
