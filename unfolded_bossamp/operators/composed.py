"""Operators made of other operators."""

from typing import Any

import torch
from torch import Tensor

from ..utilities.tensors import abs2, complex_type, is_plain
from .base import Operator, RowEigenbasis, Wrapper
from .bases import Basis, WaveletBasis
from .convert import as_operator
from .matrices import Dense

_ROUNDING = 100  # Scales that differ by fewer machine epsilons count as equal.

_MOST_ENTRIES_OF_A_MATRIX = 2**18


class Composed(Wrapper):
    """`operator` after `basis`: it measures the signal `basis(coefficients)`."""

    def __init__(self, operator: Any, basis: Any) -> None:
        operator = as_operator(operator)
        basis = as_operator(basis)
        _check_basis(operator, basis)
        shape = (operator.shape[0], basis.shape[1])
        is_complex = operator.is_complex or basis.is_complex
        orthonormal_rows = operator.orthonormal_rows and basis.orthonormal_rows
        super().__init__(operator, shape, is_complex=is_complex, orthonormal_rows=orthonormal_rows)
        self.basis = basis
        self.grid = ()  # Its unknowns are coefficients, not pixels.
        self.real_domain = operator.real_domain

    @property
    def dtype(self) -> torch.dtype | None:
        outer = self.operator.dtype
        inner = self.basis.dtype
        if outer is None or inner is None:
            return outer or inner
        return torch.promote_types(outer, inner)

    def forward(self, x: Tensor) -> Tensor:
        return self.operator(self.basis(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.basis.adjoint(self.operator.adjoint(y))

    def flatten(self, y: Any) -> Tensor:
        return self.operator.flatten(y)

    def to_dense(self, dtype: torch.dtype | None = None) -> Tensor:
        if not isinstance(self.operator, Dense):
            return super().to_dense(dtype)
        # A row of A B is the conjugate of B^H applied to the conjugate of that row of A.
        dtype = self._entry_type(dtype)
        conjugate_rows = self.basis.adjoint(self.operator.matrix.to(dtype).conj())
        return conjugate_rows.conj().resolve_conj().to(dtype)

    def column_energy(self, dtype: torch.dtype | None = None) -> Tensor:
        if isinstance(self.operator, Dense):
            return abs2(self.to_dense(dtype)).sum(-2)
        return super().column_energy(dtype)

    def row_eigenbasis(self, dtype: torch.dtype) -> RowEigenbasis | None:
        return self.operator.row_eigenbasis(dtype) if self.basis.orthonormal_rows else None

    def at_precision(self, dtype: torch.dtype) -> Operator:
        if not self._is_quicker_as_a_matrix():
            return self
        matrix = Dense(self.to_dense(dtype).to(dtype))
        matrix.orthonormal_rows = self.orthonormal_rows
        return matrix

    def _is_quicker_as_a_matrix(self) -> bool:
        # A matrix is no larger for having a square basis multiplied in, and then costs nothing more to apply.
        if isinstance(self.operator, Dense) and (self.batch_shape or isinstance(self.basis, Basis | Dense)):
            return True
        # A wavelet transform is a hundred small operations, however short the signal.
        if self.real_domain or self.batch_shape or torch.compiler.is_compiling():
            return False
        return isinstance(self.basis, WaveletBasis) and self.shape[0] * self.shape[1] <= _MOST_ENTRIES_OF_A_MATRIX


def _check_basis(operator: Operator, basis: Operator) -> None:
    if basis.shape[0] != operator.shape[1] or basis.batch_shape:
        raise ValueError(
            f"The operator measures signals of {operator.shape[1]} entries, but the basis has shape "
            f"{(*basis.batch_shape, *basis.shape)}. It needs one row an entry: signal = basis @ coefficients."
        )
    if basis.real_domain or (operator.real_domain and basis.is_complex):
        raise ValueError(
            "An operator whose adjoint returns real values measures real signals. It takes only a real basis, "
            "and cannot be a basis itself."
        )


class Stacked(Wrapper):
    """A complex operator on real vectors, as a real one: its real rows above its imaginary rows."""

    def __init__(self, operator: Operator) -> None:
        m, n = operator.shape
        super().__init__(operator, (2 * m, n), is_complex=False)

    def forward(self, x: Tensor) -> Tensor:
        y = self.operator(x.to(complex_type(x.dtype)))
        return stack_parts(y, -1)

    def adjoint(self, y: Tensor) -> Tensor:
        real, imaginary = y.chunk(2, -1)
        return self.operator.adjoint(torch.complex(real, imaginary)).real

    def column_energy(self, dtype: torch.dtype | None = None) -> Tensor:
        return self.operator.column_energy(dtype)


def stack_parts(values: Tensor, axis: int) -> Tensor:
    return torch.cat([values.real, values.imag], axis)


def stacked(operator: Operator) -> Operator:
    """`Stacked(operator)`, as a matrix if `operator` is one."""
    if isinstance(operator, Dense):
        return Dense(stack_parts(operator.matrix, -2))
    return Stacked(operator)


class ScaledColumns(Wrapper):
    """`operator` with column n multiplied by `scale[..., n]`."""

    scale: Tensor

    def __init__(self, operator: Operator, scale: Tensor) -> None:
        super().__init__(operator, operator.shape, is_complex=operator.is_complex)
        self.register_buffer("scale", scale)

    def forward(self, x: Tensor) -> Tensor:
        return self.operator(x * self.scale)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(y) * self.scale

    def column_energy(self, dtype: torch.dtype | None = None) -> Tensor:
        return self.operator.column_energy(dtype) * self.scale.square()

    def row_eigenbasis(self, dtype: torch.dtype) -> RowEigenbasis | None:
        """The inner operator's, if all columns have the same scale. This looks at the values."""
        eigenbasis = self.operator.row_eigenbasis(dtype)
        if eigenbasis is None or not is_plain(self.scale):
            return None
        common = self.scale.mean(-1, keepdim=True)
        rounding = _ROUNDING * torch.finfo(common.dtype).eps * common
        if ((self.scale - common).abs() > rounding).any():
            return None
        rotation, eigenvalues = eigenbasis
        return rotation, eigenvalues * common.square()

    def take_matrices(self, index: Tensor) -> Operator | None:
        inner = self.operator.take_matrices(index)
        if inner is None:
            return None
        return self._replaced(operator=inner, scale=self._at_matrices(self.scale, 1, index))


def scaled_columns(operator: Operator, scale: Tensor) -> Operator:
    """`ScaledColumns(operator, scale)`, as a matrix if `operator` is one."""
    if isinstance(operator, Dense):
        return Dense(operator.matrix * scale.unsqueeze(-2))
    return ScaledColumns(operator, scale)
