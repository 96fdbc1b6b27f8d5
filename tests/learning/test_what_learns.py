"""What training changes, and what it leaves alone."""

import copy

import pytest
import torch
from torch.testing import assert_close

import unfolded_bossamp as ub
from tests.learning.helpers import Shrinker, mismatched

BRIEF = {"snr_db": 30, "steps": 3, "batch_size": 8, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore::unfolded_bossamp.ConvergenceWarning")


def test_a_frozen_layer_keeps_its_values_while_a_new_one_is_rescaled(A, x):
    first = ub.BOSSAMP(A, ub.SparseGaussian(1 / 6), ub.Groups(size=4)).unfold(1).requires_grad_(False)
    net = ub.fit(first.unfold(2), 5 * x, **BRIEF)
    assert_close(net.layers[0].state_dict(), first.layers[0].state_dict(), atol=0, rtol=0)
    assert net.layers[1].prior.variance > 10


def test_a_frozen_denoiser_keeps_its_weights_and_its_statistics(A, x):
    denoiser = Shrinker().requires_grad_(False)
    net = ub.fit(ub.BOSSAMP(A, denoiser).unfold(3), x, **BRIEF)
    assert_close(net.prior.module.state_dict(), denoiser.state_dict(), atol=0, rtol=0)
    assert any(parameter.any() for parameter in net.parameters() if parameter.requires_grad)
    assert net.prior.module.training


def test_a_plain_module_learns_at_the_networks_rate_and_validation_leaves_its_statistics(A, x):
    net = ub.BOSSAMP(A, Shrinker()).unfold(1)
    ub.fit(net, x, network_learning_rate=0.003, **BRIEF | {"steps": 1})
    assert abs(net.prior.module.threshold.item() - 1) == pytest.approx(0.003, rel=0.01)  # Adam's first step.
    assert net.prior.module.norm.num_batches_tracked == 2  # The denoiser, and the probe of its slope.


def test_a_learned_matrix_moves_by_the_same_share_at_any_scale(A, x):
    learned = []
    for scale in (0.01, 100.0):
        matrix = torch.nn.Parameter(scale * A)
        ub.fit(mismatched(matrix), x, **BRIEF)
        learned.append(matrix.detach() / scale)
    assert 0.01 < (learned[0] - A).norm() / A.norm() < 0.06
    assert_close(*learned, atol=1e-3, rtol=0)


def test_a_basis_that_is_a_parameter_is_trained(A, x):
    basis = torch.nn.Parameter(torch.eye(96) + 0.02 * torch.randn(96, 96))
    before = copy.deepcopy(basis)
    ub.fit(ub.BOSSAMP(A, ub.SparseGaussian(0.02), ub.Groups(size=4), basis=basis).unfold(3), x, **BRIEF)
    assert 0.01 < (basis - before).norm() / before.norm() < 0.06
