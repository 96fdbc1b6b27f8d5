"""An entry's neighbors as features: near ones singly, far ones as means over boxes, and never the entry itself."""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..utilities.tensors import abs2

# For each number of axes, how many boxes of width 1, 3, 9, ... an entry sees to either side. Each width is a ring.
_REACHES = {1: (14, 2, 2), 2: (2, 1), 3: (1, 1)}
_PICTURE_REACHES = (3, 2, 1)
_LEADING_BLOCKS = 2  # Every block also sees the near neighbors in these.
_OUTSIDE = -(2**29)


class Sample(NamedTuple):
    """Some entries. Only `u` depends on an entry's own value."""

    features: Tensor  # (entries, features), without a unit.
    center: Tensor  # The mean of the nearest neighbors.
    scale: Tensor  # How far the near ones lie from that.
    u: Tensor
    noise: Tensor

    def part(self, entries: slice) -> "Sample":
        return Sample(*(values[entries] for values in self))


class Layout(NamedTuple):
    """Which features there are."""

    axes: int
    channels: int
    is_complex: bool
    absolute: bool  # Whether an entry's height, size and position are among them. For pictures they are not.

    @property
    def reaches(self) -> tuple[int, ...]:
        return _REACHES[self.axes] if self.absolute else _PICTURE_REACHES

    @property
    def offsets(self) -> list[tuple[int, ...]]:
        """Each neighbor's ring, and its offset in boxes of that ring. The nearest come first."""
        offsets = []
        for ring, reach in enumerate(self.reaches):
            square = itertools.product(range(-reach, reach + 1), repeat=self.axes)
            by_distance = sorted(square, key=lambda offset: max(map(abs, offset)))
            offsets += [(ring, *offset) for offset in by_distance[1:]]
        return offsets

    @property
    def parts(self) -> int:
        """The real numbers in an entry."""
        return 2 if self.is_complex else 1

    @property
    def nearest(self) -> int:
        return 3**self.axes - 1

    @property
    def near(self) -> int:
        return (2 * self.reaches[0] + 1) ** self.axes - 1

    @property
    def features(self) -> int:
        count = len(self.offsets) * self.parts + 1
        if self.absolute:
            count += self.parts + 1 + self.axes
        if self.channels > 1:
            count += self.channels + 1 + min(_LEADING_BLOCKS, self.channels) * self.near * self.parts
        return count


