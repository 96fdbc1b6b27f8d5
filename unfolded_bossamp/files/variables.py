"""What a caller asks of a file, and what every format answers with: named arrays that are not loaded yet."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .text.options import TextOptions

Shape = tuple[int, ...]
Fits = Callable[[Shape], bool]

_MATRIX_ROLES = ("A", "basis", "mask", "noise covariance", "kernel")


@dataclass(frozen=True)
class Request:
    """What a caller wants from a file. `read_array` describes the fields that it takes."""

    role: str
    options: TextOptions
    fits: Fits
    name: str | None = None  # What follows the colon in the source.
    memory_map: bool = False
    missing: bool = False
    shares_file: bool = False
    labels: bool = False  # Strings will do too.
    label_count: int | None = None

    @property
    def for_matrix(self) -> bool:
        """A matrix's column that rises evenly may be a regressor, where a signal's would be its time axis."""
        return self.role in _MATRIX_ROLES


@dataclass(frozen=True)
class Variable:
    shape: Shape
    load: Callable[[], Any]
    numeric: bool = True  # Otherwise it holds strings, which only labels may be.
    depth: int = 0  # How deep in cells it lies. The shallowest that fits is taken.
    origin: str | None = None  # Where it is in the file, if that is not just a variable of this name.
    all_data: bool = False  # It is known to have no column of times left.


Variables = dict[str, Variable]


def loaded(array: Any, **details: Any) -> Variable:
    return Variable(array.shape, lambda: array, **details)


def dense(array: Any) -> np.ndarray:
    return array if isinstance(array, np.ndarray) else array.toarray()
