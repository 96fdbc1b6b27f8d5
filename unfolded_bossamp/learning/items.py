"""The layouts of users' data: a batch is cut into items, and each part of an item gets its name."""

import math
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from torch import Tensor

from ..operators import Operator
from ..utilities.tensors import as_tensor

# What deepinv's physics, SciPy's and PyLops' operators, and SciPy's sparse matrices are known by.
_OPERATOR_METHODS = ("A_adjoint", "matvec", "tocoo")


def is_list_of_items(batch: Any) -> bool:
    """Whether the batch was left uncollated, as by `collate_fn=list`."""
    if not isinstance(batch, list) or not batch:
        return False
    return isinstance(batch[0], tuple | Mapping)


def items_of(batch: Any) -> list[Any]:
    """One tuple or dict for each example of a batch, which is an array, or a tuple or dict of columns."""
    if is_list_of_items(batch):
        return batch
    if isinstance(batch, Mapping):
        return _dict_items(batch)
    first, *others = parts_of(batch)
    if not isinstance(first, list | tuple):
        first = as_tensor(first, "A batch")
    columns = [_entries(column, len(first)) for column in (first, *others)]
    return list(zip(*columns, strict=True))


def parts_of(item: Any) -> Sequence[Any]:
    if isinstance(item, tuple | list):
        return item
    return (item,)


def named_parts(item: Any, keys: Sequence[str], axes: int) -> dict[str, Any]:
    """An item as a dict. A tuple starts with the parts that `keys` name, and an operator may follow.

    Labels are left out. Any other part is named by its position, as "part 2".
    """
    if isinstance(item, Mapping):
        return {key: part for key, part in item.items() if part is not None}
    parts = parts_of(item)
    named = dict(zip(keys, parts, strict=False))
    for position in range(len(keys), len(parts)):
        part = parts[position]
        if "operator" not in named and is_operator(part, parts[0], keys[0], axes):
            named["operator"] = part
        elif not is_label(part):
            named[f"part {position + 1}"] = part
    return {key: part for key, part in named.items() if part is not None}


def is_operator(part: Any, first: Any, first_key: str, axes: int) -> bool:
    """Whether `part` is an operator, or a matrix that fits the item's `first` part."""
    if isinstance(part, Operator) or any(hasattr(part, name) for name in _OPERATOR_METHODS):
        return True
    shape = tuple(getattr(part, "shape", ()))
    first_shape = tuple(np.shape(first))
    if len(shape) < 2 or shape == first_shape:
        return False
    length = math.prod(first_shape[axes - 1 :])
    if first_key == "x":
        return shape[-1] == length
    return shape[-2] == length


def is_label(part: Any) -> bool:
    """Whether it is a name or one whole number, as in a dataset of classified images."""
    if isinstance(part, Tensor):
        return part.numel() == 1 and not (part.is_floating_point() or part.is_complex())
    return isinstance(part, str | Integral)


def _dict_items(batch: Mapping[str, Any]) -> list[dict[str, Any]]:
    vectors = batch.get("x")
    if vectors is None:
        vectors = batch.get("y")
    if vectors is None:
        raise ValueError(f'A dict holds the signals as "x" and the measurements as "y", but this has {list(batch)}.')
    count = len(vectors)
    columns = {key: _entries(column, count) for key, column in batch.items()}
    if getattr(batch.get("operator"), "ndim", None) == 2:  # One matrix, which may have `count` rows by chance.
        columns["operator"] = [batch["operator"]] * count
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _entries(column: Any, count: int) -> Sequence[Any]:
    """Each example's share of a column. What does not have one entry for each belongs to all."""
    if isinstance(column, Tensor | np.ndarray) and column.shape[:1] == (count,):
        if isinstance(column, Tensor):
            return column.detach().cpu().unbind()
        return list(column)
    if isinstance(column, list | tuple) and len(column) == count:
        return column
    return [column] * count
