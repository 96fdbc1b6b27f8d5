"""The two ways to multiply by a sparse matrix: torch's compressed rows (CSR), and a scatter that works anywhere."""

import warnings

import torch
from torch import Tensor

from ..utilities.tensors import is_plain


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
