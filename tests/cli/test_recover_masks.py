"""Masks and k-space as users store them."""

import numpy as np
import pytest
import torch
from PIL import Image

from tests.files.scanners import centered_fft
from unfolded_bossamp.cli import main

ROWS, COLUMNS = np.mgrid[:20, :24]
HEAD = (255 * np.exp(-((ROWS - 10) ** 2 + (COLUMNS - 11) ** 2) / 40)).round() / 255
KSPACE = np.fft.fft2(HEAD, norm="ortho")
MASK = (np.random.default_rng(0).random(HEAD.shape) < 0.6) | (ROWS * COLUMNS == 0)
PARTS = np.stack([KSPACE.real, KSPACE.imag], -1)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(arguments):
    return main(["recover", *arguments.split()])


def assert_measures_the_head(call, count):
    assert (call["prior"], call["shape"], call["y"].shape) == ("picture", HEAD.shape, (count,))
    np.testing.assert_allclose(call["A"](torch.tensor(HEAD.ravel())), call["y"], atol=1e-6)


@pytest.mark.parametrize("kspace", [PARTS, np.moveaxis(PARTS, -1, 0), PARTS[MASK]], ids=["last", "first", "samples"])
def test_real_and_imaginary_parts_on_an_axis_are_one_kspace(kspace, call):
    np.savez("scan.npz", mask=MASK, kspace=kspace)
    run("scan.npz --kspace")
    assert_measures_the_head(call, MASK.sum())


@pytest.mark.parametrize(
    ("lines", "data", "flags", "count"),
    [
        (MASK[5], KSPACE * MASK[5], "--kspace", 20 * MASK[5].sum()),
        (MASK[:, 5], PARTS, "--kspace", 24 * MASK[:, 5].sum()),
        (MASK[5], KSPACE[:, MASK[5]], "--kspace --shape 20x24", 20 * MASK[5].sum()),
        (MASK[:, 5], HEAD, "--pixels --prior picture", 24 * MASK[:, 5].sum()),
    ],
)
def test_a_1d_mask_keeps_lines_of_a_picture(lines, data, flags, count, call):
    np.savez("scan.npz", mask=lines, y=data)
    run(f"scan.npz {flags}")
    assert_measures_the_head(call, count)


@pytest.mark.parametrize("flags", ["--kspace --shape 24", "--kspace --groups 4", "--pixels"])
def test_a_1d_mask_still_serves_a_batch_of_signals(flags, call):
    np.save("mask.npy", MASK[5])
    np.save("y.npy", HEAD)
    run(f"mask.npy y.npy {flags}")
    assert (call["shape"], call["y"].shape) == ((24,), (20, MASK[5].sum()))


def test_one_picture_with_transparent_holes_is_enough(call):
    Image.fromarray((255 * np.dstack([HEAD * MASK, MASK])).round().astype(np.uint8)).save("holes.png")
    run("holes.png --pixels")
    assert_measures_the_head(call, MASK.sum())


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize(
    ("kspace", "flags", "hints"),
    [
        (centered_fft(HEAD), "", ["Add --centered if", "Add --centered_picture"]),
        (centered_fft(HEAD), "--centered", ["Add --centered_picture"]),
        (centered_fft(HEAD), "--centered --centered_picture", []),
        (np.fft.fftshift(KSPACE), "--centered --centered_picture", ["Leave out --centered_picture"]),
    ],
)
def test_scanner_centered_kspace_without_its_flags_gets_a_hint(kspace, flags, hints, call, capsys):
    np.savez("scan.npz", mask=np.fft.fftshift(MASK), kspace=kspace)
    run(f"scan.npz --kspace {flags}")
    warnings = [line for line in capsys.readouterr().err.splitlines() if line.startswith("warning")]
    assert len(warnings) == len(hints)
    assert all(hint in warning for hint, warning in zip(hints, warnings, strict=True))
