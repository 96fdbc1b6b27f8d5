"""Training modules that are no solver."""

import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader

import unfolded_bossamp as ub
from tests.learning.helpers import QUICK, Interrupt, PlainLISTA, mismatched, quiet_trainer
from tests.problems import error_db, measure

BRIEF = {"steps": 2, "batch_size": 8, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|no `val_dataloader|no better than|first w)")


class Recording(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(0.1))
        self.calls = []

    def forward(self, y, A):
        self.calls.append((y, A))
        return self.gain * y @ A


def test_a_plain_lista_learns_from_numpy_doubles(A, x):
    net, (y, _) = PlainLISTA(A), measure(A, x)
    before = error_db(net(y), x)
    ub.fit(net, x.double().numpy(), operator=A.double().numpy(), snr_db=30, **QUICK)
    assert error_db(net(y), x) < before - 0.2


def test_a_solver_inside_a_module_lends_its_operator_and_learns(A, x):
    model, (y, _) = nn.Sequential(mismatched(A), nn.Identity()), measure(A, x)
    alone = ub.fit(mismatched(A), x, snr_db=30, **QUICK)
    assert_close(ub.fit(model, x, snr_db=30, **QUICK)(y), alone(y))
    assert error_db(model(y), x) < error_db(mismatched(A)(y), x) - 3


def test_a_pipeline_trains_on_other_targets(A, x):
    y, _ = measure(A, x)
    model = nn.Sequential(mismatched(A, 2), nn.Linear(96, 10))
    with pytest.raises(ValueError, match=r"gave shape \(20, 10\) for signals of shape \(20, 96\)"):
        ub.fit(model, x, snr_db=30, **QUICK)

    def miss(scores, signals):
        return (scores - signals[:, :10]).square().mean()

    for given in ({"signals": x, "snr_db": 30}, {"signals": x[:, :10], "measurements": y}):
        trained = ub.fit(copy.deepcopy(model), **given, loss=miss, **QUICK)
        assert miss(trained(y), x) < miss(model(y), x)


def test_the_operator_is_passed_as_its_argument_is_named_and_inf_adds_no_noise(A, x):
    class WithOperator(Recording):
        def forward(self, y, operator):
            return self.gain * operator.adjoint(y)

    net = ub.fit(Recording(), x[:1].expand(20, -1), operator=A, snr_db=float("inf"), **BRIEF)
    for y, matrix in net.calls:
        assert_close(matrix, A)
        assert_close(y, (x[:1] @ A.T).expand_as(y), atol=1e-6, rtol=0)
    drawn = ub.fit(WithOperator(), x, matrices=lambda g: torch.randn(48, 96, generator=g) / 7, snr_db=30, **BRIEF)
    assert drawn.gain > 0.1


def test_a_module_may_take_blocks(A, x):
    net = ub.fit(Recording(), x.view(100, 2, 96), operator=A, snr_db=30, **BRIEF)
    assert {y.shape[1:] for y, _ in net.calls} == {(2, 48)}


def test_a_module_with_dropout_resumes_to_the_same_weights(A, x, tmp_path):
    model = nn.Sequential(nn.Linear(48, 96), nn.Dropout(0.2))
    options = {"operator": A, "snr_db": 30, **QUICK}
    expected = ub.fit(copy.deepcopy(model), x, **options).state_dict()
    assert not torch.equal(expected["0.weight"], model[0].weight)
    with pytest.raises(KeyboardInterrupt):
        ub.fit(copy.deepcopy(model), x, output=tmp_path, callbacks=[Interrupt()], **options)
    with pytest.raises(ValueError, match="differ: the examples' matrix"):
        ub.fit(copy.deepcopy(model), x, output=tmp_path, resume=True, **options | {"operator": 2 * A})
    assert_close(ub.fit(model, x, output=tmp_path, resume=True, **options).state_dict(), expected, atol=0, rtol=0)


def test_training_takes_a_module_and_its_checkpoint_keeps_the_matrix_and_the_loss(A, x, tmp_path):
    module, trainer = ub.Training(PlainLISTA(A), operator=A, snr_db=float("inf"), loss="layers"), quiet_trainer()
    trainer.fit(module, DataLoader(x[:16], 8))
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    loaded = ub.Training.load_from_checkpoint(tmp_path / "last.ckpt", net=PlainLISTA(A))
    assert loaded.scorer.loss == "layers"
    assert_close(trainer.predict(loaded, DataLoader(x[:8], 8))[0], module(x[:8] @ A.T))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda A: {"operator": None}, "no operator. Pass one as operator="),
        (lambda A: {"operator": A.expand(200, -1, -1)}, "PlainLISTA takes none"),
        (lambda A: {"net": nn.Identity()}, "nothing to learn. Make its weights nn.Parameters"),
        (lambda A: {"net": print}, "must be a torch.nn.Module"),
        (lambda A: {"net": nn.RNN(48, 96)}, "RNN returned a tuple"),
        (lambda A: {"snr_db": (30, float("inf"))}, "finite range"),
        (lambda A: {"snr_db": -float("inf")}, "must be finite"),
    ],
)
def test_mistakes_are_named(change, message, A, x):
    with pytest.raises((ValueError, TypeError), match=message):
        ub.fit(**{"net": PlainLISTA(A), "signals": x, "operator": A, "snr_db": 30, **BRIEF, **change(A)})
