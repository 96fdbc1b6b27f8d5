"""Orthonormal bases, applied as transforms: `signal = basis(coefficients)`, `coefficients = basis.adjoint(signal)`."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..utilities.checks import check_count, check_grid
from ..utilities.tensors import by_parts, real_type, with_precision
from .base import Operator
from .convert import as_operator
from .fourier import dct, fft_on_grid, ifft_on_grid, inverse_dct, twiddles

MOST_CHANNELS = 4
_MOST_DEFAULT_LEVELS = 5
_THIN = 4  # An axis counts as thin if the longest is so many times as long.
_WAVELET_FAMILIES = ("haar", "db", "sym", "coif")

_Transform = Callable[[Tensor], Tensor]


class Basis(Operator):
    """An orthonormal transform of a grid, flattened row by row. The coefficients fill the same grid."""

    def __init__(self, shape: int | Sequence[int], *, is_complex: bool = False) -> None:
        grid = check_grid(shape)
        n = math.prod(grid)
        super().__init__((n, n), is_complex=is_complex, orthonormal_rows=True)
        self.grid = grid

    def column_energy(self, dtype: torch.dtype | None = None) -> Tensor:
        return torch.ones(self.shape[1], dtype=real_type(self._entry_type(dtype)), device=self.device)

    def octaves(self) -> Tensor:
        """The octave of frequency of each coefficient, (N,), lowest first."""
        longest = max(self.grid)
        along_axes = []
        for axis, side in enumerate(self.grid, -len(self.grid)):
            along_axes.append(self._frequencies(axis) * longest / side)
        frequency = torch.stack(torch.meshgrid(*along_axes, indexing="ij")).amax(0).flatten()
        octave = ((frequency + 0.5) / longest).log2().floor()
        _, rank = octave.unique(return_inverse=True)
        return rank.to(self.device)

    def _frequencies(self, axis: int) -> Tensor:
        """The frequency of each coefficient along this axis, in half periods over its length."""
        return torch.arange(self.grid[axis], dtype=torch.float64, device="cpu")


class _SeparableBasis(Basis):
    """A real transform that is applied along one axis after the other."""

    def forward(self, x: Tensor) -> Tensor:
        return self._on_grid(self._synthesize, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._on_grid(self._analyze, y)

    def _on_grid(self, transform: _Transform, vectors: Tensor) -> Tensor:
        vectors = self._vector(vectors, self.shape[0])
        arrays = with_precision(vectors, vectors.dtype).unflatten(-1, self.grid)
        return by_parts(transform, arrays).flatten(-len(self.grid))

    def _synthesize(self, coefficients: Tensor) -> Tensor:
        raise NotImplementedError

    def _analyze(self, signal: Tensor) -> Tensor:
        raise NotImplementedError


def _along_each(axes: Sequence[int], transform: _Transform, values: Tensor) -> Tensor:
    """Apply a `transform` of the last axis along each of these `axes`."""
    for axis in axes:
        values = transform(values.movedim(axis, -1)).movedim(-1, axis)
    return values


class DCTBasis(_SeparableBasis):
    """The orthonormal DCT-II of a signal or image of this `shape`."""

    def __init__(self, shape: int | Sequence[int]) -> None:
        super().__init__(shape)

    def _synthesize(self, coefficients: Tensor) -> Tensor:
        return _along_each(range(-len(self.grid), 0), lambda c: inverse_dct(c, self._twiddles(c)), coefficients)

    def _analyze(self, signal: Tensor) -> Tensor:
        return _along_each(range(-len(self.grid), 0), lambda x: dct(x, self._twiddles(x)), signal)

    def _twiddles(self, like: Tensor) -> Tensor:
        key = (like.shape[-1], like.dtype, like.device)
        return self.remembered(key, lambda: twiddles(*key))


class FourierBasis(Basis):
    """The unitary Fourier basis of a signal or image of this `shape`. The coefficients are in the order of `fftn`.

    Args:
        shape: The signal's length, or an image's sides.
        real: Use cosines and sines, so that real coefficients give a real signal. Of the places of frequencies k and
            -k, the first holds the cosine and the second the sine. A complex signal has complex coefficients, two for
            each tone. With False the basis is that of complex exponentials, in which a complex tone has only one.
    """

    def __init__(self, shape: int | Sequence[int], real: bool = True) -> None:
        if real not in (False, True):
            raise TypeError(f"real must be True or False, not {real!r}.")
        super().__init__(shape, is_complex=not real)
        self.real = bool(real)

    def forward(self, x: Tensor) -> Tensor:
        x = self._vector(x, self.shape[1])
        return by_parts(self._sum_of_waves, x) if self.real else ifft_on_grid(x, self.grid)

    def adjoint(self, y: Tensor) -> Tensor:
        y = self._vector(y, self.shape[0])
        return by_parts(self._amplitudes, y) if self.real else fft_on_grid(y, self.grid)

    def _sum_of_waves(self, amplitudes: Tensor) -> Tensor:
        cosine, sine = self._weights(amplitudes)
        spectrum = torch.complex(cosine * amplitudes, sine * amplitudes)
        return ifft_on_grid(spectrum, self.grid).real

    def _amplitudes(self, signal: Tensor) -> Tensor:
        cosine, sine = self._weights(signal)
        spectrum = fft_on_grid(signal, self.grid)
        return cosine * spectrum.real + sine * spectrum.imag

    def _weights(self, like: Tensor) -> Tensor:
        dtype = real_type(like.dtype)
        return self.remembered((dtype, like.device), lambda: _wave_weights(self.grid, dtype, like.device))

    def _frequencies(self, axis: int) -> Tensor:
        index = super()._frequencies(axis)
        return 2 * torch.minimum(index, self.grid[axis] - index)


def _wave_weights(grid: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """(2, N): how much of a spectrum's real part, and of its imaginary part, each real coefficient is."""
    axes = tuple(range(len(grid)))
    place = torch.arange(math.prod(grid), device=device).view(grid)
    opposite = place.flip(axes).roll((1,) * len(grid), axes)  # The place of frequency -k.
    # Zero and the Nyquist frequency are their own opposites, and have no sine.
    cosine = math.sqrt(2) * (place < opposite).to(dtype) + (place == opposite).to(dtype)
    sine = math.sqrt(2) * (place > opposite).to(dtype)
    return torch.stack([cosine.flatten(), sine.flatten()])


