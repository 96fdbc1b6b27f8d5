import gzip
from pathlib import Path

import ismrmrd
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.files.scanners import centered_fft, save_bart, save_fastmri, save_ismrmrd
from unfolded_bossamp.files.reading import TextOptions, read_array
from unfolded_bossamp.files.scans import holds_kspace, read_scan

RNG = np.random.default_rng(0)
SCAN = (RNG.normal(size=(3, 4, 6, 5)) + 1j * RNG.normal(size=(3, 4, 6, 5))).astype(np.complex64)  # Slices, coils, H, W.
LINES = np.array([1, 0, 1, 1, 0], bool)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def scan_in(source, **options):
    return read_scan(source, TextOptions(), **options)


def test_either_of_barts_files_gives_the_array_with_its_first_axis_fastest():
    Path("a.hdr").write_text("# Dimensions\n2 3 1 1 1\n")
    Path("a.cfl").write_bytes(np.arange(12, dtype="<f4").tobytes())
    assert (
        read_array("a.cfl").tolist()
        == read_array("a.hdr").tolist()
        == [[1j, 4 + 5j, 8 + 9j], [2 + 3j, 6 + 7j, 10 + 11j]]
    )


def test_barts_numbers_may_start_like_a_gzip_file():
    array = np.frombuffer(b"\x1f\x8b\x80\x3f" * 4, "<c8")
    save_bart("a", array)
    assert_array_equal(read_array("a.cfl"), array)


@pytest.mark.parametrize(
    ("header", "message"),
    [(None, "needs its header"), ("# Dimensions\n6 6\n", "truncated"), ("ENVI\n", "no dimensions")],
)
def test_a_broken_pair_of_barts_is_named(header, message):
    SCAN[0, 0].tofile("a.cfl")
    if header:
        Path("a.hdr").write_text(header)
    with pytest.raises(ValueError, match=message):
        read_array("a.cfl")


@pytest.mark.parametrize("sides", [(6, 5, 1), (1, 6, 5), (6, 1, 5)])
def test_barts_axes_become_slices_and_coils(sides):
    save_bart("scan", SCAN.transpose(2, 3, 1, 0).reshape(*sides, 4, *[1] * 9, 3))
    assert_array_equal(scan_in("scan.cfl"), SCAN)
    save_bart("pattern", np.tile(LINES, (6, 1)).reshape(sides))
    np.save("lines.npy", LINES)
    for mask in ("pattern.cfl", "lines.npy"):
        assert_array_equal(scan_in("scan.cfl", mask=mask), SCAN * LINES)


def test_a_volume_is_cut_into_slices_along_its_readout():
    volume = centered_fft(SCAN * LINES, axes=(0,)).transpose(0, 2, 3, 1)
    save_bart("scan", volume)
    scan = scan_in("scan.cfl")
    assert_allclose(scan, SCAN * LINES, atol=1e-5)
    assert not scan[..., ~LINES].any()
    save_bart("scan", volume * (RNG.random((3, 6, 5, 1)) < 0.5))
    with pytest.raises(ValueError, match="gaps along its readout"):
        scan_in("scan.cfl")


@pytest.mark.parametrize("mask", [None, LINES])
def test_fastmris_layout_gives_slices_and_coils_under_its_mask(mask):
    expected = SCAN if mask is None else SCAN * mask
    save_fastmri("multi.h5", SCAN, mask)
    save_fastmri("single.h5", SCAN[:, 0], mask)
    assert holds_kspace(Path("multi.h5"))
    assert_array_equal(scan_in("multi.h5"), expected)
    assert_array_equal(scan_in("single.h5"), expected[:, :1])


@pytest.mark.parametrize("stored", [SCAN[0], SCAN[0].transpose(1, 2, 0), np.stack([SCAN[0].real, SCAN[0].imag], -1)])
def test_coils_lie_first_or_last(stored):
    np.save("scan.npy", stored)
    assert_array_equal(scan_in("scan.npy", coils=True), SCAN[:1])


def pictures(*shape):
    real, imaginary = np.random.default_rng(0).normal(size=(2, *shape))
    return real + 1j * imaginary


