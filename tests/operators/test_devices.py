"""Operators on a device other than the CPU, played by the meta device with doubles refused."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from unfolded_bossamp import operators


class NoDoubles(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        tensors = [leaf for leaf in tree_leaves((args, result)) if isinstance(leaf, torch.Tensor)]
        if any(tensor.is_meta for tensor in tensors):
            assert not any(tensor.dtype in (torch.float64, torch.complex128) for tensor in tensors), function
        return result


class Reverse(operators.Operator):
    def forward(self, x):
        return x.flip(-1)

    adjoint = forward


WITHOUT_TENSORS = [
    lambda: Reverse((8, 8)),
    lambda: operators.DCTBasis((2, 4)),
    lambda: operators.WaveletBasis("haar", (1, 8)),
    lambda: operators.Composed(Reverse((8, 8)), operators.DCTBasis(8)),
]
WITH_TENSORS = [
    lambda: operators.SubsampledDCT(8, 3),
    lambda: operators.MaskedFourier(torch.eye(2, 4)),
    lambda: operators.Blocks(torch.ones(2, 4), (2, 4)),
    lambda: operators.FromFunctions(lambda x: x.flip(-1), lambda y: y.flip(-1), (8, 8)),
]


@pytest.mark.parametrize("make", WITHOUT_TENSORS)
def test_an_operator_without_tensors_knows_where_it_was_moved(make):
    operator = make()
    assert operator.double().device is None
    assert operator.to("meta").float().device.type == "meta"
    assert operator.cpu().device.type == make().to("cpu").device.type == "cpu"
    assert (operator.dtype, operator.state_dict()) == (None, {})


@pytest.mark.parametrize("make", WITHOUT_TENSORS + WITH_TENSORS)
def test_all_that_an_operator_makes_is_single_and_on_its_device(make):
    operator = make().to("meta")
    with NoDoubles():
        made = [operator.to_dense(), operator.column_energy(), operator.sign_probes(2, torch.float32, 8)]
        made += [operator(made[-1])] + ([operator.octaves()] if hasattr(operator, "octaves") else [])
        made += [] if isinstance(operator, Reverse) else [operator([0.5] * 8)]
    assert all(tensor.is_meta for tensor in made)