class _Pass(NamedTuple):
    """A wavelet transform of some axes together."""

    axes: list[int]
    levels: int


class WaveletBasis(_SeparableBasis):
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
        if not any(name in pywt.wavelist(family) for family in _WAVELET_FAMILIES):
            raise ValueError(
                f'{name!r} is no orthogonal wavelet. Use "haar", "db1" to "db38", "sym2" to "sym20" or '
                '"coif1" to "coif17"; the DCT basis is "dct", and the Fourier basis "fourier".'
            )
        wavelet = pywt.Wavelet(name)
        if levels is None:
            levels = _default_levels(self.grid, wavelet.dec_len)
        if 2 ** check_count(levels, "levels") > max(self.grid):
            raise ValueError(f"{levels} wavelet levels need a side of at least {2**levels}, not {self.grid}.")
        self.name = name
        self.levels = levels
        self._taps = [wavelet.rec_lo, wavelet.rec_hi]
        self._passes = _passes_over(self.grid, levels)

    def _frequencies(self, axis: int) -> Tensor:
        frequencies = super()._frequencies(axis)
        long_axes, _ = self._passes[0]
        return frequencies if axis in long_axes else torch.zeros_like(frequencies)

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
        bands = _along_each(axes, self._split, signal)
        return self._on_coarse_band(lambda coarse: self._descend(coarse, axes, levels - 1), bands, axes)

    def _ascend(self, coefficients: Tensor, axes: Sequence[int], levels: int) -> Tensor:
        if not levels:
            return coefficients
        bands = self._on_coarse_band(lambda coarse: self._ascend(coarse, axes, levels - 1), coefficients, axes)
        return _along_each(axes, self._merge, bands)

    def _on_coarse_band(self, transform: _Transform, bands: Tensor, axes: Sequence[int]) -> Tensor:
        slices = [slice(None)] * len(self.grid)
        for axis in axes:
            slices[axis] = slice((bands.shape[axis] + 1) // 2)
        corner: Any = (..., *slices)
        result = bands.clone()
        result[corner] = transform(bands[corner])
        return result

    def _filters(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The two filters (2, taps), and the samples (half, taps) under each of their positions."""
        half = like.shape[-1] // 2
        taps = len(self._taps[0])
        starts = 2 * torch.arange(half, device=like.device) + 1 - taps // 2
        windows = (starts[:, None] + torch.arange(taps, device=like.device)) % (2 * half)
        filters = self.remembered((like.dtype, like.device), lambda: like.new_tensor(self._taps))
        return filters, windows

    def _split(self, x: Tensor) -> Tensor:
        """One level along the last axis: the coarse band, the odd sample if there is one, and the details."""
        filters, windows = self._filters(x)
        coarse, detail = (x[..., windows] @ filters.T).unbind(-1)
        odd_sample = x[..., 2 * len(windows) :]
        return torch.cat([coarse, odd_sample, detail], -1)

    def _merge(self, bands: Tensor) -> Tensor:
        """The inverse of `_split`."""
        filters, windows = self._filters(bands)
        half = len(windows)
        pairs = torch.stack([bands[..., :half], bands[..., -half:]], -1)
        terms = (pairs @ filters).flatten(-2)
        x = terms.new_zeros(*terms.shape[:-1], 2 * half).scatter_add(-1, windows.flatten().expand_as(terms), terms)
        odd_sample = bands[..., half:-half]
        return torch.cat([x, odd_sample], -1)


def _default_levels(grid: tuple[int, ...], taps: int) -> int:
    """As many as every axis allows. A thin axis that holds channels, or is too short for the filter, does not count."""
    import pywt

    longest = max(grid)
    levels = _MOST_DEFAULT_LEVELS
    for side in grid:
        depth = pywt.dwt_max_level(side, taps)
        is_short = side <= MOST_CHANNELS or depth == 0
        is_thin = side == 1 < longest or _THIN * side <= longest
        if not (is_short and is_thin):
            levels = min(levels, depth)
    return max(1, levels)


def _passes_over(grid: tuple[int, ...], levels: int) -> list[_Pass]:
    """The axes that are long enough together, and then each of the others. They commute, as their axes differ."""
    long_axes = []
    short_passes = []
    for axis, side in enumerate(grid, -len(grid)):
        if side >= 2**levels:
            long_axes.append(axis)
        else:
            short_passes.append(_Pass([axis], side.bit_length() - 1))
    return [_Pass(long_axes, levels), *short_passes]


def as_basis(basis: Any, shape: int | Sequence[int], *, is_complex: bool = False) -> Operator:
    """A basis from "dct", "fourier", a wavelet's name, a synthesis matrix or an operator.

    For a signal that `is_complex`, "fourier" means complex exponentials, and otherwise cosines and sines.
    """
    if not isinstance(basis, str):
        return as_operator(basis)
    name = basis.lower()
    if name == "dct":
        return DCTBasis(shape)
    if name == "fourier":
        return FourierBasis(shape, real=not is_complex)
    return WaveletBasis(name, shape)
