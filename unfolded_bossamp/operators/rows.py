"""An operator with only some of its rows, for checks on measurements that were held out."""

import torch
from torch import Tensor

from ..utilities.tensors import real_type, with_precision
from .base import Operator, RowEigenbasis, Wrapper
from .composed import Composed
from .masks import Mask, MaskedFourier, checked_rows, put_entries
from .matrices import Dense, Sparse
from .subsampled import SubsampledDCT, SubsampledFourier


def take_rows(operator: Operator, rows: Tensor) -> Operator:
    """The operator that gives `operator(x)[..., rows]`, of the same kind where it can be. `rows` are distinct."""
    rows = checked_rows(rows, operator.shape[0]).to(operator.device)
    if isinstance(operator, Dense):
        return Dense(operator.matrix[..., rows, :])
    if isinstance(operator, Sparse):
        matrix = torch.sparse_coo_tensor(operator.indices, operator.values, operator.shape, check_invariants=False)
        return Sparse(matrix.index_select(0, rows))
    if isinstance(operator, Composed):
        return Composed(take_rows(operator.operator, rows), operator.basis)
    if isinstance(operator, SubsampledDCT | SubsampledFourier):
        return type(operator)(operator.shape[1], rows=operator.rows[rows])
    if isinstance(operator, Mask | MaskedFourier) and not operator.batch_shape:
        return _rows_of_a_mask(operator, rows)
    if isinstance(operator, Rows):
        return Rows(operator.operator, operator.rows[rows])
    return Rows(operator, rows)


def _rows_of_a_mask(operator: Mask | MaskedFourier, rows: Tensor) -> Operator:
    flat_mask = torch.zeros_like(operator.mask).flatten().index_fill(0, operator.places[rows], True)
    mask = flat_mask.view(operator.grid)
    fewer: Operator
    if isinstance(operator, Mask):
        fewer = Mask(mask, operator.axes)
    else:
        fewer = MaskedFourier(mask, operator.centered, operator.axes)
    if (rows.diff() > 0).all():
        return fewer
    ranks = rows.argsort().argsort()  # A mask lists its samples in order, which these rows are not in.
    return Rows(fewer, ranks)


class Rows(Wrapper):
    """`operator(x)[..., rows]`."""

    rows: Tensor

    def __init__(self, operator: Operator, rows: Tensor) -> None:
        shape = (len(rows), operator.shape[1])
        super().__init__(operator, shape, is_complex=operator.is_complex, orthonormal_rows=operator.orthonormal_rows)
        self.real_domain = operator.real_domain
        self.register_buffer("rows", rows)

    @property
    def dtype(self) -> torch.dtype | None:
        return self.operator.dtype

    @property
    def device(self) -> torch.device | None:
        return self.operator.device

    def forward(self, x: Tensor) -> Tensor:
        y = self.operator(x)
        return y.index_select(-1, self.rows.to(y.device))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(self._fill(y))

    def column_energy(self, dtype: torch.dtype | None = None) -> Tensor:
        if self.shape == self.operator.shape:
            return self.operator.column_energy(dtype)
        ones = torch.ones(self.shape[0], dtype=real_type(self._entry_type(dtype)), device=self.device)
        energy = self.operator._weighted_energy(self._fill(ones))
        return super().column_energy(dtype) if energy is None else energy

    def row_eigenbasis(self, dtype: torch.dtype) -> RowEigenbasis | None:
        eigenbasis = self.operator.row_eigenbasis(dtype)
        if eigenbasis is None:
            return None
        rotation, eigenvalues = eigenbasis
        if rotation is not None:  # It mixes the rows that are kept with the others.
            return None
        return None, eigenvalues.index_select(-1, self.rows)

    def at_precision(self, dtype: torch.dtype) -> Operator:
        inner = self.operator.at_precision(dtype)
        return self if inner is self.operator else self._replaced(operator=inner)

    def _fill(self, y: Tensor) -> Tensor:
        """All of the inner operator's measurements, with zeros for the rows that are left out."""
        y = self._vector(y, self.shape[0])
        return put_entries(with_precision(y, y.dtype), self.rows.to(y.device), self.operator.shape[0])
