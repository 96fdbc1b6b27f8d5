"""FromPhysics, on small classes with deepinv's interface."""

import gc
import weakref

import pytest
import torch
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from unfolded_bossamp.operators import Dense, FromPhysics, base
from unfolded_bossamp.operators.physics import as_physics
from unfolded_bossamp.operators.rows import take_rows


class Weights(torch.nn.Module):
    def __init__(self, mask, error=1.0):
        super().__init__()
        self.register_buffer("mask", mask)
        self.error = error

    def A(self, x):
        return self.mask * x

    def A_adjoint(self, y):
        return self.error * self.mask * y


Y = torch.ones(3, 1, 2, 4)


def test_masks_that_differ_make_a_batch_of_matrices(monkeypatch):
    masks = (torch.rand(3, 1, 2, 4) < 0.5).float()
    operator, flat, x = FromPhysics(Weights(masks), Y), masks.flatten(1), torch.randn(5, 3, 8)
    assert (operator.batch_shape, operator.image_shape) == ((3,), (1, 2, 4))
    assert_close(operator(x), flat * x)
    assert_close(operator.adjoint(x[0, 0]), flat * x[0, 0])
    assert_close(operator.to_dense(), flat.diag_embed())
    assert_close(take_rows(operator, torch.tensor([6, 1])).to_dense(), flat.diag_embed()[:, [6, 1]])
    assert_close(operator.column_energy(), flat)
    assert_close(operator.diagonal_gram(torch.float32), flat)
    monkeypatch.setattr(base, "_MOST_ENTRIES_VISITED", 0)
    assert_close(operator.column_energy(), flat)
    with pytest.raises(ValueError, match="differs between its 3 images"):
        operator(x[:, :2])
    with pytest.raises(ValueError, match="batch of 3 images, but y holds 1"):
        FromPhysics(Weights(masks), Y[:1])


def test_rows_that_are_not_orthogonal_have_no_diagonal_gram():
    matrix = torch.eye(50)
    matrix[3, 7] = 0.01
    assert Dense(matrix).diagonal_gram(torch.float32) is None


def test_an_approximate_adjoint_is_taken_on_request():
    with pytest.raises(ValueError, match="approximate_adjoint=True"):
        FromPhysics(Weights(Y[:1], 1.02), Y)
    assert FromPhysics(Weights(Y[:1], 1.02), Y, approximate_adjoint=True).shape == (8, 8)
    with pytest.raises(ValueError, match="within a tenth"):
        FromPhysics(Weights(Y[:1], 2.0), Y, approximate_adjoint=True)


def test_a_physics_keeps_its_operator_and_is_not_kept_by_it():
    physics = Weights(Y[:1].clone())
    attributes, operator = set(vars(physics)), as_physics(physics, Y)
    assert as_physics(physics, Y[:2]) is operator
    assert operator.remembered("energy", operator.column_energy).sum() == 8
    physics.mask.mul_(2)
    assert operator.remembered("energy", operator.column_energy).sum() == 32
    physics.mask = Y
    assert as_physics(physics, Y).batch_shape == (3,)
    assert set(vars(physics)) == attributes
    references = weakref.ref(physics), weakref.ref(operator)
    del physics, operator
    gc.collect()
    assert [reference() for reference in references] == [None, None]


def test_a_checkpointed_graph_outlives_its_physics():
    physics, x = Weights(3 * Y[:1]), torch.ones(8, requires_grad=True)
    y = checkpoint(as_physics(physics, Y), x, use_reentrant=False)
    del physics
    y.sum().backward()
    assert_close(x.grad, torch.full((8,), 3.0))
