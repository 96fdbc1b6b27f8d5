from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.files.scanners import centered_fft, save_bart, save_fastmri
from unfolded_bossamp.files.kspace import is_fastmri, read_scan
from unfolded_bossamp.files.reading import TextOptions, read_array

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
    with pytest.raises(ValueError, match="gaps along its first axis"):
        scan_in("scan.cfl")


@pytest.mark.parametrize("mask", [None, LINES])
def test_fastmris_layout_gives_slices_and_coils_under_its_mask(mask):
    expected = SCAN if mask is None else SCAN * mask
    save_fastmri("multi.h5", SCAN, mask)
    save_fastmri("single.h5", SCAN[:, 0], mask)
    assert is_fastmri(Path("multi.h5"))
    assert_array_equal(scan_in("multi.h5"), expected)
    assert_array_equal(scan_in("single.h5"), expected[:, :1])


@pytest.mark.parametrize("stored", [SCAN[0], SCAN[0].transpose(1, 2, 0), np.stack([SCAN[0].real, SCAN[0].imag], -1)])
def test_coils_lie_first_or_last(stored):
    np.save("scan.npy", stored)
    assert_array_equal(scan_in("scan.npy", coils=True), SCAN[:1])
