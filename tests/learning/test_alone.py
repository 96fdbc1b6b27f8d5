import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close

import unfolded_bossamp as ub
from tests.learning.helpers import QUICK, Interrupt, Seen, column, mismatched, run
from tests.problems import error_db, measure
from unfolded_bossamp.learning.batches import Batch
from unfolded_bossamp.learning.losses import HiddenRows
from unfolded_bossamp.learning.network import Network
from unfolded_bossamp.stages.spectral import Spectral


def test_each_row_is_hidden_once_and_the_solver_never_sees_it(A, x):
    y, shown = torch.arange(48.0)[None], []

    def solve(batch):
        shown.append(rows := batch.measurements[0].long())
        assert_close(batch.operator.to_dense(), A[rows])
        return x[:1]

    comparisons = list(HiddenRows(0).pairs(solve, Network(mismatched(A)), Batch(None, y)))
    hidden = [comparison.target[0].long() for comparison in comparisons]
    assert sorted(torch.cat(hidden).tolist()) == list(range(48))
    for seen, unseen, comparison in zip(shown, hidden, comparisons, strict=True):
        assert sorted([*seen.tolist(), *unseen.tolist()]) == list(range(48))
        assert_close(comparison.estimate[0], A[unseen] @ x[0])


def test_measurements_alone_mend_a_wrong_prior_in_any_unit_and_resume(A, x, tmp_path):
    y, options = 1e4 * measure(A, x)[0], {**QUICK, "learning_rate": 0.3}
    net = ub.fit(mismatched(A, 5), measurements=y, callbacks=[seen := Seen()], **options)
    told = ub.BOSSAMP(A, ub.SparseGaussian(1 / 6), ub.Groups(size=4)).unfold(5)
    assert error_db(net(y) / 1e4, x) < error_db(told(y / 1e4), x) + 4 < -12
    assert not set.intersection(*seen.rows())
    with pytest.raises(KeyboardInterrupt):
        ub.fit(mismatched(A, 5), measurements=y, output=tmp_path, callbacks=[Interrupt()], **options)
    resumed = ub.fit(mismatched(A, 5), measurements=y, output=tmp_path, resume=True, **options)
    assert_close(resumed.state_dict(), net.state_dict(), atol=0, rtol=0)
    tags = EventAccumulator(str(tmp_path / "tensorboard")).Reload().Tags()["scalars"]
    assert {"loss", "validation/held_out_db", "validation/fixed_held_out_db"} <= set(tags)


def test_each_split_is_factored_once(A, x, monkeypatch):
    net = ub.BOSSAMP(A, ub.SparseGaussian(0.2), ub.Groups(size=4), linear="vamp", noise_variance=1e-3).unfold(2)
    prepare, rows = Spectral.prepare, []
    monkeypatch.setattr(Spectral, "prepare", lambda self, A, *rest: rows.append(A.shape[0]) or prepare(self, A, *rest))
    ub.fit(net, measurements=measure(A, x)[0], **QUICK)
    assert len([count for count in rows if count < 48]) == 10


def test_what_cannot_hide_rows_is_refused(A, x):
    with pytest.raises(ValueError, match="needs signals"):
        ub.fit(ub.baselines.BlockLISTA(A, ub.Groups(size=4), 2), measurements=x @ A.T)
    with pytest.raises(ValueError, match="cannot train the matrix"):
        ub.fit(mismatched(torch.nn.Parameter(A)), measurements=x @ A.T)


@pytest.mark.usefixtures("brief_reports")
def test_the_commands_need_only_measurements_and_a_matrix(A, x, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("A.npy", A)
    np.save("y.npy", measure(A, x)[0][:30])
    small = "--model.groups 4 --model.layers 5 --training.steps 8 --training.learning_rate 0.2"
    assert run(f"train --data.measurements y.npy --data.operator A.npy {small}") == run("evaluate") == 0
    errors = column("runs/001/evaluation/results.csv", "held_out_db")
    assert errors["learned"] < errors["fixed, same depth"] < errors["linear"] - 3


@pytest.mark.usefixtures("brief_reports")
def test_a_run_without_its_examples_is_scored_against_them_too(x, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", x[:30])
    small = "--model.groups 4 --model.layers 3 --model.linear amp --training.steps 8 --training.learning_rate 0.2"
    assert run(f"train --data.signals x.npy --data.examples false {small}") == run("evaluate") == 0
    for name in ("held_out_db", "nmse_db"):
        errors = column("runs/001/evaluation/results.csv", name)
        assert errors["learned"] < errors["fixed, same depth"] < 0
