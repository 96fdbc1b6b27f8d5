"""The unitary FFT of vectors that hold a grid row by row, and its real counterpart."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..utilities.tensors import by_parts, with_precision
from .base import Operator


def fft_on_grid(vectors: Tensor, grid: tuple[int, ...]) -> Tensor:
    return _transform(torch.fft.fftn, vectors, grid)


def ifft_on_grid(vectors: Tensor, grid: tuple[int, ...]) -> Tensor:
    return _transform(torch.fft.ifftn, vectors, grid)


def _transform(fft: Callable[..., Tensor], vectors: Tensor, grid: tuple[int, ...]) -> Tensor:
    axes = tuple(range(-len(grid), 0))
    arrays = with_precision(vectors, vectors.dtype).contiguous().unflatten(-1, grid)
    return fft(arrays, dim=axes, norm="ortho").flatten(axes[0])


class Hartley(Operator):
    """The Hartley transform: real, orthonormal, its own inverse. It diagonalizes symmetric periodic convolutions."""

    def __init__(self, grid: tuple[int, ...]) -> None:
        super().__init__((math.prod(grid), math.prod(grid)), orthonormal_rows=True)
        self.grid = grid

    def forward(self, x: Tensor) -> Tensor:
        return by_parts(self._of_real, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.forward(y)

    def _of_real(self, x: Tensor) -> Tensor:
        spectrum = fft_on_grid(x, self.grid)
        return spectrum.real - spectrum.imag
