"""A picture as real gray planes: its colors or slices, and its real and imaginary parts; and their tiles."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..operators.base import Index
from ..operators.bases import MOST_CHANNELS
from ..utilities.checks import check_grid

# Brightness and two color differences, orthonormal. The last two are far smoother than red, green and blue.
OPPONENT_COLORS = [
    [3**-0.5, 3**-0.5, 3**-0.5],
    [2**-0.5, 0.0, -(2**-0.5)],
    [6**-0.5, -2 * 6**-0.5, 6**-0.5],
]


def checked_picture_shape(shape: Sequence[int]) -> tuple[int, ...]:
    if not shape:
        raise ValueError("Nothing tells the picture's shape. Pass it to the prior, or as shape=(H, W) to recover.")
    grid = check_grid(shape)
    if len(grid) < 2 or math.prod(plane_shape(grid)) < 2:
        raise ValueError(
            f"A picture has shape (H, W), (H, W, C) or (C, H, W), not {grid}. For others, learn a Context."
        )
    return grid


def has_channels_last(grid: tuple[int, ...]) -> bool:
    """Colors, or the bands of a cube that are far fewer than its pixels are across."""
    return len(grid) == 3 and (grid[-1] <= MOST_CHANNELS or 2 * grid[-1] <= min(grid[:2]))


def plane_shape(grid: tuple[int, ...]) -> tuple[int, ...]:
    """(H, W)."""
    return grid[:2] if has_channels_last(grid) else grid[-2:]


def plane_index(grid: tuple[int, ...], rows: slice, columns: slice) -> Index:
    """Of these pixels in all channels."""
    if has_channels_last(grid):
        return ..., rows, columns, slice(None)
    return (..., *(slice(None) for _ in grid[:-2]), rows, columns)


def split_channels(values: Tensor, grid: tuple[int, ...]) -> Tensor:
    """From (..., N) to (..., channels, H W)."""
    if has_channels_last(grid):
        return values.unflatten(-1, (-1, grid[-1])).mT
    return values.unflatten(-1, (-1, grid[-2] * grid[-1]))


def join_channels(channels: Tensor, grid: tuple[int, ...]) -> Tensor:
    """From (..., channels, H W) to (..., N)."""
    if has_channels_last(grid):
        channels = channels.mT
    return channels.flatten(-2)


def to_planes(picture: Tensor, grid: tuple[int, ...]) -> Tensor:
    """From (..., N) to real (..., planes, H, W). White noise stays white."""
    channels = split_channels(picture, grid)
    if channels.shape[-2] == 3:
        channels = channels.new_tensor(OPPONENT_COLORS) @ channels
    if channels.is_complex():
        channels = torch.cat([channels.real, channels.imag], -2)
    return channels.unflatten(-1, plane_shape(grid))


def from_planes(planes: Tensor, grid: tuple[int, ...], is_complex: bool) -> Tensor:
    """The inverse of `to_planes`."""
    channels = planes.flatten(-2)
    if is_complex:
        channels = torch.complex(*channels.chunk(2, -2))
    if channels.shape[-2] == 3:
        channels = channels.new_tensor(OPPONENT_COLORS).T @ channels
    return join_channels(channels, grid)


class Span(NamedTuple):
    """A tile along one axis."""

    inner: slice
    outer: slice  # With its margins, as far as the picture reaches.

    @property
    def kept(self) -> slice:
        """Where the inner part lies in the outer one."""
        return slice(self.inner.start - self.outer.start, self.inner.stop - self.outer.start)

    def middle(self, length: int, multiple: int) -> slice:
        """So many pixels of it at most, from a `multiple` on."""
        spare = max(0, self.outer.stop - self.outer.start - length)
        start = self.outer.start + spare // 2 // multiple * multiple
        return slice(start, min(start + length, self.outer.stop))

    def fading(self, device: torch.device) -> Tensor:
        """A weight for each pixel of the outer part. With its neighbors' it sums to one."""
        margin = max(self.inner.start - self.outer.start, self.outer.stop - self.inner.stop)
        position = torch.arange(self.outer.start, self.outer.stop, device=device) + 0.5
        weights = torch.ones_like(position)
        if self.outer.start < self.inner.start:
            weights = weights * (0.5 + (position - self.inner.start) / margin).clamp(0, 1)
        if self.inner.stop < self.outer.stop:
            weights = weights * (0.5 + (self.inner.stop - position) / margin).clamp(0, 1)
        return weights


def spans_of(side: int, most: int, margin: int, multiple: int = 1) -> list[Span]:
    """Equal tiles of about `most` pixels at most. Each starts at a `multiple`, and so does its margin."""
    count = math.ceil(side / most)
    margin += -margin % multiple
    edges = [index * side // count // multiple * multiple for index in range(count)] + [side]
    return [
        Span(slice(start, stop), slice(max(0, start - margin), min(side, stop + margin)))
        for start, stop in itertools.pairwise(edges)
        if start < stop
    ]
