import json
import warnings
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import unfolded_bossamp as ub
from tests.learning.helpers import QUICK, Seen, column, mismatched, quiet_trainer, run
from tests.problems import error_db, measure
from unfolded_bossamp.learning.advice import stage_for
from unfolded_bossamp.operators import as_operator


def test_fit_warns_of_a_stage_that_diverges_and_of_a_result_no_better_than_linear(A, x):
    ones = (A > 0).float()
    with pytest.warns(ub.ConvergenceWarning) as caught:
        ub.fit(mismatched(ones), x, snr_db=30, **{**QUICK, "steps": 2})
    before, after = (str(warning.message) for warning in caught)
    assert "solver diverges on" in before
    assert 'use linear="vamp"' in before
    assert "no better than the linear estimator" in after
    solver = ub.BOSSAMP(ones, ub.SparseGaussian(0.2), ub.Groups(size=4), linear="vamp", noise_variance=0.01)
    with warnings.catch_warnings(action="error", category=ub.ConvergenceWarning):
        ub.fit(solver.unfold(4), x, snr_db=30, **{**QUICK, "steps": 2})


def test_the_stage_is_amp_for_iid_vamp_for_others_and_ep_for_coherent_columns():
    iid = torch.randn(120, 240)
    blur = torch.exp(-((torch.linspace(0, 240, 120)[:, None] - torch.arange(240)) ** 2) / 50)
    stages = [stage_for(as_operator(A)) for A in (iid, (iid > 0).float(), iid[:20, :40], blur)]
    assert stages == ["amp", "vamp", "vamp", "ep"]


def test_a_finished_run_keeps_its_best_weights_and_can_be_extended(A, x, tmp_path):
    class Spoil(lightning.Callback):
        def on_train_epoch_end(self, trainer, module):
            if trainer.global_step == 10:
                for parameter in module.parameters():
                    parameter.data += 1

    options = {**QUICK, "snr_db": 30, "output": tmp_path, "steps": 10}
    best = ub.fit(mismatched(A), x, callbacks=[Spoil()], **options)
    assert_close(ub.fit(mismatched(A), x, resume=True, **options).state_dict(), best.state_dict(), atol=0, rtol=0)
    options |= {"steps": 21, "validate_every": None}
    longer = ub.fit(mismatched(A), x, resume=True, callbacks=[seen := Seen()], **options)
    ub.fit(mismatched(A), x, snr_db=30, callbacks=[whole := Seen()], **{**QUICK, "steps": 21})
    assert_close([batch.noise for batch in seen.training], [batch.noise for batch in whole.training[10:]])
    y, _ = measure(A, x)
    assert error_db(longer(y), x) <= error_db(best(y), x) + 0.1
    with pytest.raises(ValueError, match="run of 21 steps"):
        ub.fit(mismatched(A), x, resume=True, **{**options, "steps": 10})


def test_a_loss_of_ones_own_is_trained_on_and_picks_the_weights(A, x):
    def halved(estimate, target):
        return (estimate - target / 2).square().mean()

    net, (y, _) = ub.BOSSAMP(A, ub.SparseGaussian(1 / 6), ub.Groups(size=4)).unfold(3), measure(A, x)
    before = halved(net(y), x)
    assert halved(ub.fit(net, x, snr_db=30, loss=halved, learning_rate=0.2, **QUICK)(y), x) < 0.6 * before


@pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec)")
@pytest.mark.parametrize("kind", ["signals", "pairs", "measurements"])
def test_the_module_trains_under_a_users_trainer_and_loaders(kind, A, x):
    net, (y, _) = mismatched(A), measure(A, x)
    data, options = {
        "signals": (TensorDataset(x.reshape(-1, 1, 8, 12), torch.zeros(200, dtype=torch.long)), {"snr_db": 30}),
        "pairs": (TensorDataset(x, y), {}),
        "measurements": (y, {"measurements_alone": True}),
    }[kind]
    before, module = error_db(net(y), x), ub.Training(net, learning_rate=0.1, **options)
    trainer = quiet_trainer()
    trainer.fit(module, DataLoader(data, 20, shuffle=True), DataLoader(data, 128))
    assert (after := error_db(module(y), x)) < before - 3
    [scores] = trainer.test(module, DataLoader(data, 128), verbose=False)
    name = "held_out_db" if kind == "measurements" else "nmse_db"
    assert scores[f"test/{name}"] == pytest.approx(after, abs=2.5 if kind == "measurements" else 0.5)


@pytest.mark.usefixtures("brief_reports")
def test_train_picks_the_stage_records_it_and_extends_the_run(A, x, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("A.npy", (A > 0).float())
    np.save("x.npy", x[:60])
    command = "train --data.signals x.npy --data.operator A.npy --model.groups 4 --model.layers 6"
    assert run(f"{command} --training.steps 2") == run(f"{command} --training.steps 3 --resume") == 0
    assert run("train --resume --training.steps 2") == 2
    assert "run of 3 steps" in capsys.readouterr().err
    settings = json.loads(Path("runs/001/run.json").read_text())["settings"]
    assert (settings["model"]["linear"], settings["training"]["steps"]) == ("vamp", 3)
    assert run("evaluate") == 0
    assert column("runs/001/evaluation/results.csv", "nmse_db")["learned"] < -12
