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
MOST_CHANNELS = 4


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
        longest, ranked = max(self.grid), self._ranked_axes()
        axes = [
            torch.arange(side, dtype=torch.float64, device="cpu") * longest / side * (axis in ranked)
            for axis, side in enumerate(self.grid, -len(self.grid))
        ]
        frequency = torch.stack(torch.meshgrid(*axes, indexing="ij")).amax(0).flatten()
        return ((frequency + 0.5) / longest).log2().floor().unique(return_inverse=True)[1].to(self.device)

    def _ranked_axes(self) -> Sequence[int]:
        """The axes along which the coefficients go from coarse to fine together."""
        return range(-len(self.grid), 0)

    def _on_grid(self, transform: Callable[[Tensor], Tensor], vectors: Tensor) -> Tensor:
        vectors = self._vector(vectors, self.shape[0])
        on_grid = with_precision(vectors, vectors.dtype).unflatten(-1, self.grid)
        return by_parts(transform, on_grid).flatten(-len(self.grid))

    def _each_axis(self, transform: Callable[[Tensor], Tensor], values: Tensor, axes: Sequence[int]) -> Tensor:
        for axis in axes:
            values = transform(values.movedim(axis, -1)).movedim(-1, axis)
        return values

    def _synthesize(self, coefficients: Tensor) -> Tensor:
        raise NotImplementedError

    def _analyze(self, signal: Tensor) -> Tensor:
        raise NotImplementedError


class DCTBasis(Basis):
    """The orthonormal DCT-II of a signal or image of this `shape`."""

    def _synthesize(self, coefficients: Tensor) -> Tensor:
        return self._each_axis(lambda c: inverse_dct(c, self._twiddles(c)), coefficients, self._ranked_axes())

    def _analyze(self, signal: Tensor) -> Tensor:
        return self._each_axis(lambda x: dct(x, self._twiddles(x)), signal, self._ranked_axes())

    def _twiddles(self, like: Tensor) -> Tensor:
        key = (like.shape[-1], like.dtype, like.device)
        return self.remembered(key, lambda: twiddles(*key))


class WaveletBasis(Basis):
    """An orthogonal wavelet of PyWavelets, periodized. The coarsest band comes first on every axis.

    Args:
        name: Such as "haar", "db4" or "sym8".
        shape: The signal's length, or an image's sides. An odd side hands its last sample to the coarse band.
        levels: By default as many as the filter allows, up to five. An axis too short for them, such as the
            channels of (3, 64, 64), is transformed on its own, as deep as it can be.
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
            depths = {side: pywt.dwt_max_level(side, wavelet.dec_len) for side in self.grid}
            thin = {side for side in self.grid if side <= MOST_CHANNELS or not depths[side]}
            thin = {side for side in thin if side == 1 < max(self.grid) or 4 * side <= max(self.grid)}
            levels = max(1, min(_DEFAULT_LEVELS, *(depths[side] for side in self.grid if side not in thin)))
        if 2 ** check_count(levels, "levels") > max(self.grid):
            raise ValueError(f"{levels} wavelet levels need a side of at least {2**levels}, not {self.grid}.")
        self.name, self.levels = name, levels
        self._taps = [wavelet.rec_lo, wavelet.rec_hi]
        sides = dict(enumerate(self.grid, -len(self.grid)))
        long = [axis for axis, side in sides.items() if side >= 2**levels]
        short = [([axis], side.bit_length() - 1) for axis, side in sides.items() if axis not in long]
        self._passes = [(long, levels), *short]  # On different axes, so their order does not matter.

    def _ranked_axes(self) -> Sequence[int]:
        return self._passes[0][0]

    def _analyze(self, signal: Tensor) -> Tensor:
        for axes, levels in self._passes:
            signal = self._descend(signal, axes, levels)
        return signal

    def _synthesize(self, coefficients: Tensor) -> Tensor:
        for axes, levels in self._passes:
            coefficients = self._ascend(coefficients, axes, levels)
        return coefficients

    def _descend(self, signal: Tensor, axes: Sequence[int], levels: int) -> Tensor:
        if not levels:
            return signal
        bands = self._each_axis(self._split, signal, axes)
        return self._on_coarse_band(lambda coarse: self._descend(coarse, axes, levels - 1), bands, axes)

    def _ascend(self, coefficients: Tensor, axes: Sequence[int], levels: int) -> Tensor:
        if not levels:
            return coefficients
        bands = self._on_coarse_band(lambda coarse: self._ascend(coarse, axes, levels - 1), coefficients, axes)
        return self._each_axis(self._merge, bands, axes)

    def _on_coarse_band(self, transform: Callable[[Tensor], Tensor], bands: Tensor, axes: Sequence[int]) -> Tensor:
        ends = [(bands.shape[axis] + 1) // 2 if axis in axes else None for axis in range(-len(self.grid), 0)]
        corner: Any = (..., *(slice(end) for end in ends))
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
