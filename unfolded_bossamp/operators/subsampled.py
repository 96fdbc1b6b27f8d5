"""Some rows of a fast orthonormal transform."""

import math
from typing import Any

import torch
from torch import Tensor

from ..utilities.checks import check_count, seeded
from ..utilities.tensors import real_type, with_precision
from .base import Operator
from .fourier import dct, fft_on_grid, ifft_on_grid, inverse_dct, twiddles
from .masks import checked_rows, put_entries


class Subsampled(Operator):
    """The entries `rows` of a transform of length `n`."""

    rows: Tensor

    def __init__(self, n: int, m: int | None, seed: int, rows: Any, *, is_complex: bool) -> None:
        check_count(n, "n")
        if rows is None:
            rows = _random_rows(n, check_count(m, "m"), seed)
        rows = checked_rows(rows, n, m)
        super().__init__((len(rows), n), is_complex=is_complex, orthonormal_rows=True)
        self.register_buffer("rows", rows)

    def _fill(self, y: Tensor) -> Tensor:
        """The whole transform, with zeros where nothing was measured."""
        y = self._vector(y, self.shape[0])
        return put_entries(with_precision(y, y.dtype), self.rows.to(y.device), self.shape[1])


def _random_rows(n: int, m: int, seed: int) -> Tensor:
    if m > n:
        raise ValueError(f"A transform of length n = {n} has no m = {m} rows. The order is (n, m).")
    order = torch.randperm(n, generator=seeded(seed), device="cpu")
    return order[:m].sort().values


class SubsampledDCT(Subsampled):
    """`m` rows of the orthonormal DCT-II of length `n`: drawn with `seed`, or the given `rows`."""

    def __init__(self, n: int, m: int | None = None, seed: int = 0, *, rows: Any = None) -> None:
        super().__init__(n, m, seed, rows, is_complex=False)

    def forward(self, x: Tensor) -> Tensor:
        x = self._vector(x, self.shape[1])
        return dct(x, self._twiddles(x))[..., self.rows]

    def adjoint(self, y: Tensor) -> Tensor:
        spectrum = self._fill(y)
        return inverse_dct(spectrum, self._twiddles(spectrum))

    def column_energy(self, dtype: torch.dtype | None = None) -> Tensor:
        # cos^2 = (1 + cos of the double angle) / 2, and the sum of those cosines is one FFT.
        m, n = self.shape
        frequency = torch.arange(n, device=self.rows.device).to(self._entry_type(dtype))
        kept = self._fill(frequency.new_ones(m))
        kept = torch.where(frequency > 0, kept, 0.0)  # The constant row has no cosine.
        cosines = torch.fft.fft(torch.polar(kept, -math.pi / n * frequency)).real
        return (m + cosines).clamp(min=0) / n

    def _twiddles(self, like: Tensor) -> Tensor:
        return self.remembered(like.dtype, lambda: twiddles(self.shape[1], like.dtype, like.device))


class SubsampledFourier(Subsampled):
    """`m` rows of the unitary DFT of length `n`: drawn with `seed`, or the given `rows`."""

    def __init__(self, n: int, m: int | None = None, seed: int = 0, *, rows: Any = None) -> None:
        super().__init__(n, m, seed, rows, is_complex=True)
        self.grid = (n,)

    def forward(self, x: Tensor) -> Tensor:
        spectrum = fft_on_grid(self._vector(x, self.shape[1]), self.grid)
        return spectrum.index_select(-1, self.rows)

    def adjoint(self, y: Tensor) -> Tensor:
        return ifft_on_grid(self._fill(y), self.grid)

    def column_energy(self, dtype: torch.dtype | None = None) -> Tensor:
        m, n = self.shape
        return torch.full((n,), m / n, dtype=real_type(self._entry_type(dtype)), device=self.rows.device)
