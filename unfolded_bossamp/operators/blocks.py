"""A block camera: one small matrix measures every block of a picture."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..utilities.checks import check_grid
from ..utilities.tensors import abs2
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
        phi = as_operator(phi)
        if phi.batch_shape:
            raise ValueError(f"phi must be one matrix for all blocks, not shape {(*phi.batch_shape, *phi.shape)}.")
        grid = check_grid(shape)
        block = _checked_block(block, grid, phi.shape[1])

        height, width, channels = _as_color_picture(grid)
        block_height, block_width, _ = _as_color_picture(block)
        blocks_down = math.ceil(height / block_height)
        blocks_across = math.ceil(width / block_width)
        count = channels * blocks_down * blocks_across

        super().__init__((count * phi.shape[0], math.prod(grid)), is_complex=phi.is_complex)
        self.phi = phi if isinstance(phi, Dense) else Dense(phi.to_dense())
        self.grid = grid
        self.block = block
        self._sides = (height, width, channels)
        self._tiling = (blocks_down, block_height, blocks_across, block_width)
        self._count = count

    def forward(self, x: Tensor) -> Tensor:
        return self.phi(self.cut(x)).flatten(-2)

    def adjoint(self, y: Tensor) -> Tensor:
        by_block = self._vector(y, self.shape[0]).unflatten(-1, (self._count, -1))
        return self.join(self.phi.adjoint(by_block))

    def cut(self, x: Tensor) -> Tensor:
        """From (..., N) to (..., blocks, entries of a block), with zeros in the padding."""
        height, width, _ = self._sides
        blocks_down, block_height, blocks_across, block_width = self._tiling
        planes = self._vector(x, self.shape[1]).unflatten(-1, self._sides).movedim(-1, -3)
        extra_rows = blocks_down * block_height - height
        extra_columns = blocks_across * block_width - width
        if extra_rows or extra_columns:
            planes = pad(planes, (0, extra_columns, 0, extra_rows))
        tiles = planes.reshape(*planes.shape[:-2], *self._tiling).transpose(-3, -2)
        return tiles.reshape(*planes.shape[:-3], self._count, block_height * block_width)

    def join(self, pieces: Tensor) -> Tensor:
        """The adjoint of `cut`, from (..., blocks, entries of a block) to (..., N). It drops the padding."""
        height, width, channels = self._sides
        blocks_down, block_height, blocks_across, block_width = self._tiling
        entries = block_height * block_width
        if pieces.shape[-2:] != (self._count, entries):
            raise ValueError(f"join takes shape (..., {self._count}, {entries}), not {tuple(pieces.shape)}.")
        batch = pieces.shape[:-2]
        tiles = pieces.reshape(*batch, channels, blocks_down, blocks_across, block_height, block_width)
        planes = tiles.transpose(-3, -2).reshape(
            *batch, channels, blocks_down * block_height, blocks_across * block_width
        )
        return planes[..., :height, :width].movedim(-3, -1).flatten(-3)

    def column_energy(self, dtype: torch.dtype | None = None) -> Tensor:
        return self.join(self.phi.column_energy(dtype).expand(self._count, -1))

    def at_precision(self, dtype: torch.dtype) -> Operator:
        if dtype == self.phi.dtype:
            return self
        return Blocks(self.phi.at_precision(dtype), self.grid, self.block)

    def _weighted_energy(self, weights: Tensor) -> Tensor:
        squares = abs2(self.phi.to_dense(weights.dtype))
        return self.join(weights.view(self._count, -1) @ squares)


def _as_color_picture(sides: tuple[int, ...]) -> tuple[int, ...]:
    """Any grid as (H, W, C). A signal is a picture with one row."""
    if len(sides) == 1:
        return (1, *sides, 1)
    if len(sides) == 2:
        return (*sides, 1)
    return sides


def _checked_block(block: int | Sequence[int] | None, grid: tuple[int, ...], entries: int) -> tuple[int, ...]:
    axes = min(len(grid), 2)
    if block is None:
        block = entries if axes == 1 else math.isqrt(entries)
        if block**axes != entries:
            raise ValueError(
                f"phi has {entries} columns, which is no square block. Pass block=(height, width), or phi.T if "
                "its rows are the pixels."
            )
    if not isinstance(block, Iterable):
        block = (block,) * axes
    sides = check_grid(block, "block")
    if len(sides) != axes or math.prod(sides) != entries:
        raise ValueError(
            f"For shape {grid}, block must have {axes} sides whose product is phi's {entries} columns, not {sides}."
        )
    has_channels_first = len(grid) == 3 and grid[0] <= MOST_CHANNELS < grid[2]
    if has_channels_first and grid[0] < sides[0]:
        raise ValueError(f"shape is (H, W, C), with the channels last: pass {(*grid[1:], grid[0])}, not {grid}.")
    return sides
