"""Where examples come from, and which are held out: arrays, tables, files, datasets, loaders or a function."""

import hashlib
import itertools
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence, Sized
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
from .examples import Example, Reader, is_list_of_items, items_of

MOST_VALIDATION = 512
VALIDATION_SHARE = 0.1


_DRAWN = 2  # The key of the random streams of a function's validation set and sample.

_PASSES = 3  # The key of the passes' random streams.


def split_examples(count: int, held_out: Sequence[tuple[float, int]], seed: int) -> list[np.ndarray]:
    """The sorted indices of each held-out set, and last those that are left for training.

    Args:
        count: How many examples there are.
        held_out: For each set in turn, its share of what the earlier ones left, and the most that it takes.
        seed: Decides which examples go where.
    """
    left = np.random.default_rng(seed).permutation(count)
    sets = []
    for share, most in held_out:
        taken, left = np.split(left, [min(most, math.ceil(share * len(left)))])
        sets.append(np.sort(taken))
    return [*sets, np.sort(left)]


class Source(Protocol):
    def batch(self, position: int, count: int, generator: torch.Generator) -> list[Example]:
        """`count` examples, from this `position` of an endless and repeatable stream."""
        ...

    def hold_out(self, share: float, most: int) -> list[Example]:
        """Remove this share of the examples from the stream, and return them."""
        ...

    def sample(self, most: int) -> list[Example]:
        """Up to `most` examples of the stream, none of them twice. Stored ones are evenly spaced."""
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
        held_out, self.rows = split_examples(len(self.rows), [(share, most)], self.seed)
        if not len(self.rows):
            raise ValueError(f"Too few {self.reader.roles[0]}: training and validation need at least one each.")
        return self._read(held_out)

    def sample(self, most: int) -> list[Example]:
        size = len(self.rows)
        evenly_spaced = np.linspace(0, size - 1, min(size, most)).round().astype(int)
        return self._read(self.rows[evenly_spaced])

    def _read(self, rows: Any) -> list[Example]:
        numbers = [int(row) for row in rows]
        if not self.each and _are_arrays_for(self.reader, self.columns):
            return self.reader.read_arrays([column[numbers] for column in self.columns], numbers)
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
        if _are_arrays_for(self.reader, [drawn]):
            return self.reader.read_arrays([drawn])
        if isinstance(drawn, list) and not is_list_of_items(drawn):  # A list of vectors is one column.
            drawn = (drawn,)
        return self.reader.read(items_of(drawn))

    def hold_out(self, share: float, most: int) -> list[Example]:
        return self.batch(0, most, stream(self.seed, _DRAWN, 0))

    def sample(self, most: int) -> list[Example]:
        return self.batch(0, most, stream(self.seed, _DRAWN, 1))


class Streamed:
    """Pass after pass over the data. Held-out examples are known by their values, so a shuffle cannot let them in."""

    def __init__(self, data: Any, reader: Reader, seed: int) -> None:
        self.data = data
        self.reader = reader
        self.seed = seed
        self.held_out: set[bytes] = set()
        self._examples: Iterator[Example] | None = None
        self._position = 0

    def batch(self, position: int, count: int, generator: torch.Generator) -> list[Example]:
        if self._examples is None or position < self._position:
            self._examples = self._endless()
            self._position = 0
        skipped = position - self._position
        self._position = position + count
        return list(itertools.islice(self._examples, skipped, skipped + count))

    def hold_out(self, share: float, most: int) -> list[Example]:
        """Their number is not known beforehand, so they are taken as they come."""
        chosen = []
        for index, example in enumerate(self._pass(0)):
            if index * share % 1 < share:  # True at even intervals, for this share of the indices.
                chosen.append(example)
            if len(chosen) == most:
                break
        self.held_out = {_fingerprint(example) for example in chosen}
        return chosen

    def sample(self, most: int) -> list[Example]:
        return list(itertools.islice(self._pass(0), most))

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_examples": None}

    def _endless(self) -> Iterator[Example]:
        for number in itertools.count(1):
            yield from self._pass(number)

    def _pass(self, number: int) -> Iterator[Example]:
        is_batched = isinstance(self.data, DataLoader) and self.data.batch_sampler is not None
        found_any = False
        for entry in _seeded_entries(self.data, stream(self.seed, _PASSES, number).get_state()):
            items = items_of(entry) if is_batched else [entry]
            for example in self.reader.read(items):
                if _fingerprint(example) not in self.held_out:
                    found_any = True
                    yield example
        if not found_any:
            raise ValueError(
                f"Too few {self.reader.roles[0]}: a pass over the {type(self.data).__name__} gave none to train on. "
                "It must start anew each time it is iterated, and hold more than validation takes."
            )


def _are_arrays_for(reader: Reader, columns: Sequence[Any]) -> bool:
    return len(columns) == len(reader.roles) and all(isinstance(column, Tensor | np.ndarray) for column in columns)


def _seeded_entries(data: Any, state: torch.Tensor) -> Iterator[Any]:
    """Shuffles and augmentations draw from torch's global stream, so it is swapped for one of the run's own."""
    entries = None
    while True:
        with torch.random.fork_rng(devices=[]):
            torch.set_rng_state(state)
            if entries is None:
                entries = iter(data)
            entry = next(entries, None)
            state = torch.get_rng_state()
        if entry is None:
            return
        yield entry


def _fingerprint(example: Example) -> bytes:
    content = example.known.contiguous().view(torch.uint8).numpy(force=True)
    return hashlib.blake2b(content.tobytes()).digest()


@lru_cache(maxsize=2)
def _order(count: int, seed: int, epoch: int) -> np.ndarray:
    return np.random.default_rng([seed, epoch]).permutation(count)


def _indexable(data: Any, role: str, reader: Reader) -> Any:
    """Something whose index picks an example."""
    length = reader.length(role)
    if isinstance(data, str | os.PathLike):
        gaps = reader.allows_gaps and role == "measurements"
        try:
            data, _ = read_vectors(os.fspath(data), length, TextOptions(), name=role, images=True, missing=gaps)
        except ValueError as error:
            if "--" not in str(error):
                raise
            raise ValueError(f"{error} Flags are for the commands. Here, read the file and pass the array.") from error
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
