import re
import time
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.io
import torch
from PIL import Image

import unfolded_bossamp as ub
from tests.problems import error_db, matrix, signals
from unfolded_bossamp.cli import main
from unfolded_bossamp.cli.recover import parser
from unfolded_bossamp.cli.recovery import solving
from unfolded_bossamp.cli.recovery.flags import with_flags
from unfolded_bossamp.files.reading import read_array
from unfolded_bossamp.recover.notes import Doubt, doubts

ROWS, COLUMNS = np.mgrid[:15, :16]
PICTURE = (128 + 70 * np.cos(ROWS / 4) + 50 * np.sin(COLUMNS / 3)).round() / 255
MASK = (np.random.default_rng(0).random(PICTURE.shape) < 0.5) | (ROWS + COLUMNS < 3) | (ROWS * COLUMNS == 0)
KSPACE = np.fft.fft2(PICTURE, norm="ortho")
PHI = np.random.default_rng(1).normal(size=(32, 64)) / 8
BLOCKS = np.pad(PICTURE, ((0, 1), (0, 0))).reshape(2, 8, 2, 8).swapaxes(1, 2).reshape(4, 64) @ PHI.T


@pytest.fixture
def problem(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    A, x = matrix(80, 96).double().numpy(), signals(96).double().numpy()
    np.save("A.npy", A)
    np.save("y.npy", y := x @ A.T + 0.002 * np.random.default_rng(0).normal(size=80))
    np.save("phi.npy", PHI)
    Image.fromarray(MASK).save("mask.png")
    Image.fromarray(np.fft.fftshift(MASK)).save("centered.tif")
    return A, x, y


def run(arguments):
    return main(["recover", *arguments.split()])


@pytest.mark.parametrize(
    ("y", "arguments"),
    [
        (KSPACE * MASK, "mask.png y.npy --kspace"),
        (KSPACE[MASK], "mask.png y.npy --kspace"),
        (KSPACE.T[MASK.T], "mask.png y.npy --kspace --column_order"),
        (PICTURE.T[MASK.T], "mask.png y.npy --pixels --column_order"),
        (np.fft.fftshift(KSPACE), "centered.tif y.npy --kspace --centered"),
        (
            np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(PICTURE), norm="ortho")),
            "centered.tif y.npy --kspace --centered --centered_picture",
        ),
        (np.where(MASK, PICTURE, np.nan), "mask.png y.npy --pixels"),
        (BLOCKS, "phi.npy y.npy --shape 15x16"),
        (BLOCKS.T, "phi.npy y.npy --shape 15x16 --block 8"),
        (BLOCKS.ravel(), "phi.npy y.npy --shape 15x16 --block 8x8"),
    ],
)
def test_the_operator_of_a_picture_explains_its_measurements(y, arguments, problem, call, capsys):
    np.save("y.npy", y)
    run(arguments)
    assert capsys.readouterr().err == "error: Recorded.\n"
    assert (call["prior"], call["shape"]) == ("picture", (15, 16))
    np.testing.assert_allclose(call["A"](torch.tensor(PICTURE.ravel())), call["y"], atol=1e-6)


def test_color_shares_a_gray_mask_and_a_basis_replaces_the_picture_prior(problem, call):
    color = np.stack([PICTURE, 1 - PICTURE, PICTURE[::-1]], -1)
    Image.fromarray((255 * color * MASK[..., None]).round().astype(np.uint8)).save("holes.png")
    run("mask.png holes.png --pixels --basis dct")
    assert (call["prior"], call["shape"]) == (None, (15, 16, 3))
    np.testing.assert_allclose(call["y"], color[MASK].ravel(), atol=1e-6)


def test_kspace_in_any_units_becomes_a_picture_and_a_model(problem, capsys):
    scipy.io.savemat("scan.mat", {"mask": MASK, "kspace": 1e-3 * KSPACE * MASK})
    assert run("scan.mat --kspace --adapt false -o x.png --variance v.npy --save_model m.safetensors") == 0
    assert error_db(read_array("x.png").ravel(), torch.tensor(PICTURE.ravel() / PICTURE.max())) < -12
    assert np.load("v.npy").shape == (15, 16)
    assert re.search("White is the largest.*magnitude", capsys.readouterr().out, re.S)
    assert run("scan.mat:kspace --model m.safetensors -o x.npy") == 0
    assert error_db(np.load("x.npy").real.ravel(), torch.tensor(1e-3 * PICTURE.ravel())) < -12


