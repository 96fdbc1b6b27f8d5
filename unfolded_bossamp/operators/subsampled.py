"""Some rows of a fast orthonormal transform."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._checks import check_count, seeded
from .._tensors import real_type, with_precision
from .base import Operator
from .dct import dct, inverse_dct, twiddles


class Subsampled(Operator):
    """The entries `rows` of a transform of length `n`."""

    rows: Tensor

    def __init__(self, n: int, m: int | None, seed: int, rows: Any, *, is_complex: bool) -> None:
        check_count(n, "n")
        if rows is None:
            if check_count(m, "m") > n:
                raise ValueError(f"A transform of length n = {n} has no m = {m} rows. The order is (n, m).")
            rows = torch.randperm(n, generator=seeded(seed), device="cpu")[:m].sort().values
        rows = checked_rows(rows, n, m)
        super().__init__((len(rows), n), is_complex=is_complex, orthonormal_rows=True)
        self.register_buffer("rows", rows)
        self._length = n

    def _fill(self, y: Tensor) -> Tensor:
        """The whole transform, with zeros where nothing was measured."""
        y = self._vector(y, self.shape[0])
        y = with_precision(y, y.dtype)
        return y.new_zeros(*y.shape[:-1], self._length).index_copy(-1, self.rows.to(y.device), y)


def checked_rows(rows: Any, n: int, m: int | None = None) -> Tensor:
    """A copy of `m` distinct indices below `n`."""
    rows = rows.clone() if isinstance(rows, Tensor) else torch.tensor(list(rows))
    whole = not (rows.is_floating_point() or rows.dtype == torch.bool)
    if rows.ndim != 1 or not len(rows) or not whole or m not in (None, len(rows)):
        raise ValueError("rows must be a list of m whole numbers, and at least one.")
    if rows.min() < 0 or rows.max() >= n or len(rows.unique()) < len(rows):
        raise ValueError(f"rows must be distinct indices from 0 to {n - 1}.")
    return rows.long()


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
        (m, n), dtype = self.shape, self._entry_type(dtype)
        k = torch.arange(n, device=self.rows.device).to(dtype)
        kept = self._fill(k.new_ones(m)) * (k > 0)
        return (m + torch.fft.fft(torch.polar(kept, -math.pi / n * k)).real).clamp(min=0) / n

    def _twiddles(self, like: Tensor) -> Tensor:
        return self.remembered(like.dtype, lambda: twiddles(self.shape[1], like.dtype, like.device))


class FourierRows(Subsampled):
    """Rows of the unitary DFT over the axes of `grid`."""

    grid: tuple[int, ...]

    def forward(self, x: Tensor) -> Tensor:
        x = self._vector(x, self.shape[1])
        return self._on_grid(torch.fft.fftn, with_precision(x, x.dtype).contiguous()).index_select(-1, self.rows)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._on_grid(torch.fft.ifftn, self._fill(y))

    def column_energy(self, dtype: torch.dtype | None = None) -> Tensor:
        m, n = self.shape
        return torch.full((n,), m / n, dtype=real_type(self._entry_type(dtype)), device=self.rows.device)

    def _on_grid(self, transform: Callable[..., Tensor], vectors: Tensor) -> Tensor:
        axes = tuple(range(-len(self.grid), 0))
        return transform(vectors.unflatten(-1, self.grid), dim=axes, norm="ortho").flatten(axes[0])


class SubsampledFourier(FourierRows):
    """`m` rows of the unitary DFT of length `n`: drawn with `seed`, or the given `rows`."""

    def __init__(self, n: int, m: int | None = None, seed: int = 0, *, rows: Any = None) -> None:
        super().__init__(n, m, seed, rows, is_complex=True)
        self.grid = (n,)
