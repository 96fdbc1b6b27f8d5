"""Where training signals come from: arrays, files, datasets or a function that draws them."""

import os
from collections.abc import Callable, Sized
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset

from .._checks import check_finite
from .._tensors import as_tensor
from ..files.inputs import read_vectors
from ..files.reading import TextOptions


class Shapes(NamedTuple):
    """What the network takes: vectors of `n` and `m` entries, with `axes` axes to a problem."""

    m: int
    n: int
    axes: int


class Examples(NamedTuple):
    signals: Tensor
    measurements: Tensor | None


class Source(Protocol):
    def batch(self, position: int, count: int, generator: torch.Generator) -> Examples:
        """`count` examples, from this `position` of an endless and repeatable stream."""
        ...


@lru_cache(maxsize=2)
def _order(count: int, seed: int, epoch: int) -> np.ndarray:
    return np.random.default_rng([seed, epoch]).permutation(count)


class Stored:
    """Examples that are read by index, a batch at a time, so that a memory map is never loaded whole."""

    def __init__(self, signals: Any, measurements: Any, shapes: Shapes, paired: bool, seed: int) -> None:
        self.signals = _indexable(signals, "signals", shapes.n, shapes.axes)
        self.measurements = None
        if measurements is not None:
            self.measurements = _indexable(measurements, "measurements", shapes.m, shapes.axes)
            if len(self.measurements) != len(self.signals):
                raise ValueError(
                    f"There are {len(self.signals)} signals but {len(self.measurements)} measurements. Pair them up."
                )
        self.shapes, self.paired, self.seed = shapes, paired, seed
        self.rows = np.arange(len(self.signals))

    def batch(self, position: int, count: int, generator: torch.Generator) -> Examples:
        epochs, places = np.divmod(np.arange(position, position + count), len(self.rows))
        chosen = [_order(len(self.rows), self.seed, epoch)[places[epochs == epoch]] for epoch in np.unique(epochs)]
        return self.read(self.rows[np.concatenate(chosen)])

    def hold_out(self, count: int) -> Examples:
        """Remove `count` random examples from the stream, and return them."""
        shuffled = np.random.default_rng(self.seed).permutation(self.rows)
        self.rows = np.sort(shuffled[count:])
        return self.read(np.sort(shuffled[:count]))

    def read(self, rows: np.ndarray) -> Examples:
        signals, second = _rows_of(self.signals, rows, self.paired)
        measurements = second if self.measurements is None else _rows_of(self.measurements, rows, False)[0]
        return checked(signals, measurements, self.shapes, self.paired, rows)


class Drawn:
    """Examples from a function `draw(count, generator)`, new ones at each step."""

    def __init__(self, draw: Callable[[int, torch.Generator], Any], shapes: Shapes, paired: bool) -> None:
        self.draw, self.shapes, self.paired = draw, shapes, paired

    def batch(self, position: int, count: int, generator: torch.Generator) -> Examples:
        drawn = self.draw(count, generator)
        signals, measurements = drawn if isinstance(drawn, tuple) else (drawn, None)
        return checked(signals, measurements, self.shapes, self.paired, np.arange(count))


def _indexable(data: Any, name: str, length: int, axes: int) -> Any:
    if isinstance(data, str | os.PathLike):
        data, _ = read_vectors(os.fspath(data), length, TextOptions(), name=name, images=True)
    if isinstance(data, DataLoader):
        raise TypeError("fit makes its own batches. Pass loader.dataset instead of the loader.")
    if isinstance(data, IterableDataset) or not isinstance(data, Sized):
        raise TypeError(
            f"{name} must be an array, a file, a dataset with a length, or a function draw(count, generator), "
            f"not a {type(data).__name__}."
        )
    data = data if isinstance(data, Tensor | np.ndarray | Dataset) or not isinstance(data, list) else _listed(data)
    if isinstance(data, Tensor | np.ndarray) and data.ndim <= axes:
        blocks = "B, " * (axes - 1)
        raise ValueError(f"{name} must have shape (count, {blocks}{length}), not {tuple(data.shape)}.")
    return data


def _listed(items: list[Any]) -> Any:
    return items if items and isinstance(items[0], tuple | Tensor) else as_tensor(items, "signals")


def _rows_of(data: Any, rows: np.ndarray, paired: bool) -> tuple[Any, Any]:
    """The rows of an array, or the stacked items of a dataset and, if `paired`, of their second parts."""
    if isinstance(data, Tensor | np.ndarray):
        return data[rows], None
    items = [item if isinstance(item, tuple) else (item,) for item in (data[int(row)] for row in rows)]
    parts = [
        torch.stack([as_tensor(item[i], "An item") for item in items]) for i in range(min(len(items[0]), 1 + paired))
    ]
    return parts[0], parts[1] if len(parts) > 1 else None


def checked(signals: Any, measurements: Any, shapes: Shapes, paired: bool, rows: np.ndarray) -> Examples:
    if paired and measurements is None:
        raise ValueError("Pass snr_db to simulate the measurements, or measurements if they were recorded.")
    return Examples(
        _as_problems(signals, "signals", shapes.n, shapes.axes, rows),
        _as_problems(measurements, "measurements", shapes.m, shapes.axes, rows) if paired else None,
    )


def _as_problems(values: Any, name: str, length: int, axes: int, rows: np.ndarray) -> Tensor:
    values = as_tensor(values, name).detach().cpu()
    flat = values.flatten(axes) if values.ndim > axes + 1 else values  # Images, row by row.
    if flat.ndim != axes + 1 or flat.shape[-1] != length:
        expected = f"(B, {length})" if axes == 2 else f"({length},)"
        raise ValueError(
            f"Each of the {name} has shape {tuple(values.shape[1:])}, but the network takes {expected}. "
            "If they are the columns, transpose them."
        )
    if not (finite := flat.isfinite().flatten(1).all(1)).all():
        first = int((~finite).nonzero()[0])
        check_finite(flat[first], f"Row {rows[first]} of the {name}")
    return flat
