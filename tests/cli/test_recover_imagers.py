"""Scans, blurred pictures, sinograms and counts: the operator that the command builds explains the file."""

import re

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import torch
from PIL import Image

from tests.files.scanners import centered_fft, save_bart, save_data_exchange, save_fastmri, save_ismrmrd
from unfolded_bossamp.cli import main
from unfolded_bossamp.files.reading import read_array

ROWS, COLUMNS = np.mgrid[:32, :28]
HEAD = (255 * np.exp(-((((ROWS - 16) ** 2 + (COLUMNS - 13) ** 2) / 70) ** 2))).round() / 255
SLICES = np.stack([HEAD, HEAD * (0.5 + ROWS / 64), HEAD * (0.5 + COLUMNS / 56)])
MAPS = np.stack([np.exp(1j * turn * ROWS / 20) * (1.5 + np.cos(turn + COLUMNS / 9)) for turn in range(4)])
MAPS /= np.linalg.norm(MAPS, axis=0)
LINES = (np.arange(28) % 2 == 0) | (abs(np.arange(28) - 14) < 7)
KSPACE = 1e-4 * centered_fft(MAPS * SLICES[:, None]) * LINES
KERNEL = np.array([[1, 2, 0], [1, 4, 1], [0, 0, 1]]) / 10


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(arguments):
    return main(["recover", *arguments.split()])


def assert_explains(call, x):
    measured = call["A"](torch.tensor(x.reshape(*call["y"].shape[:-1], -1)))
    np.testing.assert_allclose(measured, call["y"], atol=1e-5)


def error_db(estimate, truth):
    return 10 * np.log10(np.square(estimate - truth).sum() / np.square(truth).sum())


def test_a_scan_of_fastmris_becomes_a_picture_of_its_slices():
    save_fastmri("scan.h5", 1e-4 * centered_fft(SLICES))
    assert run("scan.h5 --slices 1,3 --check false --noise_variance 1e-12 -o scan.png") == 0
    assert error_db(read_array("scan.png"), np.hstack(SLICES[[0, 2]])) < -20


def test_a_scan_of_barts_gives_its_samples_and_its_coils_maps(call):
    save_bart("scan", KSPACE[0].transpose(1, 2, 0)[:, :, None])
    run("scan.cfl")
    np.testing.assert_allclose(call["y"], KSPACE[0][..., LINES].ravel(), atol=1e-9)
    is_inside = HEAD > 0.1
    np.testing.assert_allclose(call["A"].maps.abs().numpy()[:, is_inside], abs(MAPS)[:, is_inside], atol=0.05)


@pytest.mark.parametrize("masks", [LINES, np.stack([LINES, LINES[::-1], LINES])[:, None]], ids=["one", "each"])
def test_a_single_coil_needs_no_maps(masks, call):
    save_fastmri("scan.h5", centered_fft(SLICES) * masks)
    run("scan.h5")
    assert (call["prior"], call["shape"], len(call["y"])) == ("picture", HEAD.shape, 3)
    assert_explains(call, SLICES)


def test_coils_in_any_format_take_a_mask(call):
    np.save("kspace.npy", centered_fft(MAPS * HEAD))
    np.save("lines.npy", LINES)
    run("lines.npy kspace.npy --coils")
    assert call["y"].shape == (4 * 32 * LINES.sum(),)


def test_a_stack_beside_a_2d_mask_is_still_plain_kspace(call):
    save_fastmri("scan.h5", np.fft.fft2(SLICES, norm="ortho"), np.tile(LINES, (32, 1)))
    run("scan.h5 --kspace")
    assert_explains(call, SLICES)


@pytest.mark.parametrize("stride", [1, 2])
@pytest.mark.parametrize("picture", [HEAD, np.moveaxis(SLICES, 0, -1)], ids=["gray", "color"])
def test_a_kernel_explains_a_blurred_picture(picture, stride, call):
    Image.fromarray((KERNEL * 200).astype(np.uint8)).save("kernel.png")
    np.save(
        "y.npy",
        scipy.ndimage.convolve(picture, KERNEL.reshape(3, 3, *[1] * (picture.ndim - 2)), mode="wrap")[
            ::stride, ::stride
        ],
    )
    run(f"y.npy --blur kernel.png --stride {stride} --boundary wrap")
    assert (call["prior"], call["shape"]) == ("picture", picture.shape)
    assert_explains(call, picture)


