"""What every operator offers, worked out from its two products alone."""

import math
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, nn

from .._checks import check_count, seeded
from .._limits import require_memory
from .._tensors import Module, abs2, as_tensor, complex_type, modules_of, real_type

T = TypeVar("T")

_ENTRIES_AT_ONCE = 2**22
_MOST_ENTRIES_VISITED = 2**26
_PROBES = 32


class Operator(Module):
    """A linear map from (..., N) to (..., M). A subclass defines `forward` and `adjoint`.

    Args:
        shape: (M, N).
        is_complex: Whether its entries are complex.
        orthonormal_rows: Whether A A^H = I, which spares VAMP a factorization.

    Attributes:
        real_domain: Whether a complex operator measures only real signals. `forward` then reads the real part of
            x, and `adjoint` returns the real part of A^H y.
    """

    real_domain = False
    stores_half = True
    _place: Tensor | None = None  # Empty, on the device it was moved to. As a buffer it would count as held.

    def __init__(self, shape: tuple[int, int], *, is_complex: bool = False, orthonormal_rows: bool = False) -> None:
        super().__init__()
        if len(shape) != 2:
            raise ValueError(f"An operator's shape is (M, N), not {shape!r}.")
        self.shape = (check_count(shape[0], "The number of rows"), check_count(shape[1], "The number of columns"))
        self.is_complex, self.orthonormal_rows = is_complex, orthonormal_rows
        self._memory: dict[Hashable, Any] = {}
        self._stamp: list[Any] = []

    def forward(self, x: Tensor) -> Tensor:
        """A x, from (..., N) to (..., M)."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(x).")

    def adjoint(self, y: Tensor) -> Tensor:
        """A^H y, from (..., M) to (..., N)."""
        raise NotImplementedError(f"{type(self).__name__} must define adjoint(y).")

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of an operator that holds several matrices."""
        return ()

    @property
    def dtype(self) -> torch.dtype | None:
        """The type of its entries, or None if it works at the precision of its input."""
        types = [tensor.dtype for tensor in self.held_tensors() if tensor.is_floating_point() or tensor.is_complex()]
        return types[0] if types else None

    @property
    def device(self) -> torch.device | None:
        """Where its tensors are or, if it has none, where it was moved to. With None it follows its input."""
        parts = modules_of(self)
        tensors = _tensors_of(parts) or [p._place for p in parts if isinstance(p, Operator) and p._place is not None]
        return tensors[0].device if tensors else None

    def to_dense(self, dtype: torch.dtype | None = None) -> Tensor:
        """The matrix, (..., M, N)."""
        dtype = self._entry_type(dtype)
        require_memory(
            2 * math.prod((*self.batch_shape, *self.shape)) * dtype.itemsize,
            f"The dense matrix of a {self.shape[0]:,} x {self.shape[1]:,} operator",
            'Use linear="amp" or "vamp", which need only its products.',
        )
        return torch.cat(list(self._rows(dtype))).movedim(0, -2)

    def column_energy(self, dtype: torch.dtype | None = None) -> Tensor:
        """The squared norm of each column, (..., N). Past 2^26 entries it is estimated from random probes."""
        dtype = self._entry_type(dtype)
        if self.shape[0] * self.shape[1] <= _MOST_ENTRIES_VISITED:
            return torch.stack([abs2(rows).sum(0) for rows in self._rows(dtype)]).sum(0)
        probes = self.sign_probes(_PROBES, dtype, self.shape[0]).split(4)
        estimate = torch.stack([abs2(self._combine_rows(probe)).sum(0) for probe in probes]).sum(0) / _PROBES
        # Columns that differ by no more than the probes' own scatter are taken as equal.
        mean = estimate.mean(-1, keepdim=True)
        return torch.where(estimate.var(-1, keepdim=True) < 3 / _PROBES * mean.square(), mean, estimate)

    def row_eigenbasis(self, dtype: torch.dtype) -> "tuple[Operator | None, Tensor] | None":
        """`(U^H, eigenvalues)` of A A^H, if they are known without a factorization. The stages then solve directly.

        The real eigenvalues (..., M) have the precision of `dtype`. `U^H` is None where the rows are orthogonal.
        """
        return None

    def diagonal_gram(self, dtype: torch.dtype) -> Tensor | None:
        """The diagonal (..., M) of A A^H if the rows are orthogonal, as a mask's are, and otherwise None.

        It costs two products each way, and looks at their values.
        """
        m, dtype = self.shape[0], self._entry_type(dtype)
        noise = torch.randn(m, dtype=dtype, generator=seeded(m), device="cpu").to(self.device)
        probes = self._for_each_matrix(torch.stack([torch.ones_like(noise), noise]))
        sums, mixed = self.forward(self.adjoint(probes))
        rounding = 100 * torch.finfo(dtype).eps
        if self.dtype is not None:
            rounding = max(rounding, 100 * torch.finfo(real_type(self.dtype)).eps)
        diagonal = sums.real
        floor = rounding * diagonal.amax(-1, keepdim=True)
        if not ((mixed - diagonal * noise).abs() <= floor).all():
            return None
        return torch.where(diagonal > floor, diagonal, 0.0)

    def extra_repr(self) -> str:
        return " x ".join(map(str, (*self.batch_shape, *self.shape)))

    def _entry_type(self, dtype: torch.dtype | None) -> torch.dtype:
        dtype = dtype or self.dtype or torch.get_default_dtype()
        return complex_type(dtype) if self.is_complex else real_type(dtype)

    def _rows(self, dtype: torch.dtype) -> Iterator[Tensor]:
        index = torch.arange(self.shape[0], device=self.device)
        for some in index.split(max(1, _ENTRIES_AT_ONCE // (max(self.shape) * math.prod(self.batch_shape)))):
            yield self._combine_rows((some[:, None] == index).to(dtype))

    def _combine_rows(self, weights: Tensor) -> Tensor:
        """w^T A for real weights (count, M), as (count, ..., N)."""
        weights = self._for_each_matrix(weights)
        if self.real_domain:
            return torch.complex(self.adjoint(weights), self.adjoint(1j * weights))
        return self.adjoint(weights).conj().resolve_conj()

    def _for_each_matrix(self, vectors: Tensor) -> Tensor:
        """From (count, length) to (count, *batch_shape, length)."""
        return vectors.unflatten(0, (-1, *(1,) * len(self.batch_shape))).expand(-1, *self.batch_shape, -1)

    def sign_probes(self, count: int, dtype: torch.dtype, length: int) -> Tensor:
        """Vectors of random signs, the same ones at every call."""
        signs = torch.randint(2, (count, length), generator=seeded(0), dtype=torch.int8, device="cpu") * 2 - 1
        return signs.to(self.device, dtype)

    def _vector(self, value: Any, length: int) -> Tensor:
        """The checked argument of a product."""
        if not isinstance(value, Tensor):
            value = as_tensor(value, "An operator's argument", device=self.device)
        elif not (value.is_floating_point() or value.is_complex()):
            value = as_tensor(value, "An operator's argument")
        if value.shape[-1:] != (length,):
            raise ValueError(
                f"This product of a {self.shape[0]} x {self.shape[1]} operator takes {length} entries on the "
                f"last axis, not shape {tuple(value.shape)}."
            )
        return value

    def at_precision(self, dtype: torch.dtype) -> "Operator":
        """The same map, ready for many products with vectors of `dtype`."""
        return self

    def held_tensors(self) -> list[Tensor]:
        parts = modules_of(self)
        return _tensors_of(parts) + [t for part in parts if isinstance(part, Operator) for t in part._outside_tensors()]

    def _outside_tensors(self) -> list[Tensor]:
        """Tensors that the products depend on, but that the module does not own."""
        return []

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        if _names_a_device(fn):
            before, self._place = self.device, fn(torch.empty(0, dtype=torch.bool, device="cpu"))
            if before != self._place.device:  # Without tensors, nothing else would show the move.
                self._memory, self._stamp = {}, []
        return super()._apply(fn, recurse)

    def remembered(self, key: Hashable, compute: Callable[[], T]) -> T:
        """`compute()`, kept until one of the operator's tensors is replaced, moved or written to."""
        tensors = self.held_tensors()
        if any(tensor.requires_grad for tensor in tensors):
            if not torch.compiler.is_compiling():
                self._stamp = []  # A fused optimizer's writes are not counted.
            return compute()
        if torch.compiler.is_compiling():
            return self._memory[key] if key in self._memory else compute()
        if any(tensor.is_inference() for tensor in tensors):  # These do not count their writes.
            return compute()
        stamp = [(id(tensor), tensor._version, tensor.dtype, tensor.device) for tensor in tensors]
        if stamp != self._stamp:
            # Holding the tensors keeps their ids from being reused.
            self._memory, self._stamp = {"tensors": tensors}, stamp
        if key not in self._memory:
            with torch.inference_mode(False), torch.no_grad():
                self._memory[key] = compute()
        return self._memory[key]

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_memory": {}, "_stamp": []}


def is_one_for_all_blocks(operator: Operator) -> bool:
    """Whether the vectors on the axis before the last have the same matrix."""
    return operator.batch_shape[-1:] in ((), (1,))


def grid_of(operator: Operator) -> tuple[int, ...]:
    """The signal's shape, or () if the operator does not know it."""
    return tuple(getattr(operator, "grid", None) or getattr(operator, "image_shape", None) or ())


def _tensors_of(parts: list[nn.Module]) -> list[Tensor]:
    tables: list[Any] = [*(part._parameters for part in parts), *(part._buffers for part in parts)]
    return [tensor for table in tables for tensor in table.values() if tensor is not None]


def _names_a_device(convert: Callable[[Tensor], Tensor]) -> bool:
    """Whether `convert` is a move, as `.cpu()` is, and not only a change of type, as `.double()` is."""
    if convert(torch.empty(0, dtype=torch.bool, device="cpu")).device.type != "cpu":
        return True
    try:
        return not convert(torch.empty(0, dtype=torch.bool, device="meta")).is_meta
    except RuntimeError:  # Nothing can be copied out of the meta device.
        return True
