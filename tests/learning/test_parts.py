"""Training with an instrument, with a context, and on pictures."""

import numpy as np
import pytest
import torch
from PIL import Image
from torch.testing import assert_close

import unfolded_bossamp as ub
from tests.learning.helpers import QUICK, Seen, column, run
from tests.problems import error_db, measure
from unfolded_bossamp.experiments.learned.settings import Data, Settings
from unfolded_bossamp.experiments.learned.tasks import make_task
from unfolded_bossamp.learning.batches import Batch
from unfolded_bossamp.learning.objectives import HiddenRows
from unfolded_bossamp.learning.scoring import Scorer


def behind(likelihood, A):
    return ub.BOSSAMP(A, ub.SparseGaussian(0.02), ub.Groups(size=4), likelihood=likelihood, noise_variance=1e-3).unfold(
        3
    )


def test_fit_simulates_the_instrument_anew_at_each_step_and_repeatably(A, x):
    net, given = behind(ub.Missing(0.25), A), []
    net.register_forward_pre_hook(lambda _, arguments: given.append(arguments[0]) if torch.is_grad_enabled() else None)
    ub.fit(net, x, snr_db=30, callbacks=[seen := Seen()], **{**QUICK, "steps": 4})
    gaps = torch.cat(given).isnan()
    assert len(gaps.unique(dim=0)) == 32
    assert float(gaps.float().mean()) == pytest.approx(0.25, abs=0.04)
    assert_close(torch.cat([batch.recorded(net).measurements for batch in seen.training]).isnan(), gaps)


def test_measurements_with_gaps_train_alone_but_only_with_a_likelihood(A, x):
    y = ub.Missing(0.1).simulate(measure(A, x)[0])
    before = error_db((net := behind(ub.Missing(), A))(y), x)
    assert error_db(ub.fit(net, measurements=y, learning_rate=0.2, **QUICK)(y), x) < before - 1
    with pytest.raises(ValueError, match="of the measurements has .* NaN"):
        ub.fit(behind(None, A), measurements=y)
    with pytest.raises(ValueError, match="limits for each row"):
        ub.fit(behind(ub.Clipped(high=torch.ones(48)), A), measurements=y)


def test_the_true_signal_predicts_clipped_rows_without_error(A, x):
    net = behind(ub.Clipped(-0.3, 0.3), A)
    batch = Batch(None, net.likelihood.simulate(x[:4] @ A.T))
    assert Scorer(HiddenRows(0)).score(net, [batch], lambda *_: x[:4]).db < -100


@pytest.fixture
def pictures(tmp_path, monkeypatch):
    """A folder of five ramps, each in a range of its own."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ramps").mkdir()
    for index in range(5):
        ramp = 50 * index + np.add.outer(np.arange(12 + index), np.arange(20))
        Image.fromarray(ramp.astype(np.uint8)).save(f"ramps/{index}.png")
    monkeypatch.setattr("unfolded_bossamp.experiments.learned.signals._PATCH_ENTRIES", 1)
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
    monkeypatch.setattr("unfolded_bossamp.experiments.learned.first_priors._FITTED_ON", 64)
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