def test_a_photograph_is_cut_from_a_larger_scene():
    scene = (ROWS > 12) * 0.5 + COLUMNS / 60
    np.save("kernel.npy", KERNEL)
    np.save("y.npy", scipy.signal.convolve(scene, KERNEL, "valid"))
    for model in ("--save_model m.safetensors", "--model m.safetensors"):
        assert run(f"y.npy --blur kernel.npy --noise_variance 1e-6 --check false {model} -o x.npy --support s.npy") == 0
        assert error_db(np.load("x.npy"), scene[1:-1, 1:-1]) < -35
        assert np.load("s.npy").shape == (30, 26)


def test_radial_kspace_is_refused_and_a_cartesian_slice_of_its_shape_is_not(call, capsys):
    spokes = np.arange(-32, 32)[:, None] / 64 * np.exp(1j * np.pi * np.arange(12) / 12)
    phases = spokes.real[..., None] * (ROWS.ravel() - 16) + spokes.imag[..., None] * (COLUMNS.ravel() - 14)
    save_bart("radial", (np.exp(-2j * np.pi * phases) @ HEAD.ravel())[None])
    save_bart("cartesian", centered_fft(HEAD)[None] * LINES)
    run("radial.cfl")
    run("cartesian.cfl")
    assert re.fullmatch("error: radial.cfl looks radial.*\nerror: Recorded.\n", capsys.readouterr().err)


def test_a_kernel_of_one_column_blurs_a_signal(call):
    np.savetxt("kernel.csv", [0.25, 0.6, 0.15])
    np.savetxt("y.csv", scipy.ndimage.convolve(SLICES[1, :, 13], [0.25, 0.6, 0.15], mode="wrap"))
    run("y.csv --blur kernel.csv")
    assert call["prior"] is None
    assert_explains(call, SLICES[1, :, 13])


@pytest.mark.parametrize("arguments", ["y.npy --angles 180", "y.npy --angles 0 36 72 108 144", "yt.npy --angles a.csv"])
@pytest.mark.filterwarnings("ignore:Radon transform")
@pytest.mark.parametrize("circle", [True, False])
def test_angles_explain_a_sinogram(arguments, circle, call):
    radon = pytest.importorskip("skimage.transform").radon
    square, angles = SLICES[1, 2:30], 36.0 * np.arange(5)
    np.save("y.npy", sinogram := radon(square, angles, circle=circle))
    np.save("yt.npy", sinogram.T)
    np.savetxt("a.csv", angles, "%d")
    run(arguments if circle else f"{arguments} --shape 28x28")
    assert_explains(call, square)


def disk_sinogram(center, angles, detectors=48):
    """The chords of a disk beside the axis, which needs no operator of ours."""
    radians = np.radians(angles)
    distance = np.arange(detectors)[:, None] - center - 4 * np.cos(radians) + 2 * np.sin(radians)
    return 0.1 * np.sqrt((100 - distance**2).clip(min=0))


@pytest.mark.parametrize("units", ["degrees", "radians"])
def test_data_exchange_gives_line_integrals_and_their_axis(units, call, capsys):
    angles = np.arange(0, 180, 6.0)
    sinogram = disk_sinogram(21, angles)
    theta = angles if units == "degrees" else np.radians(angles)
    save_data_exchange("ct.h5", np.stack([sinogram / 2, sinogram]), theta, units)
    run("ct.h5 --slices 2")
    np.testing.assert_allclose(call["y"], sinogram.ravel(), atol=1e-5)
    assert call["A"].center == pytest.approx(21, abs=0.1)
    np.testing.assert_allclose(call["A"].angles, angles)

    capsys.readouterr()
    run("ct.h5 --bin 2")
    np.testing.assert_allclose(call["y"][1], (sinogram[::2] + sinogram[1::2]).ravel() / 2, atol=1e-5)
    assert float(re.search(r"pixel ([\d.]+),", capsys.readouterr().out)[1]) == pytest.approx(21, abs=0.2)
    run("ct.h5 --bin 2 --center 21.5")
    assert call["A"].center == 10.5


