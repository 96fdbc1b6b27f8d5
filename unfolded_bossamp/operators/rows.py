"""An operator with only some of its rows, for checks on measurements that were held out."""

import torch
from torch import Tensor

from .._tensors import abs2
from .base import Operator
from .blocks import Blocks
from .composed import Composed
from .masks import Mask, MaskedFourier
from .matrices import Dense, Sparse
from .subsampled import Subsampled, SubsampledDCT, SubsampledFourier, checked_rows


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
    if isinstance(operator, Mask | MaskedFourier):
        mask = torch.zeros_like(operator.mask).masked_scatter(operator.mask, _marks(rows, operator.shape[0]))
        fewer = Mask(mask) if isinstance(operator, Mask) else MaskedFourier(mask, operator.centered)
        return fewer if bool((rows.diff() > 0).all()) else Rows(fewer, rows.argsort().argsort())
    return Rows(operator, rows)


class Rows(Subsampled):
    """`operator(x)[..., rows]`."""

    def __init__(self, operator: Operator, rows: Tensor) -> None:
        super().__init__(operator.shape[0], None, 0, rows, is_complex=operator.is_complex)
        self.shape, self.operator = (len(rows), operator.shape[1]), operator
        self.orthonormal_rows, self.real_domain = operator.orthonormal_rows, operator.real_domain

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.operator.batch_shape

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
        whole = self.operator
        if self.shape == whole.shape:
            return whole.column_energy(dtype)
        if isinstance(whole, Blocks):
            squares = abs2(whole.phi.to_dense(dtype))
            return whole.join(_marks(self.rows, whole.shape[0]).view(-1, len(squares)).to(squares) @ squares)
        return super().column_energy(dtype)


def _marks(rows: Tensor, length: int) -> Tensor:
    return rows.new_zeros(length, dtype=torch.bool).index_fill(0, rows, True)
