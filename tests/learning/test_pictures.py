"""Fine-tuning the shipped picture network."""

import pytest
import torch

import unfolded_bossamp as ub
from tests.learning.helpers import calls_of
from unfolded_bossamp.learning.batches import Batch
from unfolded_bossamp.learning.losses import HiddenRows
from unfolded_bossamp.learning.network import Network
from unfolded_bossamp.operators import Blocks, Mask, MaskedFourier

BRIEF = {"steps": 2, "batch_size": 2, "learning_rate": 0.002, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore:.*no better than")


@pytest.fixture
def stripes():
    """Six pictures of 16 x 16 that look like no photograph."""
    return torch.rand(6, 1, 16).expand(6, 16, 16)


@pytest.fixture
def net():
    return ub.pretrained("picture").unfold(2)


def masks(count):
    return [Mask(torch.rand(16, 16) < 0.5) for _ in range(count)]


@pytest.mark.parametrize(
    "measuring",
    [
        lambda: {"operator": masks(1)[0]},
        lambda: {"operator": masks(6)},
        lambda: {"matrices": lambda generator: Mask(torch.rand(16, 16, generator=generator) < 0.5)},
    ],
    ids=["one operator", "one for each", "drawn"],
)
def test_it_is_fine_tuned_on_pictures_and_told_their_noise(measuring, net, stripes):
    before = net.prior.network.output.weight.clone()
    calls = calls_of(net)
    ub.fit(net, stripes, snr_db=20, **measuring(), **BRIEF)
    y, _, noise_variance = calls[0]
    assert float((noise_variance / y.square().mean(-1)).mean()) == pytest.approx(0.01, rel=0.4)
    assert 0 < (net.prior.network.output.weight - before).abs().max() < 3e-4
    assert net.operator is None


def test_it_is_fine_tuned_on_measurements_alone_and_a_block_camera_stays_one(net, stripes):
    camera = Blocks(torch.randn(32, 64) / 8, (16, 16))
    before = net.prior.network.output.weight.clone()
    calls, steps = calls_of(net), []
    net.register_forward_hook(lambda net, *_: steps.append((net.prior.network.output.weight - before).abs().max()))
    ub.fit(net, measurements=camera(stripes.flatten(1)), operator=camera, noise_variance=1e-4, **BRIEF)
    y, fewer, noise_variance = calls[0]
    assert (type(fewer), y.shape, noise_variance.tolist()) == (Blocks, (2, 4 * 29), pytest.approx([1e-4, 1e-4]))
    assert max(steps) > 0  # fit keeps the best weights, which after two steps may be the first ones.


def test_the_mean_of_a_picture_is_never_among_the_hidden_frequencies(net, stripes):
    scanner, x = MaskedFourier(torch.ones(16, 16, dtype=torch.bool)), 100 + stripes.flatten(1)
    batch = Batch(None, scanner(x), operator=scanner)
    comparisons = HiddenRows(0).pairs(lambda _: x, Network(net), batch)
    assert max(comparison.target.abs().max() for comparison in comparisons) < 100
