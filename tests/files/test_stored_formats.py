"""Files that earlier versions wrote. A fixture never changes."""

import shutil
from pathlib import Path

import pytest
import safetensors.torch
import torch
from torch.testing import assert_close

import unfolded_bossamp as ub
from unfolded_bossamp.cli import main

FIXTURES = Path(__file__).parents[1] / "fixtures"
FORMAT_3 = FIXTURES / "format3"
RUN = {"snr_db": 30, "steps": 4, "validate_every": 2, "batch_size": 4, "progress": False}


@pytest.fixture
def stored():
    return safetensors.torch.load_file(FORMAT_3 / "expected.safetensors")


@pytest.mark.parametrize("name", ["convolutional", "frozen"])
def test_models_of_format_3_give_their_results(name, stored):
    net = ub.load(FORMAT_3 / f"{name}.safetensors")
    assert_close(net(stored["y"]), stored[name], atol=1e-8, rtol=0)
    is_frozen = not any(parameter.requires_grad for parameter in net.layers[0].parameters())
    assert is_frozen == (not net.training) == (name == "frozen")


@pytest.mark.filterwarnings("ignore::unfolded_bossamp.ConvergenceWarning")
@pytest.mark.parametrize("version", [2, 3])
def test_a_checkpoint_with_a_learned_matrix_resumes_to_its_model(version, stored, tmp_path):
    shutil.copy(FIXTURES / f"format{version}" / "learned_matrix.ckpt", tmp_path / "checkpoint.ckpt")
    A = torch.nn.Parameter(stored["A"].clone())
    ub.fit(ub.BOSSAMP(A, ub.SparseGaussian(0.05)).unfold(2), stored["x"], output=tmp_path, resume=True, **RUN)
    assert_close(A.detach(), stored[f"matrix of format {version}"], atol=1e-7, rtol=0)


def test_a_checkpoint_of_format_3_loads_alone(stored):
    module = ub.Training.load_from_checkpoint(FORMAT_3 / "learned_matrix.ckpt")
    assert module.snr_db == (30, 30)
    assert_close(module(stored["y"]), stored["checkpoint"], atol=1e-8, rtol=0)


@pytest.mark.usefixtures("brief_reports")
def test_a_run_folder_of_format_3_is_evaluated(tmp_path, monkeypatch):
    monkeypatch.setattr("unfolded_bossamp.experiments.tasks._DRAWN_FOR_TESTING", 16)
    assert main(["evaluate", "--model", str(FORMAT_3 / "run"), "--output", str(tmp_path)]) == 0
    assert "learned" in (tmp_path / "results.csv").read_text()


@pytest.mark.parametrize("name", ["unfolded", "sbl", "result"])
def test_what_a_release_pickled_gives_its_results(name):
    pickled = torch.load(FIXTURES / "format2" / "pickled.pt", weights_only=False)
    solver = pickled[name].solver if name == "result" else pickled[name]
    assert_close(solver(pickled["y"]), pickled["expected"][name], atol=1e-7, rtol=0)
