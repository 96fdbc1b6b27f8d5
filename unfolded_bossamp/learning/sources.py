"""Where examples come from: arrays, tables, files, datasets, loaders or a function that draws them."""

import math
import os
from collections.abc import Callable, Sequence, Sized
from functools import lru_cache
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from .._checks import stream
from .._tensors import as_tensor
from ..files.inputs import read_vectors
from ..files.reading import TextOptions
from .examples import Examples, Form
from .streams import Streamed


class Source(Protocol):
    def batch(self, position: int, count: int, generator: torch.Generator) -> Examples:
        """`count` examples, from this `position` of an endless and repeatable stream."""
        ...

    def hold_out(self, share: float, most: int) -> Examples:
        """Remove this share of the examples from the stream, and return them."""
        ...

    def sample(self, most: int) -> Examples:
        """Up to `most` examples of the stream, none of them twice."""
        ...


def source_of(given: Sequence[Any], form: Form, seed: int) -> Source:
    """`given` holds what the user passed for each of the form's roles, or one thing that yields them together."""
    given = [data for data in given if data is not None]
    if not any(callable(data) or isinstance(data, DataLoader | IterableDataset) for data in given):
        return Stored(given, form, seed)
    if len(given) > 1:
        raise ValueError("A function, loader or iterable dataset must give the pairs (signal, measurement) itself.")
    return Drawn(given[0], form, seed) if callable(given[0]) else Streamed(given[0], form, seed)


@lru_cache(maxsize=2)
def _order(count: int, seed: int, epoch: int) -> np.ndarray:
    return np.random.default_rng([seed, epoch]).permutation(count)


class Stored:
    """Examples that are read by index, a batch at a time, so that a memory map is never loaded whole."""

    def __init__(self, given: Sequence[Any], form: Form, seed: int) -> None:
        self.arrays = [_indexable(data, role, form) for data, role in zip(given, form.roles, strict=False)]
        if len(set(counts := [len(array) for array in self.arrays])) > 1:
            raise ValueError(f"There are {counts[0]} signals but {counts[1]} measurements. Pair them up.")
        if not counts[0]:
            raise ValueError(f"There are no {form.roles[0]}.")
        self.form, self.seed, self.rows = form, seed, np.arange(counts[0])

    def batch(self, position: int, count: int, generator: torch.Generator) -> Examples:
        epochs, places = np.divmod(np.arange(position, position + count), len(self.rows))
        chosen = [_order(len(self.rows), self.seed, epoch)[places[epochs == epoch]] for epoch in np.unique(epochs)]
        return self._read(self.rows[np.concatenate(chosen)])

    def hold_out(self, share: float, most: int) -> Examples:
        count = min(most, math.ceil(share * len(self.rows)))
        if count == len(self.rows):
            raise ValueError(f"Too few {self.form.roles[0]}: training and validation need at least one each.")
        shuffled = np.random.default_rng(self.seed).permutation(self.rows)
        self.rows = np.sort(shuffled[count:])
        return self._read(np.sort(shuffled[:count]))

    def sample(self, most: int) -> Examples:
        count = len(self.rows)
        return self._read(self.rows[np.linspace(0, count - 1, min(count, most)).round().astype(int)])

    def _read(self, rows: np.ndarray) -> Examples:
        wanted = len(self.form.roles) // len(self.arrays)
        return self.form.examples([part for data in self.arrays for part in _rows_of(data, rows, wanted)], rows)


class Drawn:
    """Examples from a function `draw(count, generator)`, new ones at each step."""

    def __init__(self, draw: Callable[[int, torch.Generator], Any], form: Form, seed: int) -> None:
        self.draw, self.form, self.seed = draw, form, seed

    def batch(self, position: int, count: int, generator: torch.Generator) -> Examples:
        drawn = self.draw(count, generator)
        return self.form.examples(drawn if isinstance(drawn, tuple) else (drawn,))

    def hold_out(self, share: float, most: int) -> Examples:
        return self.batch(0, most, stream(self.seed, 2, 0))

    def sample(self, most: int) -> Examples:
        return self.batch(0, most, stream(self.seed, 2, 1))


def _indexable(data: Any, name: str, form: Form) -> Any:
    length = form.length(name)
    if isinstance(data, str | os.PathLike):
        gaps = form.gaps and name == "measurements"
        data, _ = read_vectors(os.fspath(data), length, TextOptions(), name=name, images=True, missing=gaps)
    elif hasattr(data, "to_numpy"):
        data = _numbers_of(data, name)
    elif isinstance(data, list) and not (data and isinstance(data[0], tuple | Tensor)):
        data = as_tensor(data, name)
    if not (isinstance(data, Sized) and hasattr(data, "__getitem__")):
        raise TypeError(
            f"{name} must be an array, a table, a file, a dataset, a loader or a function draw(count, generator), "
            f"not a {type(data).__name__}."
        )
    if not isinstance(data, Tensor | np.ndarray):
        return data
    if data.ndim <= form.axes:
        raise ValueError(f"{name} must have shape (count, {'B, ' * (form.axes - 1)}{length}), not {tuple(data.shape)}.")
    if form.axes == 1 and data.ndim > 2 and math.prod(data.shape[:-1]) == length != math.prod(data.shape[1:]):
        return data.movedim(-1, 0) if isinstance(data, Tensor) else np.moveaxis(data, -1, 0)  # MATLAB's H x W x count.
    return data


def _numbers_of(table: Any, name: str) -> np.ndarray:
    """A table's rows. Indexing the table itself would give its columns."""
    array = table.to_numpy()
    if array.dtype.kind == "O":  # Columns of several types, or one that holds an array in each cell.
        array = np.array(array.tolist())
    if array.dtype.kind not in "biufc":
        raise TypeError(f"The table of {name} has cells that are no numbers. Drop its columns of labels, and its gaps.")
    return array


def _rows_of(data: Any, rows: np.ndarray, wanted: int) -> list[Any]:
    """The rows of an array, or the first `wanted` parts of a dataset's items, each stacked."""
    if isinstance(data, Tensor | np.ndarray):
        return [data[rows]]
    items = [item if isinstance(item, tuple) else (item,) for item in (data[int(row)] for row in rows)]
    return [torch.stack([as_tensor(item[i], "An item") for item in items]) for i in range(min(len(items[0]), wanted))]