def test_blocks_become_a_picture(problem):
    np.savetxt("y.csv", BLOCKS, delimiter=",")
    assert run("phi.npy y.csv --shape 15x16 --adapt false -o x.csv") == 0
    assert np.square(np.loadtxt("x.csv", delimiter=",") - PICTURE).mean() < 0.05 * np.square(PICTURE).mean()


@pytest.mark.filterwarnings("default")
def test_a_forgotten_centered_and_an_inverted_mask_are_named(problem, call, capsys):
    np.save("y.npy", np.fft.fftshift(KSPACE))

    run("centered.tif y.npy --kspace")
    np.save("y.npy", PICTURE * ~MASK)
    run("mask.png y.npy --pixels")
    assert re.search("Add --centered.*Invert the mask", capsys.readouterr().err, re.S)


def test_gaps_are_an_error_that_names_the_flag_until_it_is_given(problem, capsys):
    _, x, y = problem
    Path("y.csv").write_text("".join("\n" if n in (0, 7, 79) else f"{value}\n" for n, value in enumerate(y)))
    np.save("y.npy", np.where(np.arange(80) == 3, np.nan, y))
    assert run("A.npy y.csv") == run("A.npy y.npy") == 2
    assert capsys.readouterr().err.count("--missing") == 2
    assert run("A.npy y.csv --missing --groups 4 -o x.npy") == 0
    assert error_db(np.load("x.npy"), torch.tensor(x)) < -30


def test_the_advice_on_clipping_can_be_pasted(problem, capsys):
    _, x, y = problem
    np.save("y.npy", y.clip(None, 0.3))
    assert run("A.npy y.npy --groups 4") == 0
    assert "Pass --clipped -inf 0.3." in capsys.readouterr().out
    assert run("A.npy y.npy --groups 4 --clipped -inf 0.3 -o x.npy") == 0
    assert error_db(np.load("x.npy"), torch.tensor(x)) < -25


def test_infinity_is_missing_once_the_flag_that_the_error_names_is_given(problem, call):
    np.save("y.npy", np.where(np.arange(80) == 3, np.inf, problem[2]))
    run("A.npy y.npy --missing")
    assert call["y"].isnan().nonzero().tolist() == [[3]]


def test_advice_says_that_a_model_refuses_its_flag(problem, capsys):
    ub.save(ub.BOSSAMP(problem[0], ub.SparseGaussian(0.2)).unfold(1), "m.safetensors")
    np.save("y.npy", np.where(np.arange(80) == 3, np.nan, problem[2]))
    assert run("y.npy --model m.safetensors") == 2
    assert re.search("--missing.*leave out --model", capsys.readouterr().err)


def test_every_flag_that_a_message_names_exists():
    package = Path(ub.__file__).parent
    sources = [*(package / "cli" / "recovery").glob("*.py"), *(package / "files").rglob("*.py")]
    texts = [path.read_text() for path in sources if path.stem not in ("exporting", "models", "descriptions")]
    named = {name.replace("-", "_") for text in texts for name in re.findall(r"(?<![-\w])--([a-z][-\w]+)", text)}
    assert "missing" in named
    assert named - {action.dest for action in parser()._actions} == set()


def test_the_intercept_is_printed(problem, capsys):
    np.save("y.npy", problem[2] + 5)
    np.savetxt("c.csv", 1 + np.arange(80) % 3)
    assert run("A.npy y.npy --groups 4 --intercept --noise_covariance c.csv") == 0
    assert float(re.search(r"Intercept: (\S+)", capsys.readouterr().out)[1]) == pytest.approx(5, abs=0.01)


@pytest.mark.parametrize("thresholds", ["-1 -1e-1 2e+0", "[-1,-0.1,2]", "1x3.csv", "rows.csv"])
def test_thresholds_are_numbers_or_a_file(thresholds, problem, call):
    np.savetxt("1x3.csv", [-1, -0.1, 2])
    np.savetxt("rows.csv", [[-1, -0.1, 2]] * 80)
    run(f"--quantized {thresholds} A.npy y.npy --real --linear sbl --prior learn")
    np.testing.assert_allclose(call["likelihood"].thresholds.reshape(-1, 3)[-1], [-1, -0.1, 2])
    assert (call["real"], call["linear"], call["prior"]) == (True, "sbl", "learn")


