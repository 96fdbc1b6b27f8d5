"""Sums over the other members of a group.

"The group's sum minus my own" loses the others to rounding when one member is huge, so no sum here subtracts
a member that is larger than what remains.
"""

import math
from functools import cache, lru_cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..utilities.tensors import is_plain

_MOST_MEMBERS_BY_PRODUCT = 32  # Up to this size, a product with a matrix of ones is the fastest way to sum.

# Even a tiny product wakes all threads, which takes long while those of NumPy's last product are still spinning.
_MOST_GATHERED = 2**13


def sum_by_label(values: Tensor, labels: Tensor, count: int) -> Tensor:
    """From (..., N) to (..., count)."""
    return values.new_zeros(*values.shape[:-1], count).scatter_add(-1, labels.expand_as(values), values)


def others_by_label(values: Tensor, labels: Tensor, count: int) -> Tensor:
    """For each entry of (..., N), the sum over the others with its label."""
    size = values.detach().abs()
    largest = size.new_zeros(*size.shape[:-1], count).scatter_reduce(-1, labels.expand_as(size), size, "amax")
    # The largest member of each group and the rest are summed apart, so neither is subtracted from the other.
    top = torch.where(size == largest.index_select(-1, labels), values, 0.0)
    parts = torch.stack([top, values - top])
    totals = sum_by_label(parts, labels, count).index_select(-1, labels)
    return (totals - parts).sum(0)


def others_in_runs(values: Tensor, size: int) -> Tensor:
    """For each entry of (..., N), the sum over the others in its run of `size` consecutive entries."""
    if size > _MOST_MEMBERS_BY_PRODUCT:
        return others_on_axis(values.unflatten(-1, (-1, size)), -1).flatten(-2)
    if _can_keep(values) and values.is_cpu and 0 < values.numel() * (size - 1) <= _MOST_GATHERED:
        n = values.shape[-1]
        others = values.index_select(-1, _others_index(n, size))
        return others.unflatten(-1, (-1, n)).sum(-2)
    width = _product_width(size, values.shape[-1])
    return (values.reshape(-1, width) @ _others_matrix(width, size, values)).view_as(values)


def _product_width(size: int, n: int) -> int:
    """A product with a very narrow matrix is slow, so several runs go side by side, to fill vector registers."""
    width = 16 if 16 % size == 0 else math.lcm(size, 4)
    fits = width <= _MOST_MEMBERS_BY_PRODUCT and n % width == 0
    return width if fits else size


def _can_keep(like: Tensor) -> bool:
    """Whether a constant that is made for it may serve other calls. One for a subclass, as in a trace, may not."""
    return is_plain(like) and type(like) is Tensor


@lru_cache(maxsize=64)
@torch.inference_mode(False)
def _others_index(n: int, size: int) -> Tensor:
    """The next member of each entry's run, then the one after that, and so on."""
    index = torch.arange(n, device="cpu")
    steps = torch.arange(1, size, device="cpu")[:, None]
    run_start = index - index % size
    return (run_start + (index + steps) % size).flatten()


def _others_matrix(width: int, size: int, like: Tensor) -> Tensor:
    """Ones between different members of the same run."""
    key = (width, size, like.dtype, like.device)
    return _kept_others_matrix(*key) if _can_keep(like) else _make_others_matrix(*key)


def _make_others_matrix(width: int, size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    index = torch.arange(width, device=device)
    in_same_run = index[:, None] // size == index // size
    are_different = index[:, None] != index
    return (in_same_run & are_different).to(dtype)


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
