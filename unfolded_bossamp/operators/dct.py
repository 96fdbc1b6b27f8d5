"""The orthonormal DCT-II and its inverse along the last axis, through one real FFT (Makhoul, 1980)."""

import math

import torch
from torch import Tensor

from ..utilities.tensors import by_parts, complex_type, with_precision


def twiddles(n: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The factors that turn the FFT of a reordered vector of length n into its DCT."""
    k = torch.arange(n // 2 + 1, dtype=torch.float64, device="cpu")
    squared_scale = (k.clamp(max=1) + 1) / n  # 1 / n for the constant, and 2 / n for the cosines.
    factors = torch.polar(squared_scale.sqrt(), -math.pi / (2 * n) * k)
    return factors.to(complex_type(dtype)).to(device)


def dct(x: Tensor, factors: Tensor) -> Tensor:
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
