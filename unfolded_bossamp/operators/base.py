"""What every operator offers, worked out from its two products alone."""

from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._checks import check_count, seeded
from .._limits import require_memory
from .._tensors import Module, abs2, as_tensor, complex_type, real_type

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
        tensors = self.held_tensors()
        return tensors[0].device if tensors else None

    def to_dense(self, dtype: torch.dtype | None = None) -> Tensor:
        """The matrix, (..., M, N)."""
        dtype = self._entry_type(dtype)
        require_memory(
            2 * self.shape[0] * self.shape[1] * dtype.itemsize,
            f"The dense matrix of a {self.shape[0]:,} x {self.shape[1]:,} operator",
            'Use linear="amp" or "vamp", which need only its products.',
        )
        return torch.cat(list(self._rows(dtype)))

    def column_energy(self, dtype: torch.dtype | None = None) -> Tensor:
        """The squared norm of each column, (..., N). Past 2^26 entries it is estimated from random probes."""
        dtype = self._entry_type(dtype)
        if self.shape[0] * self.shape[1] <= _MOST_ENTRIES_VISITED:
            return torch.stack([abs2(rows).sum(0) for rows in self._rows(dtype)]).sum(0)
        probes = self.sign_probes(_PROBES, dtype, self.shape[0]).split(4)
        estimate = torch.stack([abs2(self.adjoint(probe)).sum(0) for probe in probes]).sum(0) / _PROBES
        # Columns that differ by no more than the probes' own scatter are taken as equal.
        mean = estimate.mean()
        return torch.where(estimate.var() < 3 / _PROBES * mean.square(), mean, estimate)

    def extra_repr(self) -> str:
        return " x ".join(map(str, (*self.batch_shape, *self.shape)))

    def _entry_type(self, dtype: torch.dtype | None) -> torch.dtype:
        dtype = dtype or self.dtype or torch.get_default_dtype()
        return complex_type(dtype) if self.is_complex else real_type(dtype)

    def _rows(self, dtype: torch.dtype) -> Iterator[Tensor]:
        index = torch.arange(self.shape[0], device=self.device)
        for some in index.split(max(1, _ENTRIES_AT_ONCE // max(self.shape))):
            yield self.adjoint((some[:, None] == index).to(dtype)).conj().resolve_conj()

    def sign_probes(self, count: int, dtype: torch.dtype, length: int) -> Tensor:
        """Vectors of random signs, the same ones at every call."""
        signs = torch.randint(2, (count, length), generator=seeded(0), dtype=torch.int8) * 2 - 1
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
        return [*self.parameters(), *self.buffers()]

    def remembered(self, key: Hashable, compute: Callable[[], T]) -> T:
        """`compute()`, kept until one of the operator's tensors is replaced, moved or written to."""
        tensors = self.held_tensors()
        if any(tensor.requires_grad for tensor in tensors):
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
