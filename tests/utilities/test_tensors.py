import statistics

import numpy as np
import pytest
import torch

from unfolded_bossamp.utilities.tensors import as_tensor, median_of_positive


@pytest.mark.parametrize(
    ("stored", "expected"),
    [(">f4", torch.float32), (np.longdouble, torch.float64), (">c16", torch.complex128), ("u1", torch.float32)],
)
def test_any_numeric_array_becomes_a_tensor_of_its_own(stored, expected):
    array = np.arange(4).astype(stored)[::-1]
    tensor = as_tensor(array, "y")
    array[0] = 9
    assert (tensor.dtype, tensor.tolist()) == (expected, [3, 2, 1, 0])


def test_the_median_of_the_positive_entries_is_the_lower_one():
    values = torch.randn(20, 9)
    expected = [statistics.median_low(row[row > 0].tolist()) for row in values]
    assert median_of_positive(values).flatten().tolist() == expected
