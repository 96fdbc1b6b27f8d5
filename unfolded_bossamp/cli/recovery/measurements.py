"""What the reader of each kind of measurement starts from, and what it returns."""

import math
from dataclasses import dataclass

import numpy as np

from ...files.reading import TextOptions, read_array
from ...files.sound import SoundFormat
from ...files.text.cells import Table
from ...files.variables import Fits, Shape, dense
from ...operators import Operator


@dataclass(frozen=True)
class Sources:
    first: str  # The matrix or the mask.
    y: str
    text: TextOptions
    missing: bool  # The instrument takes gaps, so y may have them.
    shares_file: bool = False  # One file has to hold both.

    def read_y(self, fits: Fits, role: str, missing: bool) -> np.ndarray:
        y = read_array(self.y, options=self.text, fits=fits, role=role, missing=missing, shares_file=self.shares_file)
        return dense(y)


@dataclass(frozen=True)
class Series:
    """What it takes to give a series back as it came."""

    stored: np.ndarray  # (length,) or (channels, length)
    is_kept: np.ndarray  # Where the output holds the stored value.
    solved: np.ndarray | slice  # The index of the channels that are solved for.
    places: np.ndarray  # Each sample's index on the even grid that is solved for.
    in_columns: bool  # Whether time ran down the rows of the file.
    form: Table | SoundFormat | None


@dataclass(frozen=True)
class Measurements:
    operator: Operator
    y: np.ndarray  # (..., M)
    as_columns: bool = False  # Whether the file held the vectors on its first axis.
    grid: Shape | None = None  # The signal's shape, if the files settle it.
    is_scan: bool = False  # Its units are arbitrary, so a picture of it needs scaling.
    series: Series | None = None

    @property
    def stays_whole(self) -> bool:
        """Whether it is a series in which nothing is to be replaced."""
        return self.series is not None and bool(self.series.is_kept.all())

    @property
    def length(self) -> int:
        """The entries of a signal as it is written. More are solved for if times skip, or borders are open."""
        if self.series is not None:
            return len(self.series.places)
        return self.operator.shape[1] if self.grid is None else math.prod(self.grid)

    @property
    def batch_shape(self) -> Shape:
        """The leading axes of the results."""
        if self.series is not None:
            return self.series.stored.shape[:-1]
        matrices = tuple(self.operator.batch_shape)
        try:
            return np.broadcast_shapes(self.y.shape[:-1], matrices)
        except ValueError:
            raise ValueError(f"y has shape {self.y.shape}, but there are {matrices} matrices. Pair them up.") from None
