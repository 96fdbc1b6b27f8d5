import math

import lightning
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import unfolded_bossamp as ub
from tests.learning.helpers import QUICK, PlainLISTA, Seen, mismatched
from tests.problems import matrix, measure, signals
from unfolded_bossamp.learning.batches import Batch
from unfolded_bossamp.learning.losses import Scorer, Supervised
from unfolded_bossamp.learning.network import Network

BRIEF = {"snr_db": 30, "steps": 2, "batch_size": 8, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore:.*no better than")


def loss_of(net, x, y, **losses):
    scorer, network, batch = Scorer(Supervised(), **losses), Network(net), Batch(x, y)
    loss = scorer.training_loss(network, [batch], 0)
    assert scorer.score(network, [batch]).own == pytest.approx(loss.item(), rel=1e-5)
    return loss


@pytest.mark.parametrize("build", [mismatched, PlainLISTA])
def test_the_loss_of_layers_is_the_mean_over_networks_of_each_depth(build, A, x):
    y, _ = measure(A, x)
    by_depth = [ub.metrics.nmse(build(A, depth)(y), x).log().mean() for depth in (1, 2, 3)]
    assert_close(loss_of(build(A, 3), x, y, loss="layers"), sum(by_depth) / 3)


def test_the_loss_of_the_support_is_the_binary_cross_entropy_and_trains(A, x):
    net, (y, _) = ub.BOSSAMP(A, ub.SparseGaussian(0.6)).unfold(2), measure(A, x)
    before = nn.functional.binary_cross_entropy(net.solve(y).support_probability, (x != 0).float())
    assert_close(loss_of(net, x, y, loss="support"), before, atol=1e-4, rtol=0)
    ub.fit(net, x, snr_db=30, loss="support", learning_rate=0.2, **QUICK)
    assert loss_of(net, x, y, loss="support") < 0.8 * before


@pytest.mark.parametrize("density", [1.0, 0.5])
def test_the_loss_of_the_symbols_is_their_cross_entropy_and_trains(density):
    alphabet, A = torch.tensor([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]), matrix(12, 8, dtype=torch.complex64)
    sent = torch.randint(4, (100, 8)).masked_fill(torch.rand(100, 8) > density, 4)
    x = torch.cat([alphabet, torch.zeros(1)])[sent]
    y, _ = measure(A, x, 8)
    net = ub.BOSSAMP(A, ub.SparseDiscrete(density, alphabet), linear="ep", noise_variance=1.0).unfold(2, "noise")
    nonzero = net.solve(y).symbol_probability
    every = torch.cat([nonzero, (1 - nonzero.sum(-1, keepdim=True)).clamp(min=1e-9)], -1)
    before = nn.functional.nll_loss(every.log().flatten(0, 1), sent.flatten())
    assert_close(loss_of(net, x, y, loss="symbols"), before, atol=1e-4, rtol=0)
    ub.fit(net, x, snr_db=8, loss="symbols", learning_rate=0.2, **QUICK)
    assert loss_of(net, x, y, loss="symbols") < 0.8 * before


def test_training_on_symbols_lowers_the_errors_of_a_qam_detector():
    levels = torch.tensor([-3.0, -1, 1, 3]) / 10**0.5
    alphabet = (levels[:, None] + 1j * levels).flatten()
    x, A = alphabet[torch.randint(16, (3000, 8))], torch.randn(3000, 8, 8, dtype=torch.complex64) / 8**0.5
    y = (A @ x[..., None])[..., 0] + 0.1 * torch.randn_like(x)
    prior, stage = ub.SparseDiscrete(1.0, alphabet), ub.stages.EP(damps="precision")
    net = ub.BOSSAMP(None, prior, linear=stage, damping=0.5, noise_variance=0.01).unfold(4, "damping")

    @torch.no_grad()
    def errors():
        return (alphabet[net.solve(y[1000:], A[1000:]).symbol_probability.argmax(-1)] != x[1000:]).sum()

    before, pairs = errors(), {"measurements": y[:1000], "operator": A[:1000], "validation": 0.3}
    ub.fit(net, x[:1000], loss="symbols", learning_rate=0.05, **pairs, **QUICK | {"batch_size": 64})
    assert errors() < before


def test_a_result_loss_sees_the_history_and_the_probabilities(A, x):
    shapes = set()

    def first_layer(result, target):
        shapes.add((result.history.shape[0], result.support_probability.shape == target.shape))
        return (result.history[0] - target).square().mean()

    net = ub.BOSSAMP(A, ub.SparseGaussian(0.02)).unfold(3)
    ub.fit(net, x, result_loss=first_layer, **BRIEF)
    assert shapes == {(3, True)}
    assert net.layers[0].prior.density != net.layers[1].prior.density == net.layers[2].prior.density


def test_a_loss_without_a_gradient_and_a_run_without_a_gain_say_so(A, x):
    net = ub.BOSSAMP(A, ub.SparseGaussian(1 / 6), ub.Groups(size=4)).unfold(3)
    with pytest.raises(ValueError, match="loss has no gradient"):
        ub.fit(net, x, loss=lambda estimate, target: (estimate != target).float().mean(), **BRIEF)
    with pytest.warns(UserWarning, match="first weights. The loss had no gradient"):
        ub.fit(net, x, loss=lambda estimate, target: (estimate.round() - target).abs().mean(), **BRIEF)
    with pytest.warns(UserWarning, match="first weights. No step improved") as caught:
        ub.fit(net, x, learning_rate=50.0, **BRIEF)
    assert caught[0].filename == __file__


def test_a_setback_brings_back_the_best_weights_and_halves_the_learning_rate(A, x):
    class Watch(lightning.Callback):
        def __init__(self, spoils):
            self.spoils, self.rates, self.largest = spoils, [], []

        def on_train_batch_start(self, trainer, module, *_):
            self.rates.append(trainer.optimizers[0].param_groups[0]["lr"])
            self.largest.append(max(parameter.abs().max().item() for parameter in module.parameters()))

        def on_train_batch_end(self, trainer, module, *_):
            for parameter in module.parameters() if self.spoils and trainer.global_step == 4 else ():
                parameter.data += 5

    calm, spoiled = Watch(False), Watch(True)
    for watch in (calm, spoiled):
        net = ub.BOSSAMP(A, ub.SparseGaussian(0.1), ub.Groups(size=4)).unfold(2)
        ub.fit(net, x, snr_db=30, callbacks=[watch], **QUICK | {"steps": 8})
    assert spoiled.largest[4] == 0
    assert spoiled.rates[5:] == pytest.approx([rate / 2 for rate in calm.rates[5:]])


def test_complex_measurements_get_their_ratio_of_noise():
    A, x = matrix(48, 96, dtype=torch.complex64), signals(40, 96, dtype=torch.complex64)
    ub.fit(mismatched(A, 1), x, callbacks=[seen := Seen()], **BRIEF | {"snr_db": 20, "batch_size": 32})
    clean = torch.cat([batch.signals @ A.T for batch in seen.training])
    measured = torch.cat([batch.measured(ub.operators.Dense(A)) for batch in seen.training])
    assert 10 * math.log10(ub.metrics.nmse(measured, clean).mean()) == pytest.approx(-20, abs=0.3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda A, x: {"loss": "layer"}, "Did you mean 'layers'"),
        (lambda A, x: {"loss": "layers", "net": nn.Sequential(mismatched(A))}, "Give Sequential an iterates"),
        (lambda A, x: {"loss": "support", "net": PlainLISTA(A), "operator": A}, "PlainLISTA has none"),
        (lambda A, x: {"loss": "symbols"}, "SparseDiscrete"),
        (lambda A, x: {"loss": "support", "signals": None, "snr_db": None, "measurements": x @ A.T}, "true signals"),
        (lambda A, x: {"loss": "layers", "result_loss": print}, "not both"),
    ],
)
def test_mistakes_are_named(change, message, A, x):
    with pytest.raises((ValueError, TypeError), match=message):
        ub.fit(**{"net": mismatched(A), "signals": x, **BRIEF, **change(A, x)})
