"""train and evaluate: other noise, other operators, and going on from a network."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torch.testing import assert_close

import unfolded_bossamp as ub
from tests.learning.helpers import column, mismatched, run
from tests.problems import error_db, matrix, measure

BRIEF = "--training.steps 1 --training.batch_size 2"
PAPER = "paper, converged"
pytestmark = pytest.mark.usefixtures("brief_reports")


@pytest.fixture(autouse=True)
def files(A, x, tmp_path, monkeypatch):
    """The working folder holds a matrix, sixty signals and their measurements."""
    monkeypatch.chdir(tmp_path)
    np.save("A.npy", A)
    np.save("x.npy", x[:60])
    np.save("y.npy", measure(A, x[:60])[0])


def curve(path, quantity):
    with open(path) as file:
        return {
            float(row[quantity]): float(row["nmse_db"]) for row in csv.DictReader(file) if row["method"] == "learned"
        }


def test_other_test_data_bring_their_own_noise_variance(A, x, capsys):
    model = "--model.groups 4 --model.linear vamp --model.layers 6"
    assert run(f"train --data.signals x.npy --data.operator A.npy {model} {BRIEF}") == run("evaluate --snr_db 10") == 0
    assert "told this data's noise variance" in capsys.readouterr().out
    y, noise = measure(A, x, 10)
    told = error_db(ub.load("runs/001")(y, noise_variance=noise.mean()), x)
    assert told < error_db(ub.load("runs/001")(y), x) - 3
    assert column("runs/001/evaluation_10dB/results.csv", "nmse_db")["learned"] == pytest.approx(told, abs=1.5)

    assert run("evaluate --model runs/001/model.safetensors --signals x.npy -o own") == 0
    assert PAPER in column("own/results.csv", "nmse_db")
    by_snr, by_rows = curve("own/nmse_by_snr.csv", "snr_db"), curve("own/nmse_by_measurements.csv", "measurements")
    assert by_snr[10] == pytest.approx(told, abs=1)
    assert by_rows[48] == pytest.approx(by_snr[30], abs=1.5)
    assert by_rows[24] > by_rows[48] + 5


def test_a_matrix_for_each_recorded_pair_trains_and_a_swap_for_simulations_is_said(x, capsys):
    np.save("As.npy", stack := matrix(60, 48, 96, dtype=torch.float32))
    np.save("y.npy", measure(stack, x[:60])[0])
    data = "--data.signals x.npy --data.measurements y.npy --data.operator As.npy"
    assert run(f"train {data} --model.groups 4 --model.layers 4 {BRIEF}") == run("evaluate") == 0
    assert ub.load("runs/001").operator is None
    assert column("runs/001/evaluation/results.csv", "nmse_db")["learned"] < -10
    assert "simulated" not in capsys.readouterr().err
    assert run("evaluate --snr_db 20") == 0
    assert "now tested on simulated ones" in capsys.readouterr().err


def test_a_run_on_drawn_operators_is_evaluated_and_the_snr_replaces_each_kinds_own():
    Path("mix.yaml").write_text("data: {operators: [{kind: gaussian, rate: [0.5, 0.7], snr_db: 40}]}")
    assert run(f"train --config mix.yaml --data.signals x.npy --model.groups 4 --model.layers 4 {BRIEF}") == 0
    assert run("evaluate --snr_db 5") == 0
    assert -8 < column("runs/001/evaluation_5dB/results.csv", "nmse_db")["learned"] < 0
    assert curve("runs/001/evaluation_5dB/nmse_by_snr.csv", "snr_db")[-15] > -1


def test_the_matrix_is_learned_and_a_later_run_goes_on_from_it(A):
    data = "--data.signals x.npy --training.steps 2"
    assert run(f"train {data} --data.operator A.npy --model.layers 3 --model.learn prior operator") == 0
    first = ub.load("runs/001")
    assert 0.01 < (first.operator.matrix - A).norm() / A.norm() < 0.05
    assert run(f"train {data} --model.start runs/001 --model.learn damping") == 0
    second = ub.load("runs/002")
    assert_close(second.operator.matrix, first.operator.matrix, atol=0, rtol=0)
    assert_close([layer.prior.density for layer in second.layers], [layer.prior.density for layer in first.layers])
    assert json.loads(Path("runs/002/run.json").read_text())["settings"]["model"]["start"] == str(
        Path.cwd() / "runs/001"
    )


@pytest.mark.parametrize("tied", [False, True])
def test_a_deeper_run_goes_on_with_its_layers_tied_or_apart(tied):
    assert run(f"train --data.signals x.npy --model.layers 2 --model.tied {str(tied).lower()} {BRIEF}") == 0
    assert run(f"train --data.signals x.npy --model.start runs/001 --model.layers 5 {BRIEF}") == 0
    assert len(list(ub.load("runs/002").parameters())) == (4 if tied else 20)


def test_the_picture_network_is_fine_tuned_on_a_folder_whose_loss_of_color_is_said(monkeypatch, capsys):
    monkeypatch.setattr("unfolded_bossamp.experiments.signals._PATCH_ENTRIES", 1)
    Path("own").mkdir()
    for index in range(3):
        ramp = np.add.outer(np.arange(20), 3 * index * np.arange(20))[..., None] + [0, 30, 60]
        Image.fromarray(ramp.astype(np.uint8)).save(f"own/{index}.png")
    data = "--data.signals own --data.shape 16x16 --data.block 8"
    assert run(f"train {data} --model.start picture --model.layers 2 {BRIEF}") == 0
    assert "3 of the 3 pictures" in capsys.readouterr().err
    assert run("evaluate") == 0
    psnr = column("runs/001/evaluation/results.csv", "psnr_db")
    assert min(psnr["learned"], psnr["start"]) > 20
    assert PAPER in column("runs/001/evaluation/results.csv", "ssim")


def test_evaluate_says_how_to_finish_an_interrupted_run(capsys):
    command = f"train --data.signals x.npy --model.layers 1 {BRIEF}"
    assert run(command) == 0
    Path("runs/001/model.safetensors").unlink()
    assert run("evaluate") == 2
    assert "train --resume --output runs/001" in capsys.readouterr().err
    assert run("train --resume") == 0
    assert Path("runs/001/model.safetensors").is_file()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--model.start net.safetensors --model.groups 4", "Leave out model.groups"),
        ("--model.start net.safetensors --model.prior mixture", "Leave out model.prior"),
        ("--model.start net.safetensors --data.missing 0.1", "built for plain Gaussian noise"),
        ("--model.start net.safetensors --model.kind block_lista", "goes on from an unfolded solver"),
        ("--model.start none", "no model file"),
        ("--config mix.yaml --data.operator A.npy", "Leave out data.operator"),
        ("--config mix.yaml --model.learn operator", "single operator"),
        ("--model.prior convolutional --model.basis dct", "Leave out model.basis"),
        ("--model.prior convolutional", "give data.shape"),
        ("--model.learn basis", "give model.basis"),
        ("--data.operator As.npy", "holds 5 matrices, but there are 60"),
    ],
)
def test_a_setting_that_would_be_ignored_is_refused(options, message, A, capsys):
    ub.save(mismatched(A, 1), "net.safetensors")
    np.save("As.npy", A.expand(5, -1, -1))
    Path("mix.yaml").write_text("data: {operators: [{kind: gaussian}]}")
    assert run(f"train --data.signals x.npy {options}") == 2
    assert message in capsys.readouterr().err
