"""Training behind an instrument."""

import pytest
import torch
from torch.testing import assert_close

import unfolded_bossamp as ub
from tests.learning.helpers import QUICK, Seen
from tests.problems import error_db, measure
from unfolded_bossamp.learning.batches import Batch
from unfolded_bossamp.learning.losses import HiddenRows, Scorer
from unfolded_bossamp.learning.network import Network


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
    assert_close(torch.cat([Network(net).measure(batch).measurements for batch in seen.training]).isnan(), gaps)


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
    assert Scorer(HiddenRows(0)).score(Network(net), [batch], lambda *_: x[:4]).db < -100
