"""The frequencies of a spectrum, which lie closer together than those of the signal's own DFT."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional


@dataclass(frozen=True)
class Grid:
    """The signal is the first part of a longer, periodic one. The spectrum has a variance for each frequency of that.

    Vectors are flat: N entries for the signal, and L for the period or the spectrum.
    """

    shape: tuple[int, ...]
    period: tuple[int, ...]
    is_complex: bool

    @property
    def size(self) -> int:
        """L."""
        return math.prod(self.period)

    def pad(self, signal: Tensor) -> Tensor:
        """From (..., N) to (..., L), with zeros."""
        margins = []
        for side, length in zip(reversed(self.shape), reversed(self.period), strict=True):
            margins += [0, length - side]
        return functional.pad(signal.unflatten(-1, self.shape), margins).flatten(-len(self.shape))

    def crop(self, periodic: Tensor) -> Tensor:
        """From (..., L) to (..., N)."""
        corner = [slice(side) for side in self.shape]
        return periodic.unflatten(-1, self.period)[(..., *corner)].flatten(-len(self.shape))

    def fft(self, periodic: Tensor) -> Tensor:
        return torch.fft.fftn(periodic.unflatten(-1, self.period), dim=self._axes).flatten(-len(self.shape))

    def ifft(self, transform: Tensor) -> Tensor:
        """Of a spectrum, this is the covariance at each lag. It is real if the signal is."""
        periodic = torch.fft.ifftn(transform.unflatten(-1, self.period), dim=self._axes).flatten(-len(self.shape))
        return periodic if self.is_complex else periodic.real

    def lags(self, rows: Tensor, columns: Tensor) -> Tensor:
        """The lag (..., R, C) from each of the places `columns` to each of `rows`, all as indices into a period."""
        lags = _differences(rows, columns, self.period[-1])
        if len(self.period) == 1:
            return lags
        height, width = self.period
        return lags + width * _differences(rows // width, columns // width, height)

    @property
    def _axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.shape), 0))


def _differences(rows: Tensor, columns: Tensor, length: int) -> Tensor:
    """Modulo `length`. An integer division for each pair would take as long as the factorization."""
    rows = (rows % length).unsqueeze(-1)
    columns = (columns % length).unsqueeze(-2)
    return torch.add(rows - columns, rows < columns, alpha=length)


def resampled(spectrum: Tensor, sides: tuple[int, ...], new_sides: tuple[int, ...]) -> Tensor:
    """A flat spectrum on another number of frequencies. Each new one gets the mean of those that are nearest to it."""
    spectrum = spectrum.unflatten(-1, sides)
    for axis, new_side in enumerate(new_sides, start=-len(sides)):
        spectrum = _resampled_line(spectrum.movedim(axis, -1), new_side).movedim(-1, axis)
    return spectrum.flatten(-len(sides))


def _resampled_line(spectrum: Tensor, new_side: int) -> Tensor:
    side = spectrum.shape[-1]
    if new_side >= side:
        index = torch.arange(new_side, device=spectrum.device)
        nearest = (2 * index * side + new_side) // (2 * new_side)
        return spectrum[..., nearest % side]

    # Differences of the running sum, at the new bins' edges. The first bin reaches around, so two periods are summed.
    ratio = side / new_side
    index = torch.arange(new_side + 1, dtype=spectrum.dtype, device=spectrum.device)
    edges = side + 0.5 + (index - 0.5) * ratio
    cells = edges.long().clamp(max=2 * side - 1)
    twice = spectrum.tile(2)
    sums = twice.cumsum(-1)[..., cells] - (cells + 1 - edges) * twice[..., cells]
    return sums.diff().clamp(min=0) / ratio
