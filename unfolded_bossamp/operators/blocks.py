"""A block camera: one small matrix measures every block of a picture."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._checks import check_grid
from .base import Operator
from .bases import MOST_CHANNELS
from .convert import as_operator
from .matrices import Dense


class Blocks(Operator):
    """`phi` measures each block, flattened row by row. `y` is block after block, row by row over the picture.

    Sides that the block does not divide are padded with zeros at their ends.

    Args:
        phi: (m, entries of a block). An `nn.Parameter` stays a parameter.
        shape: (H, W), a length, or (H, W, C), whose channels are measured apart and follow each other in `y`.
        block: A block's sides, or one number for a square. By default the square, or length, that `phi` takes.
    """

    def __init__(self, phi: Any, shape: int | Sequence[int], block: int | Sequence[int] | None = None) -> None:
        phi, grid = as_operator(phi), check_grid(shape)
        if phi.batch_shape:
            raise ValueError(f"phi must be one matrix for all blocks, not shape {(*phi.batch_shape, *phi.shape)}.")
        block = _checked_block(block, grid, phi.shape[1])
        # Every grid is handled as (H, W, C).
        sides, patch = ((1, *grid, 1), (1, *block)) if len(grid) == 1 else ((*grid, 1)[:3], block)
        down, across = (math.ceil(sides[axis] / patch[axis]) for axis in (0, 1))
        count = sides[2] * down * across
        super().__init__((count * phi.shape[0], math.prod(grid)), is_complex=phi.is_complex)
        self.phi = phi if isinstance(phi, Dense) else Dense(phi.to_dense())
        self.grid, self.block = grid, block
        self._sides, self._tiling, self._count = sides, (down, patch[0], across, patch[1]), count

    def forward(self, x: Tensor) -> Tensor:
        return self.phi(self.cut(x)).flatten(-2)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.join(self.phi.adjoint(self._vector(y, self.shape[0]).unflatten(-1, (self._count, -1))))

    def cut(self, x: Tensor) -> Tensor:
        """From (..., N) to (..., blocks, entries of a block), with zeros in the padding."""
        (height, width, _), (down, tall, across, wide) = self._sides, self._tiling
        planes = self._vector(x, self.shape[1]).unflatten(-1, self._sides).movedim(-1, -3)
        if (down * tall, across * wide) != (height, width):
            planes = pad(planes, (0, across * wide - width, 0, down * tall - height))
        tiles = planes.reshape(*planes.shape[:-2], *self._tiling).transpose(-3, -2)
        return tiles.reshape(*planes.shape[:-3], self._count, tall * wide)

    def join(self, pieces: Tensor) -> Tensor:
        """The adjoint of `cut`, from (..., blocks, entries of a block) to (..., N). It drops the padding."""
        (height, width, channels), (down, tall, across, wide) = self._sides, self._tiling
        if pieces.shape[-2:] != (self._count, tall * wide):
            raise ValueError(f"join takes shape (..., {self._count}, {tall * wide}), not {tuple(pieces.shape)}.")
        tiles = pieces.reshape(*pieces.shape[:-2], channels, down, across, tall, wide).transpose(-3, -2)
        planes = tiles.reshape(*tiles.shape[:-4], down * tall, across * wide)
        return planes[..., :height, :width].movedim(-3, -1).flatten(-3)

    def column_energy(self, dtype: torch.dtype | None = None) -> Tensor:
        return self.join(self.phi.column_energy(dtype).expand(self._count, -1))

    def at_precision(self, dtype: torch.dtype) -> Operator:
        if dtype == self.phi.dtype:
            return self
        return Blocks(self.phi.at_precision(dtype), self.grid, self.block)


def _checked_block(block: int | Sequence[int] | None, grid: tuple[int, ...], entries: int) -> tuple[int, ...]:
    axes = min(len(grid), 2)
    if block is None:
        block = entries if axes == 1 else math.isqrt(entries)
        if block**axes != entries:
            raise ValueError(
                f"phi has {entries} columns, which is no square block. Pass block=(height, width), or phi.T if "
                "its rows are the pixels."
            )
    sides = check_grid(block if isinstance(block, Iterable) else (block,) * axes, "block")
    if len(sides) != axes or math.prod(sides) != entries:
        raise ValueError(
            f"For shape {grid}, block must have {axes} sides whose product is phi's {entries} columns, not {sides}."
        )
    if len(grid) == 3 and grid[0] <= MOST_CHANNELS < grid[2] and grid[0] < sides[0]:
        raise ValueError(f"shape is (H, W, C), with the channels last: pass {(*grid[1:], grid[0])}, not {grid}.")
    return sides
