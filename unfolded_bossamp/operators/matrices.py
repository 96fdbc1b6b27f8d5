"""Operators that hold their entries."""

import warnings
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._checks import check_finite
from .._tensors import abs2, as_tensor, is_plain
from .base import Operator

_ENTRIES_IN_CACHE = 2**18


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
        self._learned = isinstance(matrix, nn.Parameter)
        if self._learned:
            self.matrix = matrix
        else:
            self.register_buffer("matrix", matrix)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(self.matrix.shape[:-2])

    def forward(self, x: Tensor) -> Tensor:
        return _times(self._vector(x, self.shape[1]), self.matrix.mT)

    def adjoint(self, y: Tensor) -> Tensor:
        y = self._vector(y, self.shape[0])
        # Conjugating the vectors costs less than conjugating the matrix.
        return _times(y.conj(), self.matrix).conj().resolve_conj() if self.is_complex else _times(y, self.matrix)

    def to_dense(self, dtype: torch.dtype | None = None) -> Tensor:
        return self.matrix.to(self._entry_type(dtype))

    def column_energy(self, dtype: torch.dtype | None = None) -> Tensor:
        matrix = self.to_dense(dtype)
        if not is_plain(matrix) or not matrix.is_cpu or matrix.numel() <= 4 * _ENTRIES_IN_CACHE:
            return abs2(matrix).sum(-2)
        parts = matrix.split(max(1, _ENTRIES_IN_CACHE * self.shape[0] // matrix.numel()), -2)
        return reduce(torch.add, (abs2(part).sum(-2) for part in parts))

    def at_precision(self, dtype: torch.dtype) -> Operator:
        return self if dtype == self.matrix.dtype else Dense(self.matrix.to(dtype))


def _times(vectors: Tensor, matrix: Tensor) -> Tensor:
    if vectors.dtype != matrix.dtype:
        dtype = torch.promote_types(vectors.dtype, matrix.dtype)
        vectors, matrix = vectors.to(dtype), matrix.to(dtype)
    # Unlike matmul, einsum does not copy a matrix along the axes over which it is shared.
    return vectors @ matrix if matrix.ndim == 2 else torch.einsum("...i,...ij->...j", vectors, matrix)


class Sparse(Operator):
    """A SciPy or torch sparse matrix, kept sparse."""

    indices: Tensor
    values: Tensor

    def __init__(self, matrix: Any) -> None:
        if matrix.ndim != 2:
            raise ValueError(f"A sparse matrix must have shape (M, N), not {tuple(matrix.shape)}.")
        if isinstance(matrix, Tensor):
            entries = matrix.to_sparse_coo().coalesce()
            indices, values = entries.indices(), entries.values().clone()
        else:
            listed = matrix.tocoo(copy=True)
            listed.sum_duplicates()
            indices, values = torch.from_numpy(np.stack([listed.row, listed.col])).long(), listed.data
        values = as_tensor(values, "The sparse matrix")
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
        vectors = vectors.to(torch.promote_types(vectors.dtype, self.values.dtype))
        if is_plain(vectors) and not self.values.requires_grad and vectors.device.type != "mps":
            matrix = self.remembered((vectors.dtype, adjoint), lambda: self._compress(vectors.dtype, adjoint))
            product = matrix @ vectors.reshape(-1, vectors.shape[-1]).T
            return product.T.reshape(*vectors.shape[:-1], matrix.shape[0])
        # Compressed layouts cannot be traced, transformed or moved to every device; a scatter can.
        (rows, columns), values, shape = self._entries(adjoint)
        terms = vectors[..., columns] * values
        return terms.new_zeros(*terms.shape[:-1], shape[0]).scatter_add(-1, rows.expand_as(terms), terms)

    def _entries(self, adjoint: bool) -> tuple[Tensor, Tensor, tuple[int, ...]]:
        if adjoint:
            return self.indices.flip(0), self.values.conj().resolve_conj(), self.shape[::-1]
        return self.indices, self.values, self.shape

    def _compress(self, dtype: torch.dtype, adjoint: bool) -> Tensor:
        indices, values, shape = self._entries(adjoint)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
            return torch.sparse_coo_tensor(indices, values.to(dtype), shape, check_invariants=True).to_sparse_csr()
