from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import unfolded_bossamp as ub
from tests.learning.helpers import Interrupt, column, run
from tests.problems import error_db, matrix
from unfolded_bossamp.learning.batches import Batch
from unfolded_bossamp.learning.losses import HiddenRows
from unfolded_bossamp.learning.network import Network


def waves(*shape):
    """Slow sines of 32 samples, which no sparse prior fits."""
    pace, phase = torch.rand(2, *shape, 1, generator=torch.Generator().manual_seed(0))
    return torch.sin((0.1 + 0.2 * pace) * torch.arange(32) + 6.3 * phase)


@pytest.fixture
def A():
    return matrix(20, 32, dtype=torch.float32)


@pytest.mark.filterwarnings("ignore:.*no better than the linear")
def test_a_blank_context_first_learns_from_the_measurements_and_resumes(A, tmp_path):
    def blank():
        return ub.BOSSAMP(A, ub.Context(32, width=16), linear="vamp", damping=0.2, noise_variance=1e-4).unfold(5)

    x = waves(100)
    y, options = x @ A.T, {"steps": 8, "validate_every": 4, "batch_size": 4, "progress": False}
    with pytest.raises(KeyboardInterrupt):
        ub.fit(net := blank(), measurements=y, output=tmp_path, callbacks=[Interrupt()], **options)
    assert net.prior.is_trained
    resumed = ub.fit(blank(), measurements=y, output=tmp_path, resume=True, **options)
    assert_close((resumed.prior.unit, resumed.prior.raw_weights.start), (net.prior.unit, net.prior.raw_weights.start))
    assert error_db(resumed(y), x) < error_db(blank()(y), x) - 3


@pytest.mark.filterwarnings("ignore:.*no better than")
def test_a_blank_context_takes_the_weights_that_recover_learned(A, monkeypatch):
    learned = ub.Context.fit(waves(20), steps=2)
    found = SimpleNamespace(solver=ub.BOSSAMP(A, learned))
    monkeypatch.setattr("unfolded_bossamp.learning.initialization.recover", lambda *_, **__: found)
    net = ub.BOSSAMP(A, ub.Context(32)).unfold(1, "damping")
    ub.fit(net, measurements=waves(10) @ A.T, steps=1, batch_size=2, progress=False)
    assert_close(net.prior.weights, learned.weights, check_dtype=False)


def test_validation_counts_blocks_as_vectors(A):
    y, solved = waves(12, 10) @ A.T, []
    net = ub.BOSSAMP(A, ub.SparseGaussian(0.2), ub.Joint()).unfold(1)

    def solve(batch):
        solved.append(len(batch.measurements))
        return batch.operator.adjoint(batch.measurements)

    list(HiddenRows(0).pairs(solve, Network(net), Batch(None, y)))
    assert 10 <= sum(solved) <= 20


@pytest.mark.usefixtures("brief_reports")
def test_a_context_is_fitted_on_the_axes_on_which_it_solves(A, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("A.npy", A)
    np.save("x.npy", torch.tensor([[0.6, -0.08], [0.8, 0.06]]) @ waves(60, 2))
    model = "--model.prior context --model.joint true --model.decorrelate true --model.context_steps 60"
    assert run(f"train --data.signals x.npy --data.operator A.npy {model} --model.layers 4 --training.steps 1") == 0
    assert_close(ub.load("runs/001").prior.unit[:, 0].float(), torch.tensor([0.71, 0.071]), atol=0, rtol=0.15)
    assert run("evaluate") == 0
    assert column("runs/001/evaluation/results.csv", "nmse_db")["learned"] < -15


@pytest.mark.usefixtures("brief_reports")
@pytest.mark.parametrize("data", ["--data.examples false", "--data.quantized=-0.5,0,0.5"])
def test_a_run_with_a_context_resumes_and_is_set_beside_recover(data, A, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("A.npy", A)
    np.save("x.npy", waves(40))
    monkeypatch.setattr("unfolded_bossamp.experiments.rivals.recover", partial(ub.recover, max_iter=3))
    model = "--model.prior context --model.context_steps 60 --model.layers 3"
    assert run(f"train --data.signals x.npy --data.operator A.npy {data} {model} --training.steps 1") == 0
    assert run("train --resume --training.steps 2") == run("evaluate --recover") == 0
    errors = column("runs/001/evaluation/results.csv", "nmse_db")
    assert errors["learned"] < errors["recover"]
