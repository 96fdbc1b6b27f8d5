"""Orthonormal bases, applied as transforms: `signal = basis(coefficients)`, `coefficients = basis.adjoint(signal)`."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._checks import check_count, check_grid
from .._tensors import by_parts, real_type, with_precision
from .base import Operator
from .convert import as_operator
from .dct import dct, inverse_dct, twiddles

_DEFAULT_LEVELS = 5


class Basis(Operator):
    """A real orthonormal transform of a grid, flattened row by row. The coefficients fill the same grid."""

    def __init__(self, shape: int | Sequence[int]) -> None:
        grid = check_grid(shape)
        super().__init__((math.prod(grid), math.prod(grid)), orthonormal_rows=True)
        self.grid = grid

    def forward(self, x: Tensor) -> Tensor:
        return self._on_grid(self._synthesize, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._on_grid(self._analyze, y)

    def column_energy(self, dtype: torch.dtype | None = None) -> Tensor:
        return torch.ones(self.shape[1], dtype=real_type(self._entry_type(dtype)), device=self.device)

    def octaves(self) -> Tensor:
        """The octave of frequency of each coefficient, (N,), lowest first."""
        longest = max(self.grid)
        axes = [torch.arange(side, dtype=torch.float64) * longest / side for side in self.grid]
        frequency = torch.stack(torch.meshgrid(*axes, indexing="ij")).amax(0).flatten()
        return ((frequency + 0.5) / longest).log2().floor().unique(return_inverse=True)[1]

    def _on_grid(self, transform: Callable[[Tensor], Tensor], vectors: Tensor) -> Tensor:
        vectors = self._vector(vectors, self.shape[0])
        on_grid = with_precision(vectors, vectors.dtype).unflatten(-1, self.grid)
        return by_parts(transform, on_grid).flatten(-len(self.grid))

    def _each_axis(self, transform: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
        for axis in range(-len(self.grid), 0):
            values = transform(values.movedim(axis, -1)).movedim(-1, axis)
        return values

    def _synthesize(self, coefficients: Tensor) -> Tensor:
        raise NotImplementedError

    def _analyze(self, signal: Tensor) -> Tensor:
        raise NotImplementedError


class DCTBasis(Basis):
    """The orthonormal DCT-II of a signal or image of this `shape`."""

    def _synthesize(self, coefficients: Tensor) -> Tensor:
        return self._each_axis(lambda c: inverse_dct(c, self._twiddles(c)), coefficients)

    def _analyze(self, signal: Tensor) -> Tensor:
        return self._each_axis(lambda x: dct(x, self._twiddles(x)), signal)

    def _twiddles(self, like: Tensor) -> Tensor:
        key = (like.shape[-1], like.dtype, like.device)
        return self.remembered(key, lambda: twiddles(*key))


class WaveletBasis(Basis):
    """An orthogonal wavelet of PyWavelets, periodized. The coarsest band comes first on every axis.

    Args:
        name: Such as "haar", "db4" or "sym8".
        shape: The signal's length, or an image's sides. An odd side hands its last sample to the coarse band.
        levels: By default as many as the filter allows, up to five.
    """

    def __init__(self, name: str, shape: int | Sequence[int], levels: int | None = None) -> None:
        import pywt

        super().__init__(shape)
        families = ("haar", "db", "sym", "coif")
        if not any(name in pywt.wavelist(family) for family in families):
            raise ValueError(
                f'{name!r} is no orthogonal wavelet. Use "haar", "db1" to "db38", "sym2" to "sym20" or '
                '"coif1" to "coif17"; the DCT basis is "dct".'
            )
        wavelet = pywt.Wavelet(name)
        if levels is None:
            levels = max(1, min(_DEFAULT_LEVELS, pywt.dwt_max_level(min(self.grid), wavelet.dec_len)))
        if 2 ** check_count(levels, "levels") > min(self.grid):
            raise ValueError(f"{levels} wavelet levels need sides of at least {2**levels}, not {self.grid}.")
        self.name, self.levels = name, levels
        self._taps = [wavelet.rec_lo, wavelet.rec_hi]

    def _analyze(self, signal: Tensor, level: int = 0) -> Tensor:
        if level == self.levels:
            return signal
        bands = self._each_axis(self._split, signal)
        return self._on_coarse_band(lambda coarse: self._analyze(coarse, level + 1), bands)

    def _synthesize(self, coefficients: Tensor, level: int = 0) -> Tensor:
        if level == self.levels:
            return coefficients
        bands = self._on_coarse_band(lambda coarse: self._synthesize(coarse, level + 1), coefficients)
        return self._each_axis(self._merge, bands)

    def _on_coarse_band(self, transform: Callable[[Tensor], Tensor], bands: Tensor) -> Tensor:
        corner: Any = (..., *(slice((side + 1) // 2) for side in bands.shape[-len(self.grid) :]))
        result = bands.clone()
        result[corner] = transform(bands[corner])
        return result

    def _filters(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The two filters (2, taps), and the samples (half, taps) under each of their positions."""
        half, taps = like.shape[-1] // 2, len(self._taps[0])
        starts = 2 * torch.arange(half, device=like.device) + 1 - taps // 2
        windows = (starts[:, None] + torch.arange(taps, device=like.device)) % (2 * half)
        return self.remembered((like.dtype, like.device), lambda: like.new_tensor(self._taps)), windows

    def _split(self, x: Tensor) -> Tensor:
        filters, windows = self._filters(x)
        coarse, detail = (x[..., windows] @ filters.T).unbind(-1)
        return torch.cat([coarse, x[..., 2 * len(windows) :], detail], -1)

    def _merge(self, bands: Tensor) -> Tensor:
        filters, windows = self._filters(bands)
        half = len(windows)
        terms = (torch.stack([bands[..., :half], bands[..., -half:]], -1) @ filters).flatten(-2)
        x = terms.new_zeros(*terms.shape[:-1], 2 * half).scatter_add(-1, windows.flatten().expand_as(terms), terms)
        return torch.cat([x, bands[..., half:-half]], -1)


def as_basis(basis: Any, shape: int | Sequence[int]) -> Operator:
    """A basis from "dct", a wavelet's name, a synthesis matrix or an operator."""
    if isinstance(basis, str):
        return DCTBasis(shape) if basis.lower() == "dct" else WaveletBasis(basis.lower(), shape)
    return as_operator(basis)
