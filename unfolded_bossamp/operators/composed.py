"""Operators made of other operators."""

from typing import Any

import torch
from torch import Tensor

from .._tensors import abs2, complex_type
from .base import Operator, grid_of
from .bases import Basis
from .convert import as_operator
from .matrices import Dense


class Composed(Operator):
    """`operator` after `basis`: it measures the signal `basis(coefficients)`."""

    def __init__(self, operator: Any, basis: Any) -> None:
        operator, basis = as_operator(operator), as_operator(basis)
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
        super().__init__(
            (operator.shape[0], basis.shape[1]),
            is_complex=operator.is_complex or basis.is_complex,
            orthonormal_rows=operator.orthonormal_rows and basis.orthonormal_rows,
        )
        self.operator, self.basis, self.real_domain = operator, basis, operator.real_domain

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.operator.batch_shape

    @property
    def dtype(self) -> torch.dtype | None:
        outer, inner = self.operator.dtype, self.basis.dtype
        return torch.promote_types(outer, inner) if outer and inner else outer or inner

    def forward(self, x: Tensor) -> Tensor:
        return self.operator(self.basis(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.basis.adjoint(self.operator.adjoint(y))

    def to_dense(self, dtype: torch.dtype | None = None) -> Tensor:
        if not isinstance(self.operator, Dense):
            return super().to_dense(dtype)
        dtype = self._entry_type(dtype)
        return self.basis.adjoint(self.operator.matrix.to(dtype).conj()).conj().resolve_conj().to(dtype)

    def column_energy(self, dtype: torch.dtype | None = None) -> Tensor:
        return abs2(self.to_dense(dtype)).sum(-2) if isinstance(self.operator, Dense) else super().column_energy(dtype)

    def at_precision(self, dtype: torch.dtype) -> Operator:
        # A matrix is no larger for having a square basis multiplied in, and then costs nothing more to apply.
        if isinstance(self.operator, Dense) and (self.batch_shape or isinstance(self.basis, Basis | Dense)):
            return Dense(self.to_dense(dtype).to(dtype))
        return self


class Stacked(Operator):
    """A complex operator on real vectors, as a real one: its real rows above its imaginary rows."""

    def __init__(self, operator: Operator) -> None:
        super().__init__((2 * operator.shape[0], operator.shape[1]))
        self.operator = operator
        self.grid = grid_of(operator)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.operator.batch_shape

    def forward(self, x: Tensor) -> Tensor:
        return stack_parts(self.operator(x.to(complex_type(x.dtype))), -1)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(torch.complex(*y.chunk(2, -1))).real

    def column_energy(self, dtype: torch.dtype | None = None) -> Tensor:
        return self.operator.column_energy(dtype)


def stack_parts(values: Tensor, axis: int) -> Tensor:
    return torch.cat([values.real, values.imag], axis)


def stacked(operator: Operator) -> Operator:
    return Dense(stack_parts(operator.matrix, -2)) if isinstance(operator, Dense) else Stacked(operator)


class ScaledColumns(Operator):
    """`operator` with column n multiplied by `scale[n]`."""

    scale: Tensor

    def __init__(self, operator: Operator, scale: Tensor) -> None:
        super().__init__(operator.shape, is_complex=operator.is_complex)
        self.operator = operator
        self.register_buffer("scale", scale)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.operator.batch_shape

    def forward(self, x: Tensor) -> Tensor:
        return self.operator(x * self.scale)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(y) * self.scale

    def column_energy(self, dtype: torch.dtype | None = None) -> Tensor:
        return self.operator.column_energy(dtype) * self.scale.square()


def scaled_columns(operator: Operator, scale: Tensor) -> Operator:
    if isinstance(operator, Dense):
        return Dense(operator.matrix * scale.unsqueeze(-2))
    return ScaledColumns(operator, scale)
