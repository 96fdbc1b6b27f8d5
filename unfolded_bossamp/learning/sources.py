"""Where examples come from: arrays, tables, files, datasets, loaders or a function that draws them."""

import math
import os
from collections.abc import Callable, Mapping, Sequence, Sized
from functools import lru_cache
from numbers import Number
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, StackDataset

from ..files.inputs import read_vectors
from ..files.reading import TextOptions
from ..utilities.checks import stream
from ..utilities.tensors import as_tensor
from .examples import Example, Reader
from .items import is_list_of_items, items_of
from .streams import Streamed

_DRAWN = 2  # The key of the random streams of a function's validation set and sample.


class Source(Protocol):
    def batch(self, position: int, count: int, generator: torch.Generator) -> list[Example]:
        """`count` examples, from this `position` of an endless and repeatable stream."""
        ...

    def hold_out(self, share: float, most: int) -> list[Example]:
        """Remove this share of the examples from the stream, and return them."""
        ...

    def sample(self, most: int) -> list[Example]:
        """Up to `most` examples of the stream, none of them twice."""
        ...


def source_of(given: Sequence[Any], reader: Reader, seed: int, each: Mapping[str, Any] | None = None) -> Source:
    """The source of a user's data.

    Args:
        given: A column for each part of the items, such as the signals and the measurements, or one thing that
            yields whole items. Any None is passed over.
        reader: It checks the items.
        seed: Decides the order of the examples.
        each: An "operator" or a "noise_variance" with one entry for each example.
    """
    given = [data for data in given if data is not None]
    if not any(callable(data) or isinstance(data, DataLoader | IterableDataset) for data in given):
        return Stored(given, each or {}, reader, seed)
    if len(given) > 1:
        raise ValueError("A function, loader or iterable dataset must give the pairs (signal, measurement) itself.")
    if each:
        raise ValueError(f"A function, loader or iterable dataset must give each example's {min(each)} itself.")
    if callable(given[0]):
        return Drawn(given[0], reader, seed)
    return Streamed(given[0], reader, seed)


class Stored:
    """Examples that are read by index, a batch at a time, so that a memory map is never loaded whole."""

    def __init__(self, given: Sequence[Any], each: Mapping[str, Any], reader: Reader, seed: int) -> None:
        roles = reader.roles
        self.columns = [_indexable(data, role, reader) for data, role in zip(given, roles, strict=False)]
        self.columns += given[len(roles) :]
        self.each = each
        self.reader = reader
        self.seed = seed

        count = len(self.columns[0])
        others = [*zip([*roles[1:], "further parts"], self.columns[1:], strict=False)]
        others += [(f"entries in {key}", column) for key, column in each.items()]
        for name, column in others:
            if len(column) != count:
                raise ValueError(f"There are {count} {roles[0]} but {len(column)} {name}. Pair them up.")
        if not count:
            raise ValueError(f"There are no {roles[0]}.")
        self.rows = np.arange(count)

    def batch(self, position: int, count: int, generator: torch.Generator) -> list[Example]:
        size = len(self.rows)
        rows = []
        for step in range(position, position + count):
            epoch, place = divmod(step, size)
            rows.append(self.rows[_order(size, self.seed, epoch)[place]])
        return self._read(rows)

    def hold_out(self, share: float, most: int) -> list[Example]:
        count = min(most, math.ceil(share * len(self.rows)))
        if count == len(self.rows):
            raise ValueError(f"Too few {self.reader.roles[0]}: training and validation need at least one each.")
        shuffled = np.random.default_rng(self.seed).permutation(self.rows)
        self.rows = np.sort(shuffled[count:])
        return self._read(np.sort(shuffled[:count]))

    def sample(self, most: int) -> list[Example]:
        size = len(self.rows)
        evenly_spaced = np.linspace(0, size - 1, min(size, most)).round().astype(int)
        return self._read(self.rows[evenly_spaced])

    def _read(self, rows: Any) -> list[Example]:
        numbers = [int(row) for row in rows]
        return self.reader.read([self._item(number) for number in numbers], numbers)

    def _item(self, number: int) -> dict[str, Any]:
        entries = [column[number] for column in self.columns]
        if len(entries) == 1:
            item = entries[0]
        else:  # Each column gives one part, so its own labels are dropped.
            item = tuple(entry[0] if isinstance(entry, tuple) else entry for entry in entries)
        if isinstance(item, list):  # A vector, written out.
            item = (item,)
        own = {key: column[number] for key, column in self.each.items()}
        return self.reader.named(item) | own


class Drawn:
    """Examples from a function `draw(count, generator)`, new ones at each step."""

    def __init__(self, draw: Callable[[int, torch.Generator], Any], reader: Reader, seed: int) -> None:
        self.draw = draw
        self.reader = reader
        self.seed = seed

    def batch(self, position: int, count: int, generator: torch.Generator) -> list[Example]:
        drawn = self.draw(count, generator)
        if isinstance(drawn, list) and not is_list_of_items(drawn):  # A list of vectors is one column.
            drawn = (drawn,)
        return self.reader.read(items_of(drawn))

    def hold_out(self, share: float, most: int) -> list[Example]:
        return self.batch(0, most, stream(self.seed, _DRAWN, 0))

    def sample(self, most: int) -> list[Example]:
        return self.batch(0, most, stream(self.seed, _DRAWN, 1))


@lru_cache(maxsize=2)
def _order(count: int, seed: int, epoch: int) -> np.ndarray:
    return np.random.default_rng([seed, epoch]).permutation(count)


def _indexable(data: Any, role: str, reader: Reader) -> Any:
    """Something whose index picks an example."""
    length = reader.length(role)
    if isinstance(data, str | os.PathLike):
        gaps = reader.allows_gaps and role == "measurements"
        data, _ = read_vectors(os.fspath(data), length, TextOptions(), name=role, images=True, missing=gaps)
    elif hasattr(data, "to_numpy"):
        data = _numbers_of(data, role)
    elif isinstance(data, dict) and data.keys() & {"x", "y"}:
        data = StackDataset(**data)
    elif isinstance(data, list) and data and isinstance(data[0], list | Number):
        data = as_tensor(data, role)

    if isinstance(data, Tensor | np.ndarray):
        return _with_count_first(data, role, length, reader.axes)
    if not (isinstance(data, Sized) and hasattr(data, "__getitem__")):
        raise TypeError(
            f"{role} must be an array, a table, a file, a dataset, a loader or a function draw(count, generator), "
            f"not a {type(data).__name__}."
        )
    return data


def _with_count_first(array: Tensor | np.ndarray, role: str, length: int | None, axes: int) -> Tensor | np.ndarray:
    """MATLAB stacks pictures as H x W x count."""
    shape = tuple(array.shape)
    if len(shape) <= axes:
        blocks = "B, " if axes == 2 else ""
        raise ValueError(f"{role} must have shape (count, {blocks}{length or 'length'}), not {shape}.")
    if axes == 2 or len(shape) == 2:
        return array
    if math.prod(shape[1:]) == length or math.prod(shape[:-1]) != length:
        return array
    if isinstance(array, Tensor):
        return array.movedim(-1, 0)
    return np.moveaxis(array, -1, 0)


def _numbers_of(table: Any, role: str) -> np.ndarray:
    """A table's rows. Indexing the table itself would give its columns."""
    array = table.to_numpy()
    if array.dtype.kind == "O":  # Columns of several types, or one that holds an array in each cell.
        array = np.array(array.tolist())
    if array.dtype.kind not in "biufc":
        raise TypeError(f"The table of {role} has cells that are no numbers. Drop its columns of labels, and its gaps.")
    return array
