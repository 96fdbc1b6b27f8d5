"""A blur, as a periodic convolution through the FFT."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._checks import check_count, check_finite, check_grid
from .._tensors import abs2, as_tensor, by_parts, real_type, with_precision
from .base import Operator


class Blur(Operator):
    """`scipy.ndimage.convolve(picture, kernel, mode="wrap")[::stride, ::stride]`, flattened row by row.

    Args:
        kernel: Real, with as many axes as `shape`. Its center is at index `side // 2` of each.
        shape: The picture's sides, which `stride` must divide.
        stride: Keep every so many pixels, for super-resolution.
    """

    kernel: Tensor

    def __init__(self, kernel: Any, shape: int | Sequence[int], stride: int = 1) -> None:
        kernel = as_tensor(kernel, "The kernel")
        check_finite(kernel, "The kernel")
        grid = check_grid(shape)
        stride = check_count(stride, "stride")
        if kernel.is_complex() or kernel.ndim != len(grid) or any(map(int.__gt__, kernel.shape, grid)):
            raise ValueError(f"The kernel must be real and fit into shape {grid}, but has shape {tuple(kernel.shape)}.")
        if any(side % stride for side in grid):
            raise ValueError(f"stride {stride} must divide each side of shape {grid}.")
        self.grid = grid
        self.stride = stride
        self.measurement_shape = tuple(side // stride for side in grid)
        self._axes = tuple(range(-len(grid), 0))
        super().__init__((math.prod(self.measurement_shape), math.prod(grid)))
        self.register_buffer("kernel", kernel)

    def forward(self, x: Tensor) -> Tensor:
        picture = self._vector(x, self.shape[1]).unflatten(-1, self.grid)
        blurred = by_parts(lambda part: self._filtered(part, adjoint=False), picture)
        return blurred[self._kept()].flatten(self._axes[0])

    def adjoint(self, y: Tensor) -> Tensor:
        y = self._vector(y, self.shape[0])
        picture = y.new_zeros(*y.shape[:-1], *self.grid)
        picture[self._kept()] = y.unflatten(-1, self.measurement_shape)
        return by_parts(lambda part: self._filtered(part, adjoint=True), picture).flatten(self._axes[0])

    def column_energy(self, dtype: torch.dtype | None = None) -> Tensor:
        squares = Blur(self.kernel.square(), self.grid, self.stride)
        return squares.adjoint(self.kernel.new_ones(self.shape[0])).clamp(min=0).to(self._entry_type(dtype))

    def row_eigenbasis(self, dtype: torch.dtype) -> tuple[Operator | None, Tensor]:
        power = abs2(torch.fft.fftn(self._centered_kernel(real_type(dtype))))
        # Subsampling folds `stride` frequencies of each axis onto one.
        folded = power.reshape([length for side in self.measurement_shape for length in (self.stride, side)])
        return Hartley(self.measurement_shape), folded.mean(tuple(range(0, folded.ndim, 2))).flatten()

    def at_precision(self, dtype: torch.dtype) -> Operator:
        if real_type(dtype) == self.kernel.dtype:
            return self
        return Blur(with_precision(self.kernel, dtype), self.grid, self.stride)

    def _kept(self) -> tuple[Any, ...]:
        return (..., *(slice(None, None, self.stride) for _ in self.grid))

    def _centered_kernel(self, dtype: torch.dtype) -> Tensor:
        """On the picture's grid, with its center at index 0."""
        sides = list(zip(self.kernel.shape, self.grid, strict=True))
        margins = [margin for own, full in reversed(sides) for margin in (0, full - own)]
        return pad(self.kernel.to(dtype), margins).roll([-(own // 2) for own, _ in sides], self._axes)

    def _filtered(self, picture: Tensor, adjoint: bool) -> Tensor:
        dtype = real_type(torch.promote_types(picture.dtype, self.kernel.dtype))
        response = self.remembered(("response", dtype), lambda: torch.fft.rfftn(self._centered_kernel(dtype)))
        spectrum = torch.fft.rfftn(picture.to(dtype), dim=self._axes)
        return torch.fft.irfftn(spectrum * (response.conj() if adjoint else response), self.grid, self._axes)


class Hartley(Operator):
    """The real, orthonormal and symmetric cousin of the FFT. It diagonalizes every symmetric periodic convolution."""

    def __init__(self, grid: tuple[int, ...]) -> None:
        super().__init__((math.prod(grid), math.prod(grid)), orthonormal_rows=True)
        self.grid = grid

    def forward(self, x: Tensor) -> Tensor:
        return by_parts(self._transform, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.forward(y)

    def _transform(self, x: Tensor) -> Tensor:
        axes = tuple(range(-len(self.grid), 0))
        spectrum = torch.fft.fftn(x.unflatten(-1, self.grid), dim=axes, norm="ortho")
        return (spectrum.real - spectrum.imag).flatten(axes[0])
