"""Sums over the other members of a group.

"The group's sum minus my own" loses the others to rounding when one member is huge, so no sum here subtracts
a member that is larger than what remains.
"""

import math
from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._tensors import is_plain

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


def others_in_runs(values: Tensor, size: int) -> Tensor:
    """For each entry of (..., N), the sum over the others in its run of `size` consecutive entries."""
    if size > _MOST_MEMBERS_BY_PRODUCT:
        return others_on_axis(values.unflatten(-1, (-1, size)), -1).flatten(-2)
    # A product with a very narrow matrix is slow, so several runs go side by side.
    width = math.lcm(size, 4 if 16 % size else 16)
    width = size if width > _MOST_MEMBERS_BY_PRODUCT or values.shape[-1] % width else width
    return (values.reshape(-1, width) @ _others_matrix(width, size, values)).view_as(values)


def _others_matrix(width: int, size: int, like: Tensor) -> Tensor:
    """Ones between different members of the same run."""
    key = (width, size, like.dtype, like.device)
    if not is_plain(like) or type(like) is not Tensor:
        return _make_others_matrix(*key)
    return _kept_others_matrix(*key)


def _make_others_matrix(width: int, size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    index = torch.arange(width, device=device)
    return ((index[:, None] // size == index // size) & (index[:, None] != index)).to(dtype)


_kept_others_matrix = cache(torch.inference_mode(False)(_make_others_matrix))


def others_on_axis(values: Tensor, axis: int) -> Tensor:
    """For each entry, the sum over the others along `axis`, which is -1 or -2."""
    size = values.shape[axis]
    if size <= _MOST_MEMBERS_BY_PRODUCT:
        others = _others_matrix(size, size, values)
        return values @ others if axis == -1 else others @ values
    values = values.movedim(axis, -1)
    before = pad(values[..., :-1].cumsum(-1), (1, 0))
    after = pad(values[..., 1:].flip(-1).cumsum(-1), (1, 0)).flip(-1)
    return (before + after).movedim(-1, axis)
