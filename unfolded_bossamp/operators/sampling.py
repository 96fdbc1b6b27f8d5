"""Picking some entries of a vector, and putting them back among zeros."""

from typing import Any

import torch
from torch import Tensor


def take_entries(values: Tensor, index: Tensor) -> Tensor:
    """`values[..., index]`. The leading axes of `index`, if it has any, broadcast against those of `values`."""
    if index.ndim == 1:
        return values.index_select(-1, index)
    batch = _common_batch(values, index)
    return values.expand(*batch, -1).gather(-1, index.expand(*batch, -1))


def put_entries(values: Tensor, index: Tensor, length: int) -> Tensor:
    """The adjoint of `take_entries`: vectors of this `length`, with `values` at the distinct places `index`."""
    if index.ndim == 1:
        return values.new_zeros(*values.shape[:-1], length).index_copy(-1, index, values)
    batch = _common_batch(values, index)
    return values.new_zeros(*batch, length).scatter(-1, index.expand(*batch, -1), values.expand(*batch, -1))


def checked_rows(rows: Any, n: int, m: int | None = None) -> Tensor:
    """A copy of `m` distinct indices below `n`."""
    rows = rows.clone() if isinstance(rows, Tensor) else torch.tensor(list(rows))
    are_whole = not (rows.is_floating_point() or rows.dtype == torch.bool)
    if rows.ndim != 1 or not len(rows) or not are_whole or m not in (None, len(rows)):
        raise ValueError("rows must be a list of m whole numbers, and at least one.")
    if rows.min() < 0 or rows.max() >= n or len(rows.unique()) < len(rows):
        raise ValueError(f"rows must be distinct indices from 0 to {n - 1}.")
    return rows.long()


def _common_batch(values: Tensor, index: Tensor) -> torch.Size:
    try:
        return torch.broadcast_shapes(values.shape[:-1], index.shape[:-1])
    except RuntimeError:
        raise ValueError(
            f"The masks have leading axes {tuple(index.shape[:-1])}, which do not broadcast against the leading "
            f"axes {tuple(values.shape[:-1])} of the data. Give one picture for each mask."
        ) from None
