"""Some rows of a fast orthonormal transform."""

import math
from typing import Any

import torch
from torch import Tensor

from .._checks import check_count, seeded
from .._tensors import real_type, with_precision
from .base import Operator
from .dct import dct, inverse_dct, twiddles


class _Subsampled(Operator):
    rows: Tensor

    def __init__(self, n: int, m: int | None, seed: int, rows: Any, *, is_complex: bool) -> None:
        check_count(n, "n")
        if rows is None:
            if check_count(m, "m") > n:
                raise ValueError(f"A transform of length n = {n} has no m = {m} rows. The order is (n, m).")
            rows = torch.randperm(n, generator=seeded(seed))[:m].sort().values
        rows = rows.clone() if isinstance(rows, Tensor) else torch.tensor(list(rows))
        if rows.ndim != 1 or rows.is_floating_point() or rows.dtype == torch.bool or m not in (None, len(rows)):
            raise ValueError("rows must be a list of m whole numbers.")
        if rows.min() < 0 or rows.max() >= n or len(rows.unique()) < len(rows):
            raise ValueError(f"rows must be distinct indices from 0 to {n - 1}.")
        super().__init__((len(rows), n), is_complex=is_complex, orthonormal_rows=True)
        self.register_buffer("rows", rows.long())

    def _fill(self, y: Tensor) -> Tensor:
        """The whole spectrum, with zeros where nothing was measured."""
        y = with_precision(self._vector(y, self.shape[0]), y.dtype if isinstance(y, Tensor) else torch.float64)
        return y.new_zeros(*y.shape[:-1], self.shape[1]).index_copy(-1, self.rows, y)


class SubsampledDCT(_Subsampled):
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
        (m, n), dtype = self.shape, self._entry_type(dtype)
        k = torch.arange(n, device=self.rows.device).to(dtype)
        kept = self._fill(k.new_ones(m)) * (k > 0)
        return (m + torch.fft.fft(torch.polar(kept, -math.pi / n * k)).real).clamp(min=0) / n

    def _twiddles(self, like: Tensor) -> Tensor:
        return self.remembered(like.dtype, lambda: twiddles(self.shape[1], like.dtype, like.device))


class SubsampledFourier(_Subsampled):
    """`m` rows of the unitary DFT of length `n`: drawn with `seed`, or the given `rows`."""

    def __init__(self, n: int, m: int | None = None, seed: int = 0, *, rows: Any = None) -> None:
        super().__init__(n, m, seed, rows, is_complex=True)

    def forward(self, x: Tensor) -> Tensor:
        x = self._vector(x, self.shape[1])
        return torch.fft.fft(with_precision(x, x.dtype).contiguous(), norm="ortho")[..., self.rows]

    def adjoint(self, y: Tensor) -> Tensor:
        return torch.fft.ifft(self._fill(y), norm="ortho")

    def column_energy(self, dtype: torch.dtype | None = None) -> Tensor:
        m, n = self.shape
        return torch.full((n,), m / n, dtype=real_type(self._entry_type(dtype)), device=self.rows.device)
