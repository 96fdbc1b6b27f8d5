"""Sound and other series with gaps or clipping."""

import re

import numpy as np
import pytest
import scipy.io.wavfile

from unfolded_bossamp.cli import main
from unfolded_bossamp.files.reading import read_array
from unfolded_bossamp.files.sound import write_sound

RATE = 8000
TIMES = np.arange(400) / RATE
TONES = 0.5 * np.sin(2 * np.pi * 440 * TIMES) + 0.3 * np.cos(2 * np.pi * 1130 * TIMES)
KNOWN = (np.arange(400) < 200) | (np.arange(400) >= 216)  # The gap lasts from 25 to 27 ms.


@pytest.fixture(autouse=True)
def recordings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.wavfile.write("holes.wav", RATE, np.round(TONES * KNOWN * 2**15).astype(np.int16))
    scipy.io.wavfile.write("nan.wav", RATE, np.where(KNOWN, TONES, np.nan).astype(np.float32))
    np.savetxt("mask.csv", KNOWN, "%d")
    np.savetxt("holes.csv", np.c_[TIMES, TONES * KNOWN], delimiter=",")


def run(arguments):
    return main(["recover", *arguments.split()])


@pytest.mark.parametrize(
    "arguments",
    [
        "holes.wav --gaps 0.025-0.026,.026-0.027",
        "nan.wav",
        "mask.csv holes.wav --series",
        "holes.csv --gaps 201-215,216",
    ],
)
def test_gaps_are_ranges_nan_or_a_mask(arguments, call):
    run(arguments)
    assert (call["prior"], call["A"].mask.tolist()) == ("spectrum", KNOWN.tolist())
    np.testing.assert_allclose(call["y"], TONES[KNOWN], atol=1e-4)


def test_each_channel_keeps_its_own_gaps(call):
    masks = np.stack([KNOWN, KNOWN[::-1]])
    scipy.io.wavfile.write("stereo.wav", RATE, np.where(masks, TONES, np.nan).T.astype(np.float32))
    run("stereo.wav")
    np.testing.assert_allclose(call["y"], [TONES[mask] for mask in masks], atol=1e-6)


def test_the_highest_level_of_a_wav_file_counts_as_full_scale(call):
    write_sound("loud.wav", (2 * TONES).clip(-1, 1), RATE, bits=16)
    run("loud.wav --clipped -1 1")
    assert (call["y"].abs() == 1).tolist() == (abs(2 * TONES) >= 1).tolist()


@pytest.mark.parametrize(("bits", "step"), [(None, 1e-7), (16, 2**-15), (8, 2**-7)])
def test_a_written_sound_reads_back(bits, step):
    write_sound("x.wav", stereo := np.c_[TONES, -TONES], RATE, bits)
    np.testing.assert_allclose(read_array("x.wav"), stereo, atol=step / 2)


def test_whole_levels_warn_of_clipping():
    with pytest.warns(UserWarning, match="x.wav is clipped"):
        write_sound("x.wav", 2 * TONES, RATE, bits=16)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("holes.wav --gaps 200-216", "passes the end of the recording at 0.05 seconds"),
        ("holes.wav --gaps 0.02", "ranges of seconds"),
        ("holes.wav --gaps 0-", "no measured sample"),
        ("holes.csv --gaps 0.02-0.03", "counted from 1"),
        ("holes.csv --series -o x.wav", "sampling rate"),
        ("holes.wav --variance v.wav", "must end in"),
    ],
)
def test_a_mistake_names_its_cause(arguments, message, capsys):
    assert run(arguments) == 2
    assert re.fullmatch(f"error: .*{message}.*\n", capsys.readouterr().err)


@pytest.mark.parametrize(
    "arguments", ["holes.wav --gaps 0.025-0.027", "stereo.wav --check false", "loud.wav --clipped -0.6 0.6"]
)
def test_a_wav_file_is_mended_to_a_wav_file(arguments):
    write_sound("loud.wav", TONES.clip(-0.6, 0.6), RATE, bits=16)
    write_sound("stereo.wav", np.where(np.c_[KNOWN, KNOWN[::-1]], TONES[:, None], np.nan), RATE)
    assert run(f"{arguments} -o mended.wav") == 0
    rate, mended = scipy.io.wavfile.read("mended.wav")
    assert (rate, mended.shape) == (RATE, (400, 2) if "stereo" in arguments else (400,))
    assert abs(mended.T - TONES).max() < 0.03


def test_a_saved_spectrum_solver_mends_another_gap():
    assert run("nan.wav --check false --save_model m.safetensors") == 0
    write_sound("whole.wav", TONES, RATE)
    assert run("whole.wav --gaps 0.01-0.012 --model m.safetensors -o mended.wav") == 0
    assert abs(read_array("mended.wav") - TONES).max() < 0.03
