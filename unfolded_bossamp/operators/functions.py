"""An operator given as two functions, in torch or in NumPy."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from ..utilities.checks import check_count
from ..utilities.tensors import by_parts, complex_type, has_doubles, real_type, with_precision
from .base import Operator
from .conventions import TYPES, Function, Side, dot_test, find_convention, takes_single_too

_TOMOGRAPHY_ADVICE = " scikit-image's radon and iradon are no such pair: use ub.operators.Radon(shape, angles)."


class FromFunctions(Operator):
    """The map `forward` with its `adjoint`, which are checked against each other by a dot test.

    The functions may take tensors or NumPy arrays, and one argument or a batch; trying them shows which. If
    `forward` returns complex values and `adjoint` real ones, the signal is real: see `real_domain`.
    They must stay the same map: what is derived from them is kept until a module among them changes. Tensors that
    require a gradient when the operator is built may change, and get their gradients.

    Args:
        forward: From (..., N) to (..., M).
        adjoint: The conjugate transpose, from (..., M) to (..., N).
        shape: (M, N).
        dtype: The type that the functions take. By default, the first that works.
        device: Where the functions take their tensors.
        image_shape: The shape in which the functions take and return a signal, if not (N,).
        measurement_shape: The same for measurements, if not (M,). The operator's own vectors are always flat.
    """

    anchor: Tensor

    _calls_the_user = True

    def __init__(
        self,
        forward: Function,
        adjoint: Function,
        shape: tuple[int, int],
        *,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        image_shape: Sequence[int] | None = None,
        measurement_shape: Sequence[int] | None = None,
    ) -> None:
        super().__init__(shape)
        self._forward = forward
        self._adjoint = adjoint
        self.measurement_shape = _checked_shape(measurement_shape, self.shape[0], "measurement_shape")
        self.image_shape = _checked_shape(image_shape, self.shape[1], "image_shape")
        self.grid = self.image_shape
        self.register_buffer("anchor", torch.empty(0, dtype=torch.bool, device=device), persistent=False)

        self._convention = find_convention(*self._sides(), _types_to_try(dtype), self.device)
        self.real_domain = self._convention.real_domain
        self.is_complex = self._convention.dtype.is_complex or self.real_domain
        self._any_precision = dtype is None and takes_single_too(self._convention, *self._sides(), self.device)
        self._closed_over = self._find_leaves()
        dot_test(self, advice="" if self.is_complex else _TOMOGRAPHY_ADVICE)

    @property
    def dtype(self) -> torch.dtype | None:
        if self._any_precision:
            return None
        dtype = self._convention.dtype
        if self._convention.numpy and not has_doubles(self.device):
            dtype = torch.float32  # NumPy's doubles are rounded on their way to the device.
        return complex_type(dtype) if self.is_complex else dtype

    def forward(self, x: Tensor) -> Tensor:
        return self._product(self._vector(x, self.shape[1]), adjoint=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._product(self._vector(y, self.shape[0]), adjoint=True)

    def flatten(self, y: Any) -> Tensor:
        """Measurements (..., *measurement_shape) as (..., M). Those that are flat already stay so."""
        return self._flatten_arrays(y, self.measurement_shape)

    def _sides(self) -> tuple[Side, Side]:
        return (
            Side(self._forward, self.image_shape, self.measurement_shape),
            Side(self._adjoint, self.measurement_shape, self.image_shape),
        )

    def _product(self, vectors: Tensor, *, adjoint: bool) -> Tensor:
        if vectors.is_complex() and not self.is_complex:
            return by_parts(lambda part: self._product(part, adjoint=adjoint), vectors)
        rows = vectors.reshape(-1, vectors.shape[-1])
        reads_real_part = self.real_domain and not adjoint
        rows = rows.real if reads_real_part else rows.to(self._entry_type(rows.dtype))
        result = _ThroughNumPy.apply(rows, self, adjoint) if self._convention.numpy else self._call(rows, adjoint)
        return result.reshape(*vectors.shape[:-1], result.shape[-1])

    def _call(self, rows: Tensor, adjoint: bool) -> Tensor:
        """Hand `rows` to one of the functions in the way that it wants, and bring the results back."""
        convention = self._convention
        dtype = real_type(rows.dtype) if self._any_precision else convention.dtype
        if rows.is_complex() or convention.dtype.is_complex:
            dtype = complex_type(dtype)
        arguments = rows.cpu() if convention.numpy else rows
        forward_side, adjoint_side = self._sides()
        result = convention.apply(adjoint_side if adjoint else forward_side, arguments.to(dtype))
        if self.real_domain and adjoint:
            result = result.real
        return with_precision(result, rows.dtype).flatten(1).to(rows.device)

    def _find_leaves(self) -> list[Tensor]:
        """The tensors that the functions pass gradients to, which a closure hides from `parameters()`."""
        pending: list[Any] = []
        # A function that cannot run under autograd passes no gradients.
        with torch.inference_mode(False), torch.enable_grad(), suppress(RuntimeError):
            pending = [result.grad_fn for result in self._convention.samples(*self._sides(), self.device)]
        seen = set()
        leaves = []
        while pending:
            node = pending.pop()
            if node is None or node in seen:
                continue
            seen.add(node)
            pending.extend(earlier for earlier, _ in node.next_functions)
            if hasattr(node, "variable"):
                leaves.append(node.variable)
        return leaves

    def _outside_tensors(self) -> list[Tensor]:
        return self._closed_over


def _types_to_try(dtype: torch.dtype | None) -> tuple[torch.dtype, ...]:
    if dtype is None:
        return TYPES
    if dtype.is_complex:
        return (dtype, real_type(dtype))  # A complex operator may take only real signals.
    return (dtype,)


def _checked_shape(shape: Sequence[int] | None, entries: int, name: str) -> tuple[int, ...]:
    if shape is None:
        return (entries,)
    sides = tuple(check_count(side, f"Each side of {name}") for side in shape)
    if not sides or math.prod(sides) != entries:
        raise ValueError(f"{name} must have the operator's {entries} entries, but is {sides}.")
    return sides


class _ThroughNumPy(torch.autograd.Function):
    """The gradient of a linear map is its adjoint, so it needs no autograd inside the functions."""

    @staticmethod
    def forward(context: Any, rows: Tensor, operator: FromFunctions, adjoint: bool) -> Tensor:
        context.operator = operator
        context.adjoint = adjoint
        return operator._call(rows, adjoint)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return context.operator._product(gradient, adjoint=not context.adjoint), None, None
