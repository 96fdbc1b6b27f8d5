"""Sound and other series with gaps or clipping."""

import re
from datetime import datetime, timedelta
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import openpyxl
import pytest
import scipy.io.wavfile
import soundfile
import torch

from unfolded_bossamp.cli import main
from unfolded_bossamp.files.reading import read_array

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


@pytest.fixture
def ramp(monkeypatch):
    """The solver's answer is 100.123456 plus the index on its grid, which shows where each number came from."""

    def answer(options, inputs):
        x = (100.123456 + torch.arange(inputs.operator.shape[1]).double()).expand(*inputs.y.shape[:-1], -1)
        return SimpleNamespace(x=x, variance=x)

    monkeypatch.setattr("unfolded_bossamp.cli.recovery.solve", answer)
    monkeypatch.setattr("unfolded_bossamp.cli.recovery.print_summary", lambda *_: None)
    monkeypatch.setattr("unfolded_bossamp.cli.recovery.series.replace", lambda _, **fields: SimpleNamespace(**fields))


def write_sound(path, samples, subtype="FLOAT", **more):
    soundfile.write(path, samples, RATE, subtype, **more)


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


def test_a_channel_without_gaps_is_not_solved(call):
    write_sound("stereo.wav", np.c_[-TONES, np.where(KNOWN, TONES, np.nan)])
    run("stereo.wav")
    np.testing.assert_allclose(call["y"], [TONES[KNOWN]], atol=1e-6)


def test_the_highest_level_of_a_wav_file_counts_as_full_scale(call):
    write_sound("loud.wav", (2 * TONES).clip(-1, 1), "PCM_16")
    run("loud.wav --clipped -1 1")
    assert (call["y"].abs() == 1).tolist() == (abs(2 * TONES) >= 1).tolist()


