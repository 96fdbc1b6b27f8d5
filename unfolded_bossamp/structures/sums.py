"""Sums over the other members of a group.

"The group's sum minus my own" loses the others to rounding when one member is huge, so no sum here subtracts
a member that is larger than what remains.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

_MOST_MEMBERS_BY_PRODUCT = 32


def sum_by_label(values: Tensor, labels: Tensor, count: int) -> Tensor:
    """From (..., N) to (..., count)."""
    return values.new_zeros(*values.shape[:-1], count).scatter_add(-1, labels.expand_as(values), values)


def others_by_label(values: Tensor, labels: Tensor, count: int) -> Tensor:
    """For each entry of (..., N), the sum over the others with its label."""
    size = values.detach().abs()
    largest = size.new_zeros(*size.shape[:-1], count).scatter_reduce(-1, labels.expand_as(size), size, "amax")
    top = torch.where(size == largest.index_select(-1, labels), values, 0.0)
    parts = torch.stack([top, values - top])
    return (sum_by_label(parts, labels, count).index_select(-1, labels) - parts).sum(0)


def others_on_axis(values: Tensor, axis: int) -> Tensor:
    """For each entry, the sum over the others along `axis`, which is -1 or -2."""
    size = values.shape[axis]
    if size <= _MOST_MEMBERS_BY_PRODUCT:
        others = 1 - torch.eye(size, dtype=values.dtype, device=values.device)
        return values @ others if axis == -1 else others @ values
    values = values.movedim(axis, -1)
    before = pad(values[..., :-1].cumsum(-1), (1, 0))
    after = pad(values[..., 1:].flip(-1).cumsum(-1), (1, 0)).flip(-1)
    return (before + after).movedim(-1, axis)
