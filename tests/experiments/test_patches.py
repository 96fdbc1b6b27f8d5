"""Runs on patches from a folder of pictures."""

import numpy as np
import pytest
import torch
from PIL import Image
from torch.testing import assert_close

import unfolded_bossamp as ub
from tests.learning.helpers import column, run
from unfolded_bossamp.experiments.settings import Data, Settings
from unfolded_bossamp.experiments.tasks import make_task


@pytest.fixture
def pictures(tmp_path, monkeypatch):
    """A folder of five ramps, each in a range of its own."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ramps").mkdir()
    for index in range(5):
        ramp = 50 * index + np.add.outer(np.arange(12 + index), np.arange(20))
        Image.fromarray(ramp.astype(np.uint8)).save(f"ramps/{index}.png")
    monkeypatch.setattr("unfolded_bossamp.experiments.signals._PATCH_ENTRIES", 1)
    return "ramps"


def test_patches_are_split_by_picture_and_measured_block_by_block(pictures):
    np.save("phi.npy", phi := torch.randn(5, 16))
    task = make_task(Settings(Data(pictures, operator="phi.npy", shape=[8, 8], block=[4])))
    parts = task.training_batches(64), task.validation_batches(64), task.test_batches()
    sources = [set((255.01 * part[0].signals[:, 0] // 50).tolist()) for part in parts]
    assert ([len(found) for found in sources], len(set.union(*sources))) == ([3, 1, 1], 5)
    patch = parts[0][0].signals[0]
    assert_close(task.operator(patch)[:5], phi @ patch.view(8, 8)[:4, :4].flatten())


@pytest.mark.usefixtures("brief_reports")
@pytest.mark.parametrize(
    ("options", "likelihood"),
    [
        ("--model.prior picture --data.block 4", None),
        ("--model.prior context --model.context_steps 40 --data.clipped=-2,2", ub.Clipped),
    ],
)
def test_the_commands_train_a_context_on_a_folder_of_pictures(options, likelihood, pictures, monkeypatch):
    monkeypatch.setattr("unfolded_bossamp.experiments.first_priors._FITTED_ON", 64)
    small = "--model.layers 4 --training.steps 2 --training.batch_size 2"
    assert run(f"train --data.signals {pictures} --data.shape 8x8 {options} {small}") == run("evaluate") == 0
    net = ub.load("runs/001")
    assert (net.linear, net.prior.is_trained, net.likelihood and type(net.likelihood)) == ("vamp", True, likelihood)
    assert column("runs/001/evaluation/results.csv", "nmse_db")["learned"] < -8
    if likelihood is None:  # Trained on patches, it takes a picture of any size.
        larger = ub.operators.Blocks(net.operator.phi, (12, 9))
        assert net(larger(torch.ones(108)), larger).shape == (108,)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--data.missing 0.1 --data.quantized 0", "one instrument"),
        ("--data.clipped 1 2 3", "two limits"),
        ("--model.prior context --model.groups 5", "Leave out model.groups"),
        ("--data.signals ramps --data.shape 30x30", "holds no patch"),
    ],
)
def test_mistakes_are_named(options, message, pictures, capsys):
    assert run(f"train {options}") == 2
    assert message in capsys.readouterr().err
