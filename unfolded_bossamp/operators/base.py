"""What every operator offers, worked out from its two products alone."""

import copy
import math
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, Self, TypeVar

import torch
from torch import Tensor, nn

from ..utilities.checks import check_count, seeded
from ..utilities.limits import require_memory
from ..utilities.tensors import Module, abs2, as_tensor, complex_type, fixed_signs, modules_of, real_type

T = TypeVar("T")
RowEigenbasis = tuple["Operator | None", Tensor]
Index = tuple[Any, ...]  # Into pictures: an ellipsis, and then a slice for each of their axes.

_ENTRIES_AT_ONCE = 2**22
_MOST_ENTRIES_VISITED = 2**26
_PROBES = 32
_PROBES_AT_ONCE = 4
_PROBE_SCATTER = 3 / _PROBES  # The relative variance of an estimate from the probes is at most 2 / _PROBES.
_ROUNDING = 100  # The error of a product, in machine epsilons.


class Operator(Module):
    """A linear map from (..., N) to (..., M). A subclass defines `forward` and `adjoint`.

    Args:
        shape: (M, N).
        is_complex: Whether its entries are complex.
        orthonormal_rows: Whether A A^H = I, which spares VAMP a factorization.

    Attributes:
        grid: The shape of the signal or picture that `x` holds row by row, or () if the operator does not know it.
        real_domain: Whether a complex operator measures only real signals. `forward` then reads the real part of
            x, and `adjoint` returns the real part of A^H y.
    """

    grid: tuple[int, ...] = ()
    real_domain = False
    _calls_the_user = False
    stores_half = True
    _place: Tensor | None = None  # Empty, on the device it was moved to. As a buffer it would count as held.

    def __init__(self, shape: tuple[int, int], *, is_complex: bool = False, orthonormal_rows: bool = False) -> None:
        super().__init__()
        if len(shape) != 2:
            raise ValueError(f"An operator's shape is (M, N), not {shape!r}.")
        m = check_count(shape[0], "The number of rows")
        n = check_count(shape[1], "The number of columns")
        self.shape = (m, n)
        self.is_complex = is_complex
        self.orthonormal_rows = orthonormal_rows
        self._memory: dict[Hashable, Any] = {}
        self._stamp: list[Any] = []

    def forward(self, x: Tensor) -> Tensor:
        """A x, from (..., N) to (..., M)."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(x).")

    def adjoint(self, y: Tensor) -> Tensor:
        """A^H y, from (..., M) to (..., N)."""
        raise NotImplementedError(f"{type(self).__name__} must define adjoint(y).")

    def flatten(self, y: Any) -> Tensor:
        """Measurements in the instrument's own layout, such as a sinogram, as (..., M). Flat ones are unchanged."""
        return y

    def misfits(self, y: Tensor, x: Tensor) -> list[str]:
        """The signs that `y` (..., M) was not measured as this operator says, given the answer `x` (..., N).

        Each names a cause and what to do about it. `recover` doubts an answer that has any.
        """
        return []

    def mended(self, y: Tensor) -> "Mended":
        """The problem as it was really measured, where `y` (..., M) shows that. `prior="picture"` solves that one."""
        return Mended(self, y)

    def crop(self, x: Tensor) -> Tensor:
        """From (..., N) to the picture that the measurements show, which is all of `grid` unless borders are open."""
        return self._vector(x, self.shape[1]).unflatten(-1, self.grid or (-1,))

    def window(self, y: Tensor, index: Index) -> "tuple[Operator, Tensor] | None":
        """The operator and the measurements of `crop(x)[index]` alone, if measurements are so local."""
        return None

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of an operator that holds several matrices."""
        return ()

    @property
    def dtype(self) -> torch.dtype | None:
        """The type of its entries, or None if it works at the precision of its input."""
        for tensor in self.held_tensors():
            if tensor.is_floating_point() or tensor.is_complex():
                return tensor.dtype
        return None

    @property
    def device(self) -> torch.device | None:
        """Where its tensors are or, if it has none, where it was moved to. With None it follows its input."""
        parts = modules_of(self)
        tensors = _tensors_of(parts)
        if tensors:
            return tensors[0].device
        for part in parts:
            if isinstance(part, Operator) and part._place is not None:
                return part._place.device
        return None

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
        m, n = self.shape
        if m * n > _MOST_ENTRIES_VISITED:
            return self._estimated_energy(dtype)
        partial_sums = [abs2(rows).sum(0) for rows in self._rows(dtype)]
        return torch.stack(partial_sums).sum(0)

    def rough_column_energy(self, dtype: torch.dtype | None = None) -> Tensor:
        """`column_energy`, but estimated from a few probes wherever it would call the user's code for each row."""
        calls_the_user = any(isinstance(part, Operator) and part._calls_the_user for part in modules_of(self))
        if calls_the_user and self.shape[0] > 4 * _PROBES:
            return self._estimated_energy(self._entry_type(dtype))
        return self.column_energy(dtype)

    def row_eigenbasis(self, dtype: torch.dtype) -> RowEigenbasis | None:
        """`(U^H, eigenvalues)` of A A^H, if they are known without a factorization. The stages then solve directly.

        The real eigenvalues (..., M) have the precision of `dtype`. `U^H` is None where the rows are orthogonal.
        """
        return None

    def diagonal_gram(self, dtype: torch.dtype) -> Tensor | None:
        """The diagonal (..., M) of A A^H if the rows are orthogonal, as a mask's are, and otherwise None.

        It costs two products each way, and looks at their values.
        """
        m = self.shape[0]
        dtype = self._entry_type(dtype)
        noise = torch.randn(m, dtype=dtype, generator=seeded(m), device="cpu").to(self.device)
        probes = self._for_each_matrix(torch.stack([torch.ones_like(noise), noise]))
        row_sums, noise_image = self.forward(self.adjoint(probes))
        diagonal = row_sums.real

        epsilon = torch.finfo(dtype).eps
        if self.dtype is not None:
            epsilon = max(epsilon, torch.finfo(real_type(self.dtype)).eps)
        floor = _ROUNDING * epsilon * diagonal.amax(-1, keepdim=True)
        off_diagonal = noise_image - diagonal * noise
        if not (off_diagonal.abs() <= floor).all():
            return None
        return torch.where(diagonal > floor, diagonal, 0.0)

    def take_matrices(self, index: Tensor) -> "Operator | None":
        """The operator of the matrices at `index` in the flattened batch. Its `batch_shape` is the shape of `index`.

        None means that this operator can only be applied to its whole batch.
        """
        return None

    def at_precision(self, dtype: torch.dtype) -> "Operator":
        """The same map, ready for many products with vectors of `dtype`."""
        return self

    def sign_probes(self, count: int, dtype: torch.dtype, length: int) -> Tensor:
        """Vectors of random signs, the same ones at every call."""
        if torch.compiler.is_dynamo_compiling():  # A graph cannot hold a generator.
            return fixed_signs(count * length, dtype, self.device).view(count, length)
        bits = torch.randint(2, (count, length), generator=seeded(0), dtype=torch.int8, device="cpu")
        return (2 * bits - 1).to(self.device, dtype)

    def held_tensors(self) -> list[Tensor]:
        """Every tensor that the products depend on."""
        parts = modules_of(self)
        tensors = _tensors_of(parts)
        for part in parts:
            if isinstance(part, Operator):
                tensors += part._outside_tensors()
        return tensors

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
            self._memory = {"tensors": tensors}  # Holding the tensors keeps their ids from being reused.
            self._stamp = stamp
        if key not in self._memory:
            with torch.inference_mode(False), torch.no_grad():
                self._memory[key] = compute()
        return self._memory[key]

    def extra_repr(self) -> str:
        return " x ".join(map(str, (*self.batch_shape, *self.shape)))

    def _weighted_energy(self, weights: Tensor) -> Tensor | None:
        """The sum over m of `weights[m] |A[m, n]|^2`, (..., N), if there is a formula for it. `weights` is (M,)."""
        return None

    def _estimated_energy(self, dtype: torch.dtype) -> Tensor:
        probes = self.sign_probes(_PROBES, dtype, self.shape[0])
        partial_sums = [abs2(self._combine_rows(some)).sum(0) for some in probes.split(_PROBES_AT_ONCE)]
        estimate = torch.stack(partial_sums).sum(0) / _PROBES
        # Columns that differ by no more than the probes' own scatter are taken as equal.
        mean = estimate.mean(-1, keepdim=True)
        are_equal = estimate.var(-1, keepdim=True) < _PROBE_SCATTER * mean.square()
        return torch.where(are_equal, mean, estimate)

    def _entry_type(self, dtype: torch.dtype | None) -> torch.dtype:
        """The type of its entries at the precision of `dtype`."""
        if dtype is None:
            dtype = self.dtype or torch.get_default_dtype()
        return complex_type(dtype) if self.is_complex else real_type(dtype)

    def _rows(self, dtype: torch.dtype) -> Iterator[Tensor]:
        """The matrix, some rows at a time, as (count, ..., N)."""
        entries_per_row = max(self.shape) * math.prod(self.batch_shape)
        rows_at_once = max(1, _ENTRIES_AT_ONCE // entries_per_row)
        index = torch.arange(self.shape[0], device=self.device)
        for some in index.split(rows_at_once):
            unit_vectors = (some[:, None] == index).to(dtype)
            yield self._combine_rows(unit_vectors)

    def _combine_rows(self, weights: Tensor) -> Tensor:
        """w^T A for real weights (count, M), as (count, ..., N)."""
        weights = self._for_each_matrix(weights)
        if self.real_domain:
            return torch.complex(self.adjoint(weights), self.adjoint(1j * weights))
        return self.adjoint(weights).conj().resolve_conj()

    def _for_each_matrix(self, vectors: Tensor) -> Tensor:
        """From (count, length) to (count, *batch_shape, length)."""
        unit_axes = (1,) * len(self.batch_shape)
        return vectors.unflatten(0, (-1, *unit_axes)).expand(-1, *self.batch_shape, -1)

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

    def _flatten_arrays(self, y: Any, measurement_shape: tuple[int, ...], hint: str = "") -> Tensor:
        """`flatten` for measurements that are arrays of this shape."""
        y = as_tensor(y, "y", device=self.device)
        axes = len(measurement_shape)
        if y.shape[-axes:] == measurement_shape:
            return y.flatten(-axes)
        if axes > 1 and y.shape[-1:] != self.shape[:1]:
            raise ValueError(
                f"y has shape {tuple(y.shape)}, but must end in {measurement_shape}, or have {self.shape[0]} "
                f"entries on the last axis.{hint}"
            )
        return self._vector(y, self.shape[0])

    def _hold(self, name: str, tensor: Tensor) -> None:
        """Keep a tensor as a buffer, unless it is a parameter."""
        if isinstance(tensor, nn.Parameter):
            self.register_parameter(name, tensor)
        else:
            self.register_buffer(name, tensor)

    def _replaced(self, **parts: Tensor | nn.Module) -> Self:
        """A shallow copy with other buffers or submodules. Nothing is checked, so nothing waits for the device."""
        other = copy.copy(self)
        other._parameters = {name: value for name, value in self._parameters.items() if name not in parts}
        other._buffers = dict(self._buffers)
        other._modules = dict(self._modules)
        for name, part in parts.items():
            if name in vars(self):
                vars(other)[name] = part
            elif isinstance(part, Tensor):
                other._buffers[name] = part
            else:
                other._modules[name] = part
        return other

    def _at_matrices(self, tensor: Tensor, own_axes: int, index: Tensor) -> Tensor:
        """`take_matrices` for one of its tensors, whose last `own_axes` belong to one matrix."""
        if tensor.ndim == own_axes:  # All matrices share it.
            return tensor
        own_shape = tensor.shape[-own_axes:]
        return tensor.expand(*self.batch_shape, *own_shape).reshape(-1, *own_shape)[index]

    def _outside_tensors(self) -> list[Tensor]:
        """Tensors that the products depend on, but that the module does not own."""
        return []

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        if _names_a_device(fn):
            before = self.device
            self._place = fn(torch.empty(0, dtype=torch.bool, device="cpu"))
            if before != self._place.device:  # Without tensors, nothing else would show the move.
                self._memory = {}
                self._stamp = []
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_memory": {}, "_stamp": []}


class Mended(NamedTuple):
    operator: Operator
    y: Tensor  # NaN where a measurement is to be left out.
    notes: tuple[str, ...] = ()  # What was changed, and why.
    least_noise: Tensor | None = None  # (..., 1): a variance that covers the error which is left in the operator.
    extent: Tensor | None = None  # (..., N): false where y shows that the picture is empty.


class Wrapper(Operator):
    """An operator that is built around another, whose batch and grid it has."""

    def __init__(
        self, operator: Operator, shape: tuple[int, int], *, is_complex: bool, orthonormal_rows: bool = False
    ) -> None:
        super().__init__(shape, is_complex=is_complex, orthonormal_rows=orthonormal_rows)
        self.operator = operator
        self.grid = operator.grid

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.operator.batch_shape

    def crop(self, x: Tensor) -> Tensor:
        return self.operator.crop(x) if self.grid else super().crop(x)

    def take_matrices(self, index: Tensor) -> Operator | None:
        inner = self.operator.take_matrices(index)
        return None if inner is None else self._replaced(operator=inner)


def is_one_for_all_blocks(operator: Operator) -> bool:
    """Whether the vectors on the axis before the last have the same matrix."""
    return operator.batch_shape[-1:] in ((), (1,))


def _tensors_of(parts: list[nn.Module]) -> list[Tensor]:
    """The parameters of all parts, and then their buffers."""
    tensors: list[Tensor | None] = []
    for part in parts:
        tensors += part._parameters.values()
    for part in parts:
        tensors += part._buffers.values()
    return [tensor for tensor in tensors if tensor is not None]


def _names_a_device(convert: Callable[[Tensor], Tensor]) -> bool:
    """Whether `convert` is a move, as `.cpu()` is, and not only a change of type, as `.double()` is."""
    if convert(torch.empty(0, dtype=torch.bool, device="cpu")).device.type != "cpu":
        return True
    try:
        return not convert(torch.empty(0, dtype=torch.bool, device="meta")).is_meta
    except RuntimeError:  # Nothing can be copied out of the meta device.
        return True