class Neighbors:
    """A batch `u` (..., N) on a `grid`, ready to give any entry's features. Entries are numbered row by row."""

    def __init__(self, u: Tensor, noise: Tensor, grid: tuple[int, ...], layout: Layout) -> None:
        self.grid = grid
        self.layout = layout
        self.n = math.prod(grid)
        self.u = u.reshape(-1)
        self.noise = noise.expand(u.shape).reshape(-1)
        self.rings = len(layout.reaches)
        self.boxes = _box_means(u.reshape(-1, *grid), self.rings).reshape(-1)
        self.tables = _index_tables(grid, layout.offsets, u.device)
        if layout.channels > 1:
            strength = (abs2(u) / noise).clamp(max=1e4).log1p()
            others = 1 - torch.eye(layout.channels, dtype=strength.dtype, device=u.device)
            self.strength_in_other_blocks = (others / (layout.channels - 1) @ strength).reshape(-1)

    def sample(self, entries: Tensor) -> Sample:
        if not torch.compiler.is_compiling() and len(self.boxes) < 2**31:
            entries = entries.int()  # Half the memory to pass through.
        vector = entries // self.n
        position = entries % self.n
        coordinates = [position // math.prod(self.grid[axis + 1 :]) % side for axis, side in enumerate(self.grid)]
        indices = self._neighbor_indices(coordinates)

        around, center, scale, noise = self._normalized(vector, position, indices)
        features = [around, (noise / scale.square()).log() / 4]
        if self.layout.absolute:
            features += [_real(center / scale).asinh() / 2, scale.log() / 2]
            for coordinate, side in zip(coordinates, self.grid, strict=True):
                features.append((2 * coordinate[:, None] + 1 - side).to(scale.dtype) / side)
        if self.layout.channels > 1:
            features += self._block_features(entries, vector, position, indices)
        return Sample(torch.cat(features, 1), center[:, 0], scale[:, 0], _pick(self.u, entries), noise[:, 0])

    def _neighbor_indices(self, coordinates: list[Tensor]) -> Tensor:
        indices = self.tables[0].index_select(0, coordinates[0])
        for table, coordinate in zip(self.tables[1:], coordinates[1:], strict=True):
            indices = indices + table.index_select(0, coordinate)
        farthest = max(reach * 3**ring for ring, reach in enumerate(self.layout.reaches))
        if min(self.grid) >= 2 * farthest:
            return indices
        # Where both directions lead outside, one of the nearest neighbors is used.
        return torch.where(indices < 0, indices[:, : self.layout.nearest].amax(1, keepdim=True), indices)

    def _block_features(self, entries: Tensor, vector: Tensor, position: Tensor, indices: Tensor) -> list[Tensor]:
        channels = self.layout.channels
        channel = vector % channels
        which = (channel[:, None] == torch.arange(channels, device=entries.device)).to(self.noise.dtype)
        features = [which, _pick(self.strength_in_other_blocks, entries[:, None]) / 2]
        for leading in range(min(_LEADING_BLOCKS, channels)):
            around, *_ = self._normalized(vector - channel + leading, position, indices[:, : self.layout.near])
            features.append(around)
        return features

    def _normalized(self, vector: Tensor, position: Tensor, indices: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The neighbors less their center and over their scale; those two; and the entry's noise."""
        values = _pick(self.boxes, indices + (vector * (self.rings * self.n))[:, None])
        center = values[:, : self.layout.nearest].mean(1, keepdim=True)
        values = values - center
        noise = _pick(self.noise, (vector * self.n + position)[:, None])
        scale = (abs2(values[:, : self.layout.near]).mean(1, keepdim=True) + noise).sqrt()
        return _real(values * scale.reciprocal()), center, scale, noise


def _pick(values: Tensor, index: Tensor) -> Tensor:
    return values.index_select(0, index.flatten()).view_as(index)


def _real(values: Tensor) -> Tensor:
    return torch.cat([values.real, values.imag], 1) if values.is_complex() else values


def _box_means(u: Tensor, rings: int) -> Tensor:
    """From (vectors, *grid) to (vectors, rings, *grid): the means over boxes of width 1, 3, 9 and so on."""
    sums = u
    counts = torch.ones_like(u[:1].real)
    means = [u]
    for ring in range(rings - 1):
        for axis in range(1, u.ndim):
            sums = _sum_of_three(sums, axis, 3**ring)
            counts = _sum_of_three(counts, axis, 3**ring)
        means.append(sums / counts)
    return torch.stack(means, 1)


def _sum_of_three(values: Tensor, axis: int, step: int) -> Tensor:
    side = values.shape[axis]
    padded = pad(values, [0, 0] * (values.ndim - 1 - axis) + [step, step])
    return padded.narrow(axis, 0, side) + values + padded.narrow(axis, 2 * step, side)


def _index_tables(grid: tuple[int, ...], offsets: list[tuple[int, ...]], device: torch.device) -> list[Tensor]:
    """For each axis, (side, neighbors): what an entry's coordinate adds to the index of each neighbor's box.

    At a border, the neighbor on the opposite side is used. Reflecting or repeating it would show an entry to itself.
    """
    neighbors = torch.tensor(offsets, device=device)
    rings = neighbors[:, :1]
    tables = []
    for axis, side in enumerate(grid):
        own = torch.arange(side, device=device)
        step = neighbors[:, axis + 1, None] * 3**rings
        target = torch.where((own + step < 0) | (own + step >= side), own - step, own + step)
        tables.append(torch.where((target < 0) | (target >= side), _OUTSIDE, target * math.prod(grid[axis + 1 :])))
    tables[0] = tables[0] + rings * math.prod(grid)
    return [table.T.int().contiguous() for table in tables]