@pytest.mark.parametrize(
    ("name", "container", "subtype"),
    [
        ("a.wav", "WAV", "PCM_U8"),
        ("a.wav", "WAV", "ULAW"),
        ("a.wav", "WAV", "PCM_32"),
        ("a.wav", "WAVEX", "PCM_24"),
        ("a.flac", "FLAC", "PCM_24"),
        ("a.aiff", "AIFF", "PCM_16"),
        ("a.au", "AU", "ALAW"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*is clipped")
def test_a_sound_keeps_its_format_rate_depth_and_measured_samples(name, container, subtype, ramp):
    write_sound(name, np.c_[TONES, -TONES], subtype, format=container)
    assert run(f"{name} --gaps 0.025-0.027 -o x{name}") == 0
    info = soundfile.info(f"x{name}")
    assert (info.format, info.subtype, info.samplerate) == (container, subtype, RATE)
    before, after = (soundfile.read(path)[0] for path in (name, f"x{name}"))
    assert (before == after).all(1).tolist() == KNOWN.tolist()


@pytest.mark.parametrize(
    ("output", "subtype"), [("x.wav --bits 24", "PCM_24"), ("x.flac", "PCM_16"), ("x.ogg", "VORBIS")]
)
def test_the_suffix_and_bits_choose_another_format(output, subtype, ramp):
    assert run(f"holes.wav -o {output}") == 0
    assert soundfile.info(output.split()[0]).subtype == subtype


@pytest.mark.parametrize("size", [b"\xff\xff\xff\xff", b"\x00\xf0\xff\x7f", b"\0\0\0\0"])
def test_a_streamed_wav_file_states_no_true_length(size):
    whole = Path("holes.wav").read_bytes()
    Path("piped.wav").write_bytes(whole[:4] + size + whole[8:40] + size + whole[44:])
    np.testing.assert_allclose(read_array("piped.wav"), TONES * KNOWN, atol=2**-15)


def test_restored_peaks_lower_the_level_unless_floats_are_asked_for(ramp, capsys):
    write_sound("loud.wav", (2 * TONES).clip(-1, 1), "PCM_16")
    assert run("loud.wav --clipped -1 1 -o x.wav") == run("loud.wav --clipped -1 1 -o f.wav --bits 32") == 0
    floats = read_array("f.wav")
    np.testing.assert_allclose(read_array("x.wav"), floats / floats.max(), atol=2**-15)
    assert ((floats > 1) == (abs(2 * TONES) >= 1)).all()
    assert capsys.readouterr().out.count("dB quieter") == 1


# In each, @ is an empty cell or a mark for one, and the rest of its word is what has to fill it.
TABLES = {
    "dates": "Station 5\n\ndate,T (°C),note\n"
    "2024-02-27,1.50,=a\n2024-02-28,@101.12,\n2024-03-01,-2.5,ok\n2024-03-02,@104.12,\n",
    "german": 'Zeit;"ü; 1";b\r\n"31.12.2023";1,5;@100,1\r\n"01.01.2024";@101,12;3\r\n"04.01.2024";2,5;4\r\n',
    "day first": "day\tv\n10/01/2024\t1\n11/01/2024\t@101.1\n01/02/2024\t@122.1\n02/02/2024\t4",
    "months": "month,v\n2023-11,1\n2023-12,@101.1\n2024-03,@104.1\n2024-04,4\n",
    "month ends": "date,v\n20240131,1\n20240229,@101.1\n20240430,@103.1\n20240531,4\n",
    "newest first": 'date,v\n"Mar 5, 2024",@104.1\n"Mar 2, 2024",1\n"Mar 1, 2024",7\n',
    "two columns": "date,time,v\n2024-01-01,23:30,1\n2024-01-02,00:00,5\n2024-01-02,01:30,@104.1\n",
    "midnight": "time,v\n23:59:58,1\n23:59:59,5\n00:00:02,@104.1\n",
    "seconds": "time,v\ns,-\n0.0,1\n0.333,5\n1.333,@104.1\n1.667,2\n",
    "lost date": "date,v,remark,spare\n05.01.24,1,ok,\n,@101.1,fine,\n07.01.24,3,2 probes,\n09.01.24,@104.1,,\n",
    "weekdays": 'date,v\n"Fri, 05 Jan 2024",1\n"Mon, 08 Jan 2024",@103.1\n"Tue, 09 Jan 2024",7\n',
    "lost time": "time,v\n0,1\n,5\n2,3\n4,@104.1\n",
    "one column": "v\n1.5\n@101.12\n2.5\n3.5\n",
    "empty row": "a,b\n1.5,2\n@101.12,@101.1\n2.5,1\n0.5,1\n",
    "quoted lines": 'note,v\nx,1\n"two\nlines",@101.1\ny,3\n',
    "rows": "name,2024-01-01,2024-01-02,2024-01-05\na,1,2,@104.1\nb,@100.1,5,3\n",
    "complex": "real,imag\n1,2\n@101.1,@0.0\n3,1\n",
}


@pytest.mark.parametrize(
    ("name", "encoding"), [*((name, "utf-8") for name in TABLES), ("german", "cp1252"), ("german", "utf-16")]
)
def test_a_table_comes_back_with_only_its_empty_cells_filled(name, encoding, ramp):
    gap = r"@[\d.,]*\d" if name == "german" else r"@[\d.]+"
    Path("in.csv").write_bytes(re.sub(gap, "", TABLES[name]).encode(encoding))
    assert run("in.csv --series -o out.csv") == 0
    assert Path("out.csv").read_bytes() == TABLES[name].replace("@", "").encode(encoding)


def test_columns_that_are_not_picked_stay_and_denoising_is_asked_for(ramp):
    Path("in.csv").write_text("t,a,b\n0,1,\n1,NA,5\n3,2,6\n")
    assert run("in.csv:a --series -o a.csv") == run("in.csv:a --series --denoise -o all.csv") == 0
    assert Path("a.csv").read_text() == "t,a,b\n0,1,\n1,101.1,5\n3,2,6\n"
    assert Path("all.csv").read_text() == "t,a,b\n0,100.1,\n1,101.1,5\n3,103.1,6\n"


def test_a_workbook_keeps_its_dates_and_its_other_sheets(ramp):
    days = [datetime(2024, 1, 1) + timedelta(days) for days in (0, 1, 3)]
    book = openpyxl.Workbook()
    for row in [("date", "v"), *zip(days, (1.5, 2.5, None), strict=True)]:
        book.active.append(row)
    book.create_sheet("notes").append(["as it was"])
    book.save("in.xlsx")
    assert run("in.xlsx --series -o out.xlsx") == run("in.xlsx --series -o out.csv") == 0
    filled = openpyxl.load_workbook("out.xlsx")
    assert list(filled.active.values) == [("date", "v"), *zip(days, (1.5, 2.5, 103.12), strict=True)]
    assert filled["notes"]["A1"].value == "as it was"
    assert Path("out.csv").read_text().splitlines()[::3] == ["date,v", "2024-01-04 00:00:00,103.12"]


def test_text_stays_text_in_a_workbook(ramp):
    Path("in.csv").write_text("=name,v\n=a,-1\nb,\nc,2\n")
    assert run("in.csv --series -o out.xlsx") == 0
    sheet = openpyxl.load_workbook("out.xlsx").active
    assert list(sheet.values) == [("=name", "v"), ("=a", -1), ("b", 101.1), ("c", 2)]
    assert sheet["A2"].data_type == "s"


@pytest.mark.filterwarnings("default")
def test_times_that_repeat_are_not_used(ramp, capsys):
    Path("in.csv").write_text("date,v\n2024-01-01,1\n2024-01-01,5\n2024-01-09,\n2024-01-09,2\n")
    assert run("in.csv --series -o x.npy") == 0
    assert "Many times in column date repeat" in capsys.readouterr().err
    np.testing.assert_allclose(np.load("x.npy"), [1, 5, 102.123456, 2])


def test_a_long_series_with_a_gap_is_denoised_on_request():
    wave = np.sin(np.arange(6000) / 3)
    noisy = wave + 0.3 * np.random.default_rng(0).normal(size=6000)
    noisy[100:105] = np.nan
    np.save("noisy.npy", noisy)
    assert run("noisy.npy --series --denoise --check false -o x.npy") == 0
    assert np.square(np.load("x.npy") - wave).mean() < 0.3**2 / 3


def test_uneven_times_beat_linear_interpolation():
    rng = np.random.default_rng(0)
    times = rng.uniform(0.3, 1.7, 150).cumsum()
    wave = 20 + np.sin(times / 2) + np.cos(times / 1.3)
    is_gap = (np.arange(150) % 25 >= 10) & (np.arange(150) % 25 < 14)
    np.savetxt("in.csv", np.c_[times, np.where(is_gap, np.nan, wave)], delimiter=",", header="time,v", comments="")
    assert run("in.csv --series --check false -o x.npy") == 0
    linear = np.interp(times, times[~is_gap], wave[~is_gap])
    assert np.square(np.load("x.npy") - wave).sum() < 0.1 * np.square(linear - wave).sum()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("holes.wav --gaps 200-216", "passes the end of the recording at 0.05 seconds"),
        ("holes.wav --gaps 0.02", "ranges of seconds"),
        ("holes.wav --gaps 0-", "no measured sample"),
        ("holes.csv --gaps 0.02-0.03", "counted from 1"),
        ("holes.csv --series -o x.wav", "sampling rate"),
        ("holes.wav -o x.flac --bits 32", "no depth of 32 bits"),
        ("holes.wav -o x.wav --bits 12", "8, 16, 24, or 32"),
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
    write_sound("loud.wav", TONES.clip(-0.6, 0.6), "PCM_16")
    write_sound("stereo.wav", np.where(np.c_[KNOWN, KNOWN[::-1]], TONES[:, None], np.nan))
    assert run(f"{arguments} -o mended.wav") == 0
    mended, rate = soundfile.read("mended.wav")
    assert (rate, mended.shape) == (RATE, (400, 2) if "stereo" in arguments else (400,))
    assert abs(mended.T - TONES).max() < 0.03


def test_a_saved_spectrum_solver_mends_another_gap():
    assert run("nan.wav --check false --save_model m.safetensors") == 0
    write_sound("whole.wav", TONES)
    assert run("whole.wav --gaps 0.01-0.012 --model m.safetensors -o mended.wav") == 0
    assert abs(read_array("mended.wav") - TONES).max() < 0.03
