"""The orthonormal DCT-II and its inverse along the last axis, through one real FFT (Makhoul, 1980)."""

import math

import torch
from torch import Tensor

from .._tensors import by_parts, complex_type, with_precision


def twiddles(n: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The factors that turn the FFT of a reordered vector of length n into its DCT."""
    k = torch.arange(n // 2 + 1, dtype=torch.float64, device="cpu")
    scale = (k.clamp(max=1) + 1).div(n).sqrt()
    return torch.polar(scale, -math.pi / (2 * n) * k).to(complex_type(dtype)).to(device)


def dct(x: Tensor, factors: Tensor) -> Tensor:
    if x.is_complex():
        return by_parts(lambda part: dct(part, factors), x)
    reordered = torch.cat([x[..., ::2], x[..., 1::2].flip(-1)], -1)
    half = torch.fft.rfft(with_precision(reordered, x.dtype)) * factors
    return torch.cat([half.real, -half.imag[..., 1 : (x.shape[-1] + 1) // 2].flip(-1)], -1)


def inverse_dct(c: Tensor, factors: Tensor) -> Tensor:
    if c.is_complex():
        return by_parts(lambda part: inverse_dct(part, factors), c)
    n, c = c.shape[-1], with_precision(c, c.dtype)
    mirrored = torch.nn.functional.pad(c[..., n - n // 2 :].flip(-1), (1, 0))
    reordered = torch.fft.irfft(torch.complex(c[..., : n // 2 + 1], -mirrored) / factors, n)
    evens, odds = reordered[..., : (n + 1) // 2], reordered.flip(-1)[..., : (n + 1) // 2]
    return torch.stack([evens, odds], -1).flatten(-2)[..., :n]
