"""What an entry sees of its neighbors: near ones singly, far ones as means over boxes, and never itself."""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._tensors import abs2

# For each number of axes, how many boxes of width 1, 3, 9, ... an entry sees to either side.
_REACHES = {1: (14, 2, 2), 2: (2, 1), 3: (1, 1)}
_PICTURE_REACHES = (3, 2, 1)
_LEADERS = 2
_OUTSIDE = -(2**29)


class Sight(NamedTuple):
    """Some entries. Only `u` depends on an entry's own value."""

    features: Tensor  # (entries, features), without a unit.
    center: Tensor  # The mean of the nearest neighbors.
    scale: Tensor  # How far the near ones lie from that.
    u: Tensor
    noise: Tensor

    def part(self, entries: slice) -> "Sight":
        return Sight(*(values[entries] for values in self))


class Layout(NamedTuple):
    """Which features there are."""

    axes: int
    channels: int
    is_complex: bool
    absolute: bool  # Whether an entry's height, size and place are among them. For the shipped pictures they are not.

    @property
    def reaches(self) -> tuple[int, ...]:
        return _REACHES[self.axes] if self.absolute else _PICTURE_REACHES

    @property
    def offsets(self) -> list[tuple[int, ...]]:
        """Each tap's ring, and its offset in boxes of that ring. The nearest come first."""
        rings = (
            (ring, *offset)
            for ring, reach in enumerate(self.reaches)
            for offset in itertools.product(range(-reach, reach + 1), repeat=self.axes)
            if any(offset)
        )
        return sorted(rings, key=lambda tap: (tap[0], max(map(abs, tap[1:]))))

    @property
    def near(self) -> int:
        return (2 * self.reaches[0] + 1) ** self.axes - 1

    @property
    def features(self) -> int:
        parts, blocks = 1 + self.is_complex, self.channels > 1
        of_blocks = self.channels + 1 + min(_LEADERS, self.channels) * self.near * parts
        return len(self.offsets) * parts + 1 + self.absolute * (parts + 1 + self.axes) + blocks * of_blocks


class View:
    """A batch `u` (..., N) on a `grid`, ready for any of its entries to look around. They are numbered row by row."""

    def __init__(self, u: Tensor, noise: Tensor, grid: tuple[int, ...], layout: Layout) -> None:
        self.grid, self.layout, self.n = grid, layout, math.prod(grid)
        self.u, self.noise = u.reshape(-1), noise.expand(u.shape).reshape(-1)
        self.rings = len(layout.reaches)
        self.boxes = _boxes(u.reshape(-1, *grid), self.rings).reshape(-1)
        self.tables = _tables(grid, layout.offsets, u.device)
        if layout.channels > 1:
            strength = (abs2(u) / noise).clamp(max=1e4).log1p()
            others = 1 - torch.eye(layout.channels, dtype=strength.dtype, device=u.device)
            self.elsewhere = (others / (layout.channels - 1) @ strength).reshape(-1)

    def sight(self, entries: Tensor) -> Sight:
        if not torch.compiler.is_compiling() and len(self.boxes) < 2**31:
            entries = entries.int()  # Half the memory to pass through.
        layout, vector, place = self.layout, entries // self.n, entries % self.n
        coordinates = [place // math.prod(self.grid[axis + 1 :]) % side for axis, side in enumerate(self.grid)]
        taps = self.tables[0].index_select(0, coordinates[0])
        for table, coordinate in zip(self.tables[1:], coordinates[1:], strict=True):
            taps = taps + table.index_select(0, coordinate)
        if min(self.grid) < 2 * max(reach * 3**ring for ring, reach in enumerate(layout.reaches)):
            # Where both ways lead outside, one of the nearest neighbors stands in.
            taps = torch.where(taps < 0, taps[:, : 3**layout.axes - 1].amax(1, keepdim=True), taps)
        around, center, scale, noise = self._around(vector, place, taps)
        features = [around, (noise / scale.square()).log() / 4]
        if layout.absolute:
            features += [_real(center / scale).asinh() / 2, scale.log() / 2]
            features += [
                (2 * at[:, None] + 1 - side).to(scale.dtype) / side
                for at, side in zip(coordinates, self.grid, strict=True)
            ]
        if layout.channels > 1:
            channel = vector % layout.channels
            features += [(channel[:, None] == torch.arange(layout.channels, device=entries.device)).to(scale.dtype)]
            features += [_pick(self.elsewhere, entries[:, None]) / 2]
            leaders = range(min(_LEADERS, layout.channels))
            features += [self._around(vector - channel + lead, place, taps[:, : layout.near])[0] for lead in leaders]
        return Sight(torch.cat(features, 1), center[:, 0], scale[:, 0], _pick(self.u, entries), noise[:, 0])

    def _around(self, vector: Tensor, place: Tensor, taps: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        values = _pick(self.boxes, taps + (vector * (self.rings * self.n))[:, None])
        center = values[:, : 3**self.layout.axes - 1].mean(1, keepdim=True)
        values, noise = values - center, _pick(self.noise, (vector * self.n + place)[:, None])
        scale = (abs2(values[:, : self.layout.near]).mean(1, keepdim=True) + noise).sqrt()
        return _real(values * scale.reciprocal()), center, scale, noise


def _pick(values: Tensor, index: Tensor) -> Tensor:
    return values.index_select(0, index.flatten()).view_as(index)


def _real(values: Tensor) -> Tensor:
    return torch.cat([values.real, values.imag], 1) if values.is_complex() else values


def _boxes(u: Tensor, rings: int) -> Tensor:
    """From (vectors, *grid) to (vectors, rings, *grid): the means over boxes of width 1, 3, 9 and so on."""
    sums, counts, means = u, torch.ones_like(u[:1].real), [u]
    for ring in range(rings - 1):
        for axis in range(1, u.ndim):
            sums, counts = (_three(values, axis, 3**ring) for values in (sums, counts))
        means.append(sums / counts)
    return torch.stack(means, 1)


def _three(values: Tensor, axis: int, step: int) -> Tensor:
    padded, side = pad(values, [0, 0] * (values.ndim - 1 - axis) + [step, step]), values.shape[axis]
    return padded.narrow(axis, 0, side) + values + padded.narrow(axis, 2 * step, side)


def _tables(grid: tuple[int, ...], offsets: list[tuple[int, ...]], device: torch.device) -> list[Tensor]:
    """For each axis, (side, taps): what an entry's coordinate adds to the index of each of its taps among the boxes.

    A tap beyond the border looks the other way. Reflecting or repeating the border would show an entry to itself.
    """
    taps, tables = torch.tensor(offsets, device=device), []
    for axis, side in enumerate(grid):
        own, step = torch.arange(side, device=device), taps[:, axis + 1, None] * 3 ** taps[:, :1]
        at = torch.where((own + step < 0) | (own + step >= side), own - step, own + step)
        tables.append(torch.where((at < 0) | (at >= side), _OUTSIDE, at * math.prod(grid[axis + 1 :])))
    return [table.T.int().contiguous() for table in (tables[0] + taps[:, :1] * math.prod(grid), *tables[1:])]