@pytest.mark.parametrize("case", ["right", "units", "matrix"])
def test_a_model_doubts_measurements_that_it_was_not_made_for(case, problem, capsys):
    A, x, y = problem
    ub.save(ub.BOSSAMP(A, ub.SparseGaussian(0.2), ub.Groups(size=4)).unfold(12), "m.safetensors")
    np.save("y.npy", {"right": y, "units": 1000 * y, "matrix": x @ A[::-1].T}[case])
    assert run("y.npy --model m.safetensors") == 0
    assert ("warning: Do not trust 1 of 1" in capsys.readouterr().err) == (case != "right")
    assert run("y.npy --model m.safetensors --check false") == 0
    assert "Do not trust" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("A.npy y.npy --nonnegative --basis dct", "--nonnegative is .* --prior and --basis"),
        ("A.npy y.npy --linear vmap", "vamp"),
        ("y.npy", "add --series"),
        ("mask.png", "--pixels"),
        ("A.npy y.npy --prior picture", "needs --shape"),
        ("A.npy y.npy --clipped 1", "a low and then a high"),
        ("A.npy y.npy --quantized 0 --outliers", "one instrument"),
        ("A.npy y.npy --noise_covariance phi.npy", "80 variances"),
        ("A.npy y.npy --save_model y.npy", "also an input"),
        ("y.npy --model m.safetensors --real", "Leave out --real"),
        ("A.npy y.npy --centered", "Add --kspace"),
        ("A.npy mask.png --kspace", "A.npy is no mask"),
        ("mask.png y.npy --pixels", r"the mask's, \(15, 16\)"),
        ("phi.npy y.npy --shape 16x16", "4 blocks of 8 x 8"),
        ("real=True.npy y.npy", "no file real=True.npy"),
    ],
)
def test_a_mistake_names_its_flag(arguments, message, problem, capsys):
    assert run(arguments) == 2
    assert re.fullmatch(f"error: .*{message}.*\n", capsys.readouterr().err)


@pytest.mark.filterwarnings("default")
def test_adapting_is_asked_for_and_checking_can_be_left_out(problem, call, capsys):
    np.save("holes.npy", PICTURE)
    for flags, expected in {"": (False, True), "--adapt --check false": (True, False)}.items():
        run(f"mask.png holes.npy --pixels {flags}")
        assert (call["adapt"], call["check"]) == expected
    run("A.npy y.npy --adapt true")
    assert "warning: --adapt had no effect" in capsys.readouterr().err


def test_tones_are_sparse_in_the_fourier_basis(problem):
    x = np.cos(2 * np.pi * 5 * np.arange(96) / 96 + 1)
    np.save("y.npy", problem[0] @ x)
    assert run("A.npy y.npy --basis fourier --check false -o x.npy") == 0
    assert error_db(np.load("x.npy"), torch.tensor(x)) < -30


def test_each_kind_of_doubt_is_a_warning(problem, monkeypatch, capsys):
    notes = doubts(torch.tensor([Doubt.NOISY, Doubt.VALUES]), (), SimpleNamespace(uses=()))
    result = ub.recover(problem[0], torch.tensor(problem[2]), check=False)
    monkeypatch.setattr(solving, "recover", lambda *_, **__: replace(result, notes=notes))
    run("A.npy y.npy")
    assert re.fullmatch("warning: Do not trust 1 of 2.*\nwarning: For 1 of 2.* --support .*\n", capsys.readouterr().err)


def test_notes_name_flags():
    note = 'Pass real=True, prior="picture", likelihood=ub.Clipped(-1e-05, None) or likelihood=ub.Outliers().'
    assert with_flags(note) == "Pass --real, --prior picture, --clipped -1e-05 inf or --outliers."


def test_long_work_gives_a_sign_of_life(monkeypatch, capsys):
    monkeypatch.setattr(solving, "_FIRST_PAUSE", 0.01)
    with solving.waiting("Solving"):
        time.sleep(0.2)
    assert re.match(r"Solving: \d+ s so far\n", capsys.readouterr().err)
