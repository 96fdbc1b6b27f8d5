"""A blur, as a periodic convolution through the FFT."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..utilities.checks import check_count, check_finite, check_grid
from ..utilities.tensors import abs2, as_tensor, by_parts, real_type, with_precision
from .base import Operator, RowEigenbasis
from .bases import MOST_CHANNELS
from .fourier import Hartley

_ROUNDING = 16  # The error of a convolution through the FFT, in machine epsilons.


class Blur(Operator):
    """`scipy.ndimage.convolve(picture, kernel, mode="wrap")[::stride, ::stride]`, flattened row by row.

    Args:
        kernel: Real, with its center at index `side // 2` of each axis. Further leading axes are a batch, with a
            kernel for each picture. An `nn.Parameter` stays a parameter.
        shape: The picture's sides, which `stride` must divide. A 2-D kernel blurs each channel of (H, W, C) alone.
        stride: Keep every so many pixels, for super-resolution.
        axes: How many axes one kernel has. By default as many as `shape`, or all that the kernel has.
    """

    kernel: Tensor

    def __init__(self, kernel: Any, shape: int | Sequence[int], stride: int = 1, axes: int | None = None) -> None:
        kernel = as_tensor(kernel, "The kernel")
        grid = check_grid(shape)
        stride = check_count(stride, "stride")
        axes = min(kernel.ndim, len(grid)) if axes is None else check_count(axes, "axes")
        _check_kernel(kernel, grid, axes)
        if any(side % stride for side in grid[:axes]):
            raise ValueError(f"stride {stride} must divide each of the sides {grid[:axes]}. Crop or pad the picture.")
        measurement_shape = (*(side // stride for side in grid[:axes]), *grid[axes:])

        super().__init__((math.prod(measurement_shape), math.prod(grid)))
        self.grid = grid
        self.stride = stride
        self.axes = axes
        self.measurement_shape = measurement_shape
        self._hold("kernel", kernel)
        self._blurred_axes = tuple(range(-len(grid), 0))[:axes]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(self.kernel.shape[: -self.axes])

    def forward(self, x: Tensor) -> Tensor:
        picture = self._vector(x, self.shape[1]).unflatten(-1, self.grid)
        blurred = self._filtered(picture, self._response(picture.dtype))
        return blurred[self._kept()].flatten(-len(self.grid))

    def adjoint(self, y: Tensor) -> Tensor:
        picture = self._upsampled(self._vector(y, self.shape[0]))
        return self._filtered(picture, self._response(picture.dtype).conj()).flatten(-len(self.grid))

    def flatten(self, y: Any) -> Tensor:
        """Blurred pictures (..., *measurement_shape) as (..., M)."""
        return self._flatten_arrays(y, self.measurement_shape)

    def column_energy(self, dtype: torch.dtype | None = None) -> Tensor:
        return self._weighted_energy(torch.ones(self.shape[0], dtype=self._entry_type(dtype), device=self.device))

    def row_eigenbasis(self, dtype: torch.dtype) -> RowEigenbasis:
        kernel = self._kernel_on_grid(real_type(dtype))
        power = abs2(torch.fft.fftn(kernel, dim=self._blurred_axes))
        for axis in self._blurred_axes:  # Subsampling folds `stride` frequencies onto one.
            power = power.unflatten(axis, (self.stride, -1)).mean(axis - 1)
        eigenvalues = power.expand(*self.batch_shape, *self.measurement_shape).flatten(-len(self.grid))
        return Hartley(self.measurement_shape), eigenvalues

    def take_matrices(self, index: Tensor) -> Operator:
        return self._replaced(kernel=self._at_matrices(self.kernel, self.axes, index))

    def at_precision(self, dtype: torch.dtype) -> Operator:
        if real_type(dtype) == self.kernel.dtype:
            return self
        return self._replaced(kernel=with_precision(self.kernel, dtype))

    def _weighted_energy(self, weights: Tensor) -> Tensor:
        # This is the adjoint of a blur with the squared kernel.
        squares = self._kernel_on_grid(weights.dtype).square()
        response = torch.fft.rfftn(squares, dim=self._blurred_axes)
        energy = self._filtered(self._upsampled(weights), response.conj()).flatten(-len(self.grid))
        # A pixel that no measurement sees must have no energy at all.
        rounding = _ROUNDING * torch.finfo(energy.dtype).eps * energy.amax(-1, keepdim=True)
        return torch.where(energy > rounding, energy, 0.0)

    def _kept(self) -> tuple[Any, ...]:
        """The index of the pixels that the stride keeps."""
        slices = [slice(None)] * len(self.grid)
        for axis in self._blurred_axes:
            slices[axis] = slice(None, None, self.stride)
        return (..., *slices)

    def _upsampled(self, y: Tensor) -> Tensor:
        """From (..., M) to (..., *grid), with zeros where the stride skips."""
        small = y.unflatten(-1, self.measurement_shape)
        if self.stride == 1:
            return small
        picture = y.new_zeros(*y.shape[:-1], *self.grid)
        picture[self._kept()] = small
        return picture

    def _kernel_on_grid(self, dtype: torch.dtype) -> Tensor:
        """Padded to the picture's sides, with its center at index 0. It has an axis of one for any channels."""
        sides = self.kernel.shape[-self.axes :]
        margins: list[int] = []
        for side, full in zip(sides, self.grid, strict=False):
            margins = [0, full - side, *margins]  # `pad` starts from the last axis.
        kernel = pad(self.kernel.to(dtype), margins)
        if self.axes < len(self.grid):
            kernel = kernel.unsqueeze(-1)
        return kernel.roll([-(side // 2) for side in sides], self._blurred_axes)

    def _response(self, dtype: torch.dtype) -> Tensor:
        """The kernel's spectrum, for pictures of this type."""
        dtype = real_type(torch.promote_types(dtype, self.kernel.dtype))
        return self.remembered(
            ("response", dtype), lambda: torch.fft.rfftn(self._kernel_on_grid(dtype), dim=self._blurred_axes)
        )

    def _filtered(self, picture: Tensor, response: Tensor) -> Tensor:
        def convolve(part: Tensor) -> Tensor:
            spectrum = torch.fft.rfftn(with_precision(part, response.dtype), dim=self._blurred_axes)
            return torch.fft.irfftn(spectrum * response, self.grid[: self.axes], self._blurred_axes)

        return by_parts(convolve, picture)


def _check_kernel(kernel: Tensor, grid: tuple[int, ...], axes: int) -> None:
    if kernel.is_complex():
        raise ValueError("The kernel must be real. For a complex convolution, use FromFunctions.")
    is_color = axes == 2 and len(grid) == 3
    if axes > kernel.ndim or not (axes == len(grid) or is_color):
        raise ValueError(
            f"For shape {grid}, one kernel must have {len(grid)} axes, or two for a color picture (H, W, C). "
            f"It has shape {tuple(kernel.shape[-axes:])}. To blur along one axis, give it sides of 1 on the others."
        )
    if is_color and grid[0] <= MOST_CHANNELS < grid[2]:
        raise ValueError(f"shape is (H, W, C), with the channels last: pass {(*grid[1:], grid[0])}, not {grid}.")
    sides = tuple(kernel.shape[-axes:])
    if any(side > full for side, full in zip(sides, grid, strict=False)):
        raise ValueError(f"A kernel of shape {sides} does not fit into a picture of shape {grid}.")
    check_finite(kernel, "The kernel")
    if not kernel.flatten(-axes).any(-1).all():
        raise ValueError("A kernel is zero everywhere, so it measures nothing.")