def test_ismrmrds_readouts_fall_into_place(tmp_path):
    """Two slices out of order, with an oversampled readout, averages, a partial phase encoding and a navigator."""
    x = pictures(2, 3, 8, 6)
    oversampled = centered_fft(np.pad(x, [(0, 0), (0, 0), (0, 0), (3, 3)]))
    readouts = [(np.ones((3, 5)), {}, ismrmrd.ACQ_IS_NAVIGATION_DATA, {})]
    for line in (7, 2, 4, 5):
        for number, error in ((1, 1), (0, 0), (1, -1)):
            samples = np.pad(oversampled[number, :, line] + error, [(0, 0), (1, 0)], constant_values=9)
            counters = {"slice": number, "kspace_encode_step_1": line - 2}
            readouts.append((samples, counters, None, {"discard_pre": 1, "center_sample": 7}))
    readouts.append((np.ones((3, 12)), {"kspace_encode_step_1": 2}, ismrmrd.ACQ_IS_PARALLEL_CALIBRATION, {}))
    save_ismrmrd(tmp_path / "scan.h5", readouts, (12, 8, 1), (6, 8, 1), center=2)
    assert holds_kspace(tmp_path / "scan.h5")
    expected = centered_fft(x) * np.isin(np.arange(8), (7, 2, 4, 5))[:, None]
    np.testing.assert_allclose(read_scan(str(tmp_path / "scan.h5"), TextOptions()), expected, atol=1e-5)


def test_a_partial_echo_keeps_its_center(tmp_path):
    kspace = pictures(2, 4, 8)
    readouts = [(kspace[:, n, 2:], {"kspace_encode_step_1": n}, None, {"center_sample": 2}) for n in range(4)]
    save_ismrmrd(tmp_path / "scan.mrd", readouts, (8, 4, 1), (4, 4, 1))
    np.testing.assert_allclose(read_array(tmp_path / "scan.mrd")[0], kspace * (np.arange(8) >= 2), atol=1e-6)


def test_an_ismrmrd_volume_is_cut_along_its_readout(tmp_path):
    x = pictures(2, 3, 4, 5)
    kspace = centered_fft(x, (1, 2, 3))
    readouts = [
        (kspace[:, z, y], {"kspace_encode_step_1": y, "kspace_encode_step_2": z}, None, {}) for z, y in np.ndindex(3, 4)
    ]
    save_ismrmrd(tmp_path / "scan.h5", readouts, (5, 4, 3))
    np.testing.assert_allclose(read_array(tmp_path / "scan.h5"), centered_fft(np.moveaxis(x, 3, 0)), atol=1e-5)


def test_a_noise_scan_whitens_the_coils(tmp_path):
    noise = np.array([[3, 0], [2j, 1]]) @ pictures(2, 64)
    lines = [(noise[:, 32 * n : 32 * n + 32], {"kspace_encode_step_1": n}, None, {}) for n in range(2)]
    save_ismrmrd(tmp_path / "scan.h5", [(noise, {}, ismrmrd.ACQ_IS_NOISE_MEASUREMENT, {}), *lines], (32, 2, 1))
    white = read_array(tmp_path / "scan.h5").reshape(2, 64)
    np.testing.assert_allclose(white @ white.conj().T, np.eye(2) * np.square(abs(noise)).sum() / 2, atol=1e-2)


def test_other_trajectories_are_refused(tmp_path):
    save_ismrmrd(tmp_path / "scan.h5", [(np.ones((1, 4)), {}, None, {})], (4, 4, 1), trajectory="radial")
    with pytest.raises(ValueError, match="kind 'radial'. Only Cartesian"):
        read_array(tmp_path / "scan.h5")


@pytest.mark.parametrize(
    ("name", "content", "kind"),
    [
        ("IM0001", bytes(128) + b"DICM\2\0", "DICOM"),
        ("old.dcm", b"\x08\0\5\0CS", "DICOM"),
        ("brain.nii", b"\x5c\1\0\0" + bytes(340) + b"n+1\0", "NIfTI"),
        ("brain.nii.gz", gzip.compress(b"\x1c\2\0\0n+2\0", mtime=0), "NIfTI"),
    ],
    ids=["DICOM", "old DICOM", "NIfTI-1", "NIfTI-2"],
)
def test_finished_pictures_are_named_with_what_to_do(name, content, kind, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=f"{name} is {kind}. .*ISMRMRD.*--pixels"):
        read_array(tmp_path / name)
