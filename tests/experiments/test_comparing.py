"""The commands on networks of every kind, and the fairness of their tables."""

import csv
import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import unfolded_bossamp as ub
from tests.learning.helpers import Shrinker, column, run
from tests.problems import error_db
from unfolded_bossamp.cli import main

SMALL = "--data.signals synthetic --data.n 40 --data.rows 20 --training.steps 2 --training.batch_size 4"
SAME_DEPTH = "fixed, same depth"
MINE = """
import pathlib, torch

pathlib.Path("imported").touch()

class Net(torch.nn.Module):
    def __init__(self, A, layers, gain=1.0):
        super().__init__()
        self.back = torch.nn.Parameter(gain * A)
        self.steps = torch.nn.Parameter(torch.rand(layers) / 100)

    def forward(self, y):
        return self.steps.sum() * y @ self.back
"""
MINE_AS_STORED = """
import torch

class Net(torch.nn.Module):
    def __init__(self, A):
        super().__init__()
        self.back = torch.nn.Parameter(A / 4)

    def forward(self, y):
        return y @ self.back
"""
pytestmark = pytest.mark.usefixtures("brief_reports")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr("unfolded_bossamp.experiments.tasks._DRAWN_FOR_TESTING", 16)
    monkeypatch.setattr("unfolded_bossamp.experiments.first_priors._FITTED_ON", 32)
    monkeypatch.setattr("unfolded_bossamp.experiments.rivals._LINEAR_FITTED_ON", 32)
    monkeypatch.setattr("unfolded_bossamp.experiments.signals.MOST_VALIDATION", 16)
    monkeypatch.setattr("unfolded_bossamp.learning.advice._FITTED_ON", 32)
    yield
    sys.modules.pop("mine", None)


def table(path):
    with open(path) as file:
        return {row["method"]: row for row in csv.DictReader(file)}


def test_a_users_class_trains_and_is_imported_only_when_the_user_names_it(capsys):
    Path("mine.py").write_text(MINE)
    assert run(f"train {SMALL} --data.snr_db inf --model.class_path mine.Net --model.init_args.layers 3") == 0
    assert "--import mine" in capsys.readouterr().out
    del sys.modules["mine"]
    Path("imported").unlink()
    assert run("evaluate") == run("train --resume") == run("evaluate --compare runs/001") == 2
    assert capsys.readouterr().err.count("add --import mine") == 3
    assert not Path("imported").exists()

    assert run("train --resume --import mine.py --training.steps 3") == run("evaluate --import mine") == 0
    rows = table("runs/001/evaluation/results.csv")
    assert float(rows["learned"]["nmse_db"]) < float(rows[SAME_DEPTH]["nmse_db"]) < 0
    assert int(rows["learned"]["parameters"]) == 20 * 40 + 3

    record = json.loads(Path("runs/001/run.json").read_text())
    record["settings"]["model"] |= {"class_path": "mine.pathlib"}
    Path("runs/001/run.json").write_text(json.dumps(record))
    assert run("evaluate --import mine") == 2
    assert "derived from torch.nn.Module" in capsys.readouterr().err


def test_runs_are_compared_over_their_seeds_and_other_problems_are_refused(capsys):
    for kind in ("bossamp", "alista"):
        for seed in (0, 1):
            assert run(f"train {SMALL} --model.kind {kind} --model.layers 2 --seed {seed} -o {kind}{seed}") == 0
    assert run("evaluate --compare bossamp0 bossamp1 alista0 alista1") == run("evaluate --model alista0") == 0
    assert run("evaluate --compare alista0 bossamp0 -o first") == 0
    rows = table("runs/comparison/results.csv")
    assert {name: row["runs"] for name, row in rows.items()} == {"BOSSAMP": "2", "ALISTA": "2"}
    first = column("first/results.csv", "nmse_db")["ALISTA"]
    assert first == column("alista0/evaluation/results.csv", "nmse_db")["ALISTA"]
    assert abs(float(rows["ALISTA"]["nmse_db"]) - first) * 2**0.5 == pytest.approx(float(rows["ALISTA"]["nmse_db_std"]))

    assert run(f"train {SMALL} --model.layers 2 --data.snr_db 5 --data.seed 0 --seed 7 -o noisy") == 0
    assert run("evaluate --compare bossamp0 alista1") == run("evaluate --compare bossamp0 noisy") == 2
    errors = capsys.readouterr().err
    assert "ALISTA has no run with seed 0" in errors
    assert "keys differ: data.snr_db" in errors
    assert run("evaluate --compare bossamp0 noisy --snr_db 10") == 0
    assert list(table("runs/comparison/results.csv")) == ["BOSSAMP, snr_db=None", "BOSSAMP, snr_db=5.0"]