@pytest.mark.parametrize("flags", ["--transmission", "--transmission --missing", ""])
def test_infinities_of_the_logarithm_are_missing(flags, call):
    sinogram = disk_sinogram(21, np.arange(0, 180, 6.0))
    sinogram[20, 3] = np.inf
    np.save("y.npy", (700 * np.exp(-sinogram) if flags else sinogram).T)
    run(f"y.npy --angles 180 --layout rows {flags}")
    np.testing.assert_allclose(call["y"], np.where(np.isinf(sinogram), np.nan, sinogram).ravel(), atol=1e-5)


def test_a_failing_detector_is_left_out_before_its_bin_hides_it(call):
    sinogram = disk_sinogram(21, np.arange(0, 180, 6.0))
    spoiled = sinogram.copy()
    spoiled[28] += 2
    np.save("y.npy", spoiled)
    run("y.npy --angles 180 --bin 2")
    np.testing.assert_allclose(call["y"].reshape(24, -1)[14], sinogram[29], atol=1e-6)


def test_a_cube_with_its_bands_last_is_a_stack_of_pictures():
    cube = HEAD[:16, :18, None] * np.linspace(0.5, 1, 8)
    np.save("cube.npy", cube)
    assert run("cube.npy --pixels --noise_variance 1e-6 --check false -o x.npy --variance v.tif") == 0
    assert error_db(np.load("x.npy"), cube) < -30
    assert read_array("v.tif").shape == (8, 16, 18)


def test_a_scan_in_ismrmrd_needs_no_flag(call):
    lines = [(KSPACE[0, ..., n], {"kspace_encode_step_1": n}, None, {}) for n in np.flatnonzero(LINES)]
    save_ismrmrd("scan.h5", lines, (32, 28, 1))
    run("scan.h5")
    np.testing.assert_allclose(call["y"], KSPACE[0].swapaxes(1, 2)[:, LINES].ravel(), atol=1e-9)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.float32])
def test_a_pictures_raw_levels_are_the_counts(dtype, call):
    counts = np.random.default_rng(0).poisson(20 * HEAD + 1)
    Image.fromarray(counts.astype(dtype)).save("counts.tif")
    run("counts.tif --pixels --poisson --gain 20 --background 1")
    assert call["y"].tolist() == counts.ravel().tolist()
    assert (call["likelihood"].gain, call["likelihood"].background, call["prior"]) == (20, 1, "picture")


def test_nan_is_the_mask_of_a_lone_picture(call):
    np.save("y.npy", np.where(LINES, HEAD, np.nan))
    run("y.npy --pixels")
    assert call["y"].shape == (32 * LINES.sum(),)
    assert_explains(call, HEAD)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("scan.h5 --slices 4", "no slice 4"),
        ("scan.h5 --slices last", "numbers and ranges"),
        ("sparse.h5", "no calibration region.*centered."),
        ("y.npy y.npy --slices 1", "picks from a scan"),
        ("y.npy --stride 2", "--stride needs --blur"),
        ("y.npy --blur y.npy --angles 180", "different files"),
        ("y.npy y.npy --blur y.npy", "give one file"),
        ("y.npy --blur k.npy -o k.npy", "also an input"),
        ("y.npy --angles 0 90", "one for each column or row"),
        ("y.npy --angles 180 --bin 17", "half of the 32"),
        ("y.npy y.npy --bin 2", "Add --angles"),
        ("traj.cfl spokes.cfl", "traj.cfl is a trajectory"),
        ("y.npy y.npy --gain 2", "--gain needs --poisson"),
    ],
)
def test_a_mistake_names_its_cause(arguments, message, capsys):
    save_fastmri("scan.h5", KSPACE)
    save_fastmri("sparse.h5", KSPACE, np.arange(28) % 2 == 0)
    np.save("y.npy", HEAD)
    np.save("k.npy", KERNEL)
    save_bart("traj", np.ones((3, 8, 5)))
    save_bart("spokes", np.ones((1, 8, 5, 2)))
    assert run(arguments) == 2
    assert re.fullmatch(f"error: .*{message}.*\n", capsys.readouterr().err)
