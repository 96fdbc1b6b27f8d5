"""Operators that hold their entries."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..utilities.checks import check_finite
from ..utilities.tensors import abs2, as_tensor, is_plain, real_type
from .base import Operator

_ENTRIES_IN_CACHE = 2**18
_ROWS_AT_ONCE = 128


class Dense(Operator):
    """A matrix (..., M, N), whose leading axes broadcast against those of the vectors.

    A tensor is held as it is, not copied; an `nn.Parameter` stays a parameter.
    """

    matrix: Tensor

    def __init__(self, matrix: Any) -> None:
        matrix = as_tensor(matrix, "The matrix")
        if matrix.ndim < 2:
            raise ValueError(f"The matrix must have shape (..., M, N), not {tuple(matrix.shape)}.")
        super().__init__((matrix.shape[-2], matrix.shape[-1]), is_complex=matrix.is_complex())
        self._hold("matrix", matrix)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(self.matrix.shape[:-2])

    def forward(self, x: Tensor) -> Tensor:
        return _times(self._vector(x, self.shape[1]), self.matrix.mT)

    def adjoint(self, y: Tensor) -> Tensor:
        y = self._vector(y, self.shape[0])
        if not self.is_complex:
            return _times(y, self.matrix)
        # Conjugating the vectors costs less than conjugating the matrix.
        return _times(y.conj(), self.matrix).conj().resolve_conj()

    def to_dense(self, dtype: torch.dtype | None = None) -> Tensor:
        return self.matrix.to(self._entry_type(dtype))

    def column_energy(self, dtype: torch.dtype | None = None) -> Tensor:
        matrix = self.to_dense(dtype)
        is_large = matrix.numel() > _ENTRIES_IN_CACHE and self.shape[1] > _ROWS_AT_ONCE
        if not (is_plain(matrix) and matrix.is_cpu and is_large) or matrix.requires_grad:
            return abs2(matrix).sum(-2)
        # NumPy needs no array of the squares. It adds them one by one, so blocks keep the rounding small.
        entries = matrix.numpy(force=True)
        parts = (entries.real, entries.imag) if self.is_complex else (entries,)
        blocks = (
            part[..., row : row + _ROWS_AT_ONCE, :] for part in parts for row in range(0, self.shape[0], _ROWS_AT_ONCE)
        )
        energy = sum(np.einsum("...ij,...ij->...j", block, block).astype(np.float64) for block in blocks)
        return torch.from_numpy(np.asarray(energy)).to(real_type(matrix.dtype))

    def at_precision(self, dtype: torch.dtype) -> Operator:
        return self if dtype == self.matrix.dtype else Dense(self.matrix.to(dtype))


def _times(vectors: Tensor, matrix: Tensor) -> Tensor:
    if vectors.dtype != matrix.dtype:
        dtype = torch.promote_types(vectors.dtype, matrix.dtype)
        vectors = vectors.to(dtype)
        matrix = matrix.to(dtype)
    if matrix.ndim == 2:
        return vectors @ matrix
    # Unlike matmul, einsum does not copy a matrix along the axes over which it is shared.
    return torch.einsum("...i,...ij->...j", vectors, matrix)


class Sparse(Operator):
    """A SciPy or torch sparse matrix, kept sparse."""

    indices: Tensor  # (2, nonzeros): rows and columns.
    values: Tensor

    def __init__(self, matrix: Any) -> None:
        if matrix.ndim != 2:
            raise ValueError(f"A sparse matrix must have shape (M, N), not {tuple(matrix.shape)}.")
        indices, values = _nonzeros(matrix)
        check_finite(values, "The sparse matrix")
        super().__init__(tuple(matrix.shape), is_complex=values.is_complex())
        self.register_buffer("indices", indices)
        self.register_buffer("values", values)

    def forward(self, x: Tensor) -> Tensor:
        return self._product(self._vector(x, self.shape[1]), adjoint=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._product(self._vector(y, self.shape[0]), adjoint=True)

    def column_energy(self, dtype: torch.dtype | None = None) -> Tensor:
        squares = abs2(self.values.to(self._entry_type(dtype)))
        return squares.new_zeros(self.shape[1]).scatter_add(0, self.indices[1], squares)

    def _product(self, vectors: Tensor, *, adjoint: bool) -> Tensor:
        dtype = torch.promote_types(vectors.dtype, self.values.dtype)
        vectors = vectors.to(dtype)
        if can_use_csr(vectors) and not self.values.requires_grad:
            matrix = self.remembered((dtype, adjoint), lambda: self._compress(dtype, adjoint))
            return csr_product(matrix, vectors)
        (rows, columns), values, shape = self._entries(adjoint)
        return scatter_product(rows, columns, values, vectors, shape[0])

    def _entries(self, adjoint: bool) -> tuple[Tensor, Tensor, tuple[int, ...]]:
        """The indices, values and shape of the matrix or of its adjoint."""
        if adjoint:
            return self.indices.flip(0), self.values.conj().resolve_conj(), self.shape[::-1]
        return self.indices, self.values, self.shape

    def _compress(self, dtype: torch.dtype, adjoint: bool) -> Tensor:
        indices, values, shape = self._entries(adjoint)
        return torch.sparse_coo_tensor(indices, values.to(dtype), shape, check_invariants=True).to_sparse_csr()


def _nonzeros(matrix: Any) -> tuple[Tensor, Tensor]:
    """The indices and values of a sparse matrix, with those at the same place added up."""
    if isinstance(matrix, Tensor):
        entries = matrix.to_sparse_coo().coalesce()
        return entries.indices(), as_tensor(entries.values().clone(), "The sparse matrix")
    entries = matrix.tocoo(copy=True)
    entries.sum_duplicates()
    indices = torch.from_numpy(np.stack([entries.row, entries.col])).long()
    return indices, as_tensor(entries.data, "The sparse matrix")


def can_use_csr(vectors: Tensor) -> bool:
    """Compressed layouts cannot be traced, transformed or moved to every device."""
    return is_plain(vectors) and vectors.device.type != "mps"


def csr_product(matrix: Tensor, vectors: Tensor) -> Tensor:
    """From (..., N) to (..., M)."""
    columns = vectors.reshape(-1, vectors.shape[-1]).T
    return (matrix @ columns).T.reshape(*vectors.shape[:-1], matrix.shape[0])


def scatter_product(rows: Tensor, columns: Tensor, values: Tensor, vectors: Tensor, length: int) -> Tensor:
    """From (..., N) to (..., length), for the matrix that has `values` at `rows` and `columns`."""
    terms = vectors[..., columns] * values
    return terms.new_zeros(*terms.shape[:-1], length).scatter_add(-1, rows.expand_as(terms), terms)


def _use_up_notices() -> None:
    """torch warns once in a process that CSR is in beta. Filtering that in a product would not be thread-safe."""
    with warnings.catch_warnings(action="ignore"):
        index = torch.zeros(2, 1, dtype=torch.long, device="cpu")
        torch.sparse_coo_tensor(index, torch.ones(1, device="cpu"), (1, 1), device="cpu").to_sparse_csr()


_use_up_notices()
