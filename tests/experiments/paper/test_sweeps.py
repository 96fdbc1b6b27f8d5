import csv
import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import yaml

import unfolded_bossamp as ub
from unfolded_bossamp.experiments.paper import Sweep, run_sweep, running

ROOT = Path(__file__).parents[3]
TINY = Sweep(n=64, nonzeros=8, measurements=(24, 40), group_sizes=(4,), methods=("bossamp", "amp"), realizations=3)
write_files = running._write


@pytest.fixture(autouse=True)
def without_files(monkeypatch):
    """Drawing takes longer than a tiny sweep."""
    monkeypatch.setattr(running, "_write", lambda *_: None)


def watching(trials):
    def method(trial):
        trials.append(trial)
        return SimpleNamespace(
            x=trial.x * 0.9 + 0.01 * len(trials) * (trial.x == 0), iterations=torch.ones(len(trial.x))
        )

    return method


@pytest.mark.parametrize(
    "sweep",
    [
        Sweep(n=64, nonzeros=8, measurements=(40,), snr_db=(10, 30), group_sizes=(4,), realizations=1),
        replace(TINY, sparsity=(0.1, 0.9), snr_db=None, blocks=(1, 2), realizations=1),
    ],
    ids=["curves", "phase"],
)
def test_a_sweep_writes_its_table_and_figure(tmp_path, sweep):
    rows = run_sweep(sweep, tmp_path, methods={"$my_{own$": watching([])})
    write_files(sweep, rows, tmp_path)
    with (tmp_path / "results.csv").open() as file:
        assert [float(row["nmse_db"]) for row in csv.DictReader(file)] == [row["nmse_db"] for row in rows]
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "figure.pdf").read_bytes().startswith(b"%PDF")


def test_the_table_holds_the_statistics_of_the_realizations(tmp_path):
    (row,) = run_sweep(replace(TINY, measurements=(40,), methods=()), tmp_path, methods={"own": watching(trials := [])})
    alarms = np.array([56 * (0.01 * (at + 1)) ** 2 / float(trial.x.square().sum()) for at, trial in enumerate(trials)])
    assert row["fanmse_db"] == pytest.approx(10 * np.log10(alarms.mean()), abs=0.01)
    assert row["median_nmse_db"] == pytest.approx(10 * np.log10(np.median(alarms) + 0.01), abs=0.01)
    assert (row["success"], row["iterations"]) == (0, 1)


def test_methods_share_realizations_and_each_has_a_new_matrix(tmp_path):
    first, second = [], []
    run_sweep(
        replace(TINY, measurements=(40,), blocks=(2,)), tmp_path, methods={"a": watching(first), "b": watching(second)}
    )
    assert all(torch.equal(a.y, b.y) for a, b in zip(first, second, strict=True))
    assert len({float(trial.operator.matrix[0, 0]) for trial in first}) == 3
    for trial in first:
        assert trial.x.count_nonzero(-1).tolist() == [[8, 8]]
        assert torch.equal(trial.x[:, 0] == 0, trial.x[:, 1] == 0)
        torch.testing.assert_close(trial.noise_variance, trial.operator(trial.x).square().mean(-1) / 10**2.5)


def test_a_sweep_resumes_after_a_cut_write_and_extends_to_more_realizations(tmp_path):
    run_sweep(replace(TINY, realizations=2), tmp_path / "parts")
    log = tmp_path / "parts/state/m40-0.jsonl"
    log.write_bytes(log.read_bytes()[:-9])
    assert run_sweep(TINY, tmp_path / "parts") == run_sweep(TINY, tmp_path / "whole")


def test_finished_realizations_are_not_run_again(tmp_path):
    methods = {"own": watching(trials := [])}
    for count in (2, 3, 1):
        run_sweep(replace(TINY, realizations=count), tmp_path, methods=methods)
    assert len(trials) == 2 * 3


def test_two_workers_give_the_numbers_of_one(tmp_path):
    code = f"from unfolded_bossamp.experiments.paper import *; import sys; run_sweep({TINY!r}, sys.argv[1])"
    command = [sys.executable, "-c", code, tmp_path / "two"]
    workers = [subprocess.Popen(command, cwd=ROOT, env=os.environ | {"RANK": rank, "WORLD_SIZE": "2"}) for rank in "01"]
    assert [worker.wait() for worker in workers] == [0, 0]
    write_files(TINY, run_sweep(TINY, tmp_path), tmp_path)
    assert (tmp_path / "two/results.csv").read_text() == (tmp_path / "results.csv").read_text()


def test_another_config_a_newer_format_and_a_foreign_state_are_refused(tmp_path):
    run_sweep(TINY, tmp_path)
    with pytest.raises(ValueError, match="its seed is 0, not 1"):
        run_sweep(replace(TINY, seed=1), tmp_path)
    with pytest.raises(ValueError, match="its prior is gaussian"):
        run_sweep(TINY, tmp_path, prior=ub.SparseNonnegative)
    for text, message in ((json.dumps({"format": 2}), "Upgrade"), ("[1", "damaged. Choose another output")):
        (tmp_path / "state/sweep.json").write_text(text)
        with pytest.raises(ValueError, match=message):
            run_sweep(TINY, tmp_path)


def test_a_state_of_format_1_opens_to_the_same_results(tmp_path, monkeypatch):
    folder = shutil.copytree(ROOT / "tests/fixtures/sweep_format_1", tmp_path / "sweep")
    monkeypatch.setattr(running.Comparison, "scores", None)
    with (folder / "results.csv").open() as file:
        for row, kept in zip(run_sweep(TINY, folder), csv.DictReader(file), strict=True):
            assert {key: "" if row[key] is None else str(row[key]) for key in kept} == kept


def test_a_researchers_prior_and_structure_make_the_signals_and_the_solver(tmp_path):
    def windows(size):
        return ub.OverlappingGroups([range(start, start + size) for start in range(0, 65 - size, 2)])

    own = {"prior": ub.SparseNonnegative, "structure": windows, "methods": {"own": watching(trials := [])}}
    rows = run_sweep(replace(TINY, nonzeros=4, measurements=(48,)), tmp_path, **own)
    assert all(trial.x.min() == 0 and isinstance(trial.structure, ub.OverlappingGroups) for trial in trials)
    assert rows[0]["median_nmse_db"] < -20


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"methods": ["bosamp"]}, "Did you mean 'bossamp'"),
        ({"group_sizes": [3]}, "does not divide"),
        ({"measurements": []}, "is empty"),
        ({"realizations": 0}, "at least 1"),
        ({"nonzeros": 1000}, "below n"),
        ({"snr_db": [1, 2], "measurements": [1, 2]}, "not both"),
        ({"sparsity": [0.1, 0.2]}, "two or more"),
    ],
)
def test_a_bad_setting_is_named(fields, message):
    with pytest.raises(ValueError, match=message):
        Sweep(**fields)


@pytest.mark.parametrize("path", sorted(ROOT.glob("configs/paper/*.yaml")), ids=lambda path: path.stem)
def test_each_config_is_a_sweep_with_a_folder_of_its_own(path):
    config = yaml.safe_load(path.read_text())
    assert config["output"] == f"runs/paper/{path.stem}"
    assert Sweep(**config["sweep"]).n == 1000
