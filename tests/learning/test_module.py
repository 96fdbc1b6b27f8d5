"""`Training` under a user's Trainer: checkpoints, prediction and several loaders."""

import os
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader, StackDataset, TensorDataset

import unfolded_bossamp as ub
from tests.learning.helpers import QUICK, Interrupt, mismatched, quiet_trainer
from tests.problems import error_db, measure

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|no `val_dataloader)")


def checkpoint_of(module, x, path):
    trainer = quiet_trainer(max_steps=1)
    trainer.fit(module, DataLoader(x, 8))
    trainer.save_checkpoint(path)
    return path


def test_a_checkpoint_loads_alone_with_its_options(A, x, tmp_path):
    module = ub.Training(mismatched(A), snr_db=(20, 30), learning_rate=0.1, seed=3)
    path = checkpoint_of(module, x, tmp_path / "last.ckpt")
    loaded = ub.Training.load_from_checkpoint(path)
    assert (loaded.snr_db, loaded.learning_rate, loaded.seed) == ((20, 30), 0.1, 3)
    assert_close(loaded(x @ A.T), module(x @ A.T), atol=0, rtol=0)
    assert ub.Training.load_from_checkpoint(path, snr_db=5).snr_db == (5, 5)
    with pytest.raises(ValueError, match="may be a checkpoint.*load_from_checkpoint"):
        ub.load(path)


def test_loading_a_checkpoint_neither_imports_nor_calls_what_it_names(A, x, tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    path = checkpoint_of(ub.Training(mismatched(A, 1), snr_db=30), x, tmp_path / "last.ckpt")
    stored = torch.load(path)
    torch.save(stored | {"hyper_parameters": {"_instantiator": "no_such_module.build"}}, path)
    assert ub.Training.load_from_checkpoint(path).snr_db == (30, 30)
    torch.save(stored | {"extra": MakesAFolder()}, path)
    with pytest.raises(ValueError, match="only code could rebuild"):
        ub.Training.load_from_checkpoint(path)
    assert not (tmp_path / "made").exists()


def test_what_a_checkpoint_cannot_hold_is_asked_for(A, x, tmp_path):
    def build():
        return mismatched(ub.operators.FromFunctions(lambda x: x @ A.T, lambda y: y @ A, (48, 96)), 1)

    module = ub.Training(build(), snr_db=30, loss=torch.nn.L1Loss())
    path = checkpoint_of(module, x, tmp_path / "last.ckpt")
    with pytest.raises(ValueError, match="net=net.*FromFunctions is code"):
        ub.Training.load_from_checkpoint(path)
    with pytest.warns(UserWarning, match="trained with the loss L1Loss"):
        loaded = ub.Training.load_from_checkpoint(path, net=build())
    assert_close(loaded(x @ A.T), module(x @ A.T))


def test_an_interrupted_run_says_how_to_get_its_best_network(A, x, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        ub.fit(net := mismatched(A), x, snr_db=30, output=tmp_path, callbacks=[Interrupt()], **QUICK)
    with pytest.raises(FileNotFoundError, match="no model yet.*load_from_checkpoint"):
        ub.load(tmp_path)
    assert_close(ub.Training.load_from_checkpoint(tmp_path / "checkpoint.ckpt").net.state_dict(), net.state_dict())
    with pytest.raises(ValueError, match="these differ: optimizer"):
        ub.fit(mismatched(A), x, snr_db=30, output=tmp_path, resume=True, optimizer="soap", **QUICK)


@pytest.mark.parametrize(("name", "length"), [("supervised", 12), ("alone", 6)])
def test_a_module_that_a_release_pickled_trains_on(name, length):
    module = torch.load(Path(__file__).parents[1] / "fixtures/format3/training.pt", weights_only=False)[name]
    quiet_trainer().fit(module, DataLoader(torch.randn(8, length), 4))
    assert any(parameter.any() for parameter in module.parameters())
    assert module.scorer.loss_name == ("L1Loss" if name == "supervised" else None)


def test_predict_takes_measurements_pairs_dicts_and_signals(A, x):
    net = ub.BOSSAMP(A, ub.SparseGaussian(1 / 6), ub.Groups(size=4)).unfold(2)
    y, _ = measure(A, x[:8], 100)
    module, trainer = ub.Training(net, snr_db=100), quiet_trainer()
    for data in (y, TensorDataset(y), TensorDataset(x[:8], y), StackDataset(y=y), x[:8]):
        assert_close(trainer.predict(module, DataLoader(data, 8))[0], net(y), atol=1e-3, rtol=0)


def test_two_validation_loaders_get_a_score_each(A, x):
    net = ub.BOSSAMP(A, ub.SparseGaussian(1 / 6), ub.Groups(size=4)).unfold(3)
    measured = [measure(A, x, snr_db)[0] for snr_db in (30, 5)]
    trainer = quiet_trainer()
    trainer.validate(ub.Training(net), [DataLoader(TensorDataset(x, y), 128) for y in measured], verbose=False)
    for index, y in enumerate(measured):
        found = trainer.callback_metrics[f"validation/nmse_db/dataloader_idx_{index}"]
        assert float(found) == pytest.approx(error_db(net(y), x), abs=0.01)
