"""Orthonormal transforms through the FFT: Fourier's and Hartley's on a grid, and the DCT."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..utilities.tensors import by_parts, complex_type, with_precision
from .base import Operator


def fft_on_grid(vectors: Tensor, grid: tuple[int, ...]) -> Tensor:
    return _transform(torch.fft.fftn, vectors, grid)


def ifft_on_grid(vectors: Tensor, grid: tuple[int, ...]) -> Tensor:
    return _transform(torch.fft.ifftn, vectors, grid)


def _transform(fft: Callable[..., Tensor], vectors: Tensor, grid: tuple[int, ...]) -> Tensor:
    axes = tuple(range(-len(grid), 0))
    arrays = with_precision(vectors, vectors.dtype).contiguous().unflatten(-1, grid)
    return transformed(fft, arrays, grid, axes, norm="ortho").flatten(axes[0])


def transformed(
    fft: Callable[..., Tensor], arrays: Tensor, sides: tuple[int, ...], axes: tuple[int, ...], norm: str | None = None
) -> Tensor:
    """One of torch's FFTs, also of an empty batch, which MKL refuses."""
    if arrays.numel():
        return fft(arrays, sides, axes, norm)
    one = fft(arrays.new_zeros([max(side, 1) for side in arrays.shape]), sides, axes, norm)
    return one[tuple(slice(None if side else 0) for side in arrays.shape)]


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


def twiddles(n: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The factors that turn the FFT of a reordered vector of length n into its DCT."""
    k = torch.arange(n // 2 + 1, dtype=torch.float64, device="cpu")
    squared_scale = (k.clamp(max=1) + 1) / n  # 1 / n for the constant, and 2 / n for the cosines.
    factors = torch.polar(squared_scale.sqrt(), -math.pi / (2 * n) * k)
    return factors.to(complex_type(dtype)).to(device)


def dct(x: Tensor, factors: Tensor) -> Tensor:
    """The DCT-II along the last axis, through one real FFT (Makhoul, 1980)."""
    if x.is_complex():
        return by_parts(lambda part: dct(part, factors), x)
    n = x.shape[-1]
    reordered = torch.cat([x[..., ::2], x[..., 1::2].flip(-1)], -1)
    half = torch.fft.rfft(with_precision(reordered, x.dtype)) * factors
    # The real parts are the lower half of the coefficients, and the imaginary parts the upper half in reverse.
    upper = -half.imag[..., 1 : (n + 1) // 2].flip(-1)
    return torch.cat([half.real, upper], -1)


def inverse_dct(coefficients: Tensor, factors: Tensor) -> Tensor:
    if coefficients.is_complex():
        return by_parts(lambda part: inverse_dct(part, factors), coefficients)
    n = coefficients.shape[-1]
    coefficients = with_precision(coefficients, coefficients.dtype)
    lower = coefficients[..., : n // 2 + 1]
    upper = torch.nn.functional.pad(coefficients[..., n - n // 2 :].flip(-1), (1, 0))
    reordered = torch.fft.irfft(torch.complex(lower, -upper) / factors, n)
    evens = reordered[..., : (n + 1) // 2]
    odds = reordered.flip(-1)[..., : (n + 1) // 2]
    return torch.stack([evens, odds], -1).flatten(-2)[..., :n]