def test_the_wireless_config_trains_on_the_support_and_the_table_tells_its_errors(monkeypatch):
    monkeypatch.setattr("unfolded_bossamp.experiments.signals._ACCESS_VALIDATION", 2)
    monkeypatch.setattr("unfolded_bossamp.experiments.signals._MOST_ACCESS_PROBLEMS", 4)
    config = Path(__file__).parents[2] / "configs/wireless.yaml"
    assert main(["train", "--config", str(config), "--training.steps=1", "--training.batch_size=1"]) == 0
    assert run("evaluate") == 0
    rates = column("runs/001/evaluation/results.csv", "equal_error_rate")
    assert rates["learned"] < 0.2 < rates["linear MMSE"]


@pytest.mark.parametrize("learns", ["prior", "operator"])
def test_the_fixed_row_is_the_network_before_training_or_is_left_out(learns, A, x, capsys):
    np.save("x.npy", x[:30])
    np.save("test.npy", x[30:60])
    start = ub.BOSSAMP(A, Shrinker() if learns == "prior" else ub.SparseGaussian(0.2)).unfold(2).eval()
    ub.save(start, "start.safetensors")
    rates = "--training.learning_rate 0.1" + " --training.network_learning_rate 0.1" * (learns == "prior")
    model = f"--model.start start.safetensors --model.learn {learns}"
    assert run(f"train --data.signals x.npy --data.snr_db inf {model} --training.steps 3 {rates}") == 0
    assert run("evaluate --signals test.npy -o run") == 0
    errors = column("run/results.csv", "nmse_db")
    with torch.no_grad():
        assert errors[SAME_DEPTH] == pytest.approx(error_db(start(x[30:60] @ A.T), x[30:60]), abs=0.01)
    assert abs(errors["learned"] - errors[SAME_DEPTH]) > 0.05

    assert run("evaluate --model runs/001/model.safetensors --signals test.npy -o file") == 0
    assert not any(name.startswith("fixed") for name in table("file/results.csv"))
    assert "fixed rows are left out" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--model.class_path mine.Nett", "It has ['Net']"),
        ("--model.class_path yours.Net", "No module named 'yours'"),
        ("--model.class_path Net", "such as mine.Net"),
        ("--model.class_path mine.Net --model.init_args.width 3", "unexpected keyword argument 'width'"),
        ("--model.class_path mine.Net --model.init_args.layers 3 --model.layers 4", "would not get model.layers"),
        ("--model.class_path mine.Net --model.kind lamp", "not both"),
        ("--model.init_args.layers 3", "constructor of model.class_path"),
        ("--model.kind lista --data.missing 0.1", "instrument"),
    ],
)
def test_mistakes_are_named(options, message, capsys):
    Path("mine.py").write_text(MINE)
    assert run(f"train {SMALL} {options}") == 2
    assert message in capsys.readouterr().err


def test_a_run_of_format_4_with_a_users_class_is_evaluated_and_extended(monkeypatch):
    monkeypatch.setattr("unfolded_bossamp.experiments.signals.MOST_VALIDATION", 512)
    monkeypatch.delitem(sys.modules, "stored_network", raising=False)
    shutil.copytree(Path(__file__).parents[1] / "fixtures/format4/own_class", "run")
    Path("stored_network.py").write_text(MINE_AS_STORED)
    assert run("evaluate --model run --import stored_network") == 0
    errors = column("run/evaluation/results.csv", "nmse_db")
    assert errors["learned"] < errors[SAME_DEPTH] < -1
    assert run("train --resume -o run --training.steps 3 --import stored_network") == 0
