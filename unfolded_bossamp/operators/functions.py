"""An operator given as two functions, in torch or in NumPy."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._checks import seeded
from .._tensors import as_tensor, by_parts, complex_type, with_precision
from .base import Operator

Function = Callable[[Any], Any]
_TYPES = (torch.float64, torch.float32, torch.complex128, torch.complex64)


class _Convention(NamedTuple):
    """How the functions want to be called."""

    dtype: torch.dtype
    numpy: bool
    batched: bool = False

    def call(self, function: Function, vectors: Tensor) -> Tensor:
        if vectors.ndim > 1 and not self.batched:
            return torch.stack([self.call(function, vector) for vector in vectors])
        if self.numpy:
            result = function(vectors.numpy(force=True).copy())
            return as_tensor(result, "The function's result", device=vectors.device)
        result = function(vectors)
        if not isinstance(result, Tensor):
            raise TypeError(f"The function returned {type(result).__name__}, not a tensor.")
        return result


class FromFunctions(Operator):
    """The map `forward` with its `adjoint`, which are checked against each other by a dot test.

    The functions may take tensors or NumPy arrays, and one vector or a batch of rows; trying them shows which.
    They must stay the same map: what is derived from them is kept until a module among them changes.

    Args:
        forward: From (..., N) to (..., M).
        adjoint: The conjugate transpose, from (..., M) to (..., N).
        shape: (M, N).
        dtype: The type that the functions take. By default, the first that works.
        device: Where the functions take their tensors.
    """

    anchor: Tensor

    def __init__(
        self,
        forward: Function,
        adjoint: Function,
        shape: tuple[int, int],
        *,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        super().__init__(shape)
        self._forward, self._adjoint = forward, adjoint
        self.register_buffer("anchor", torch.empty(0, dtype=torch.bool, device=device), persistent=False)
        self._convention = self._find_convention((dtype,) if dtype else _TYPES)
        self.is_complex = self._convention.dtype.is_complex
        self._any_precision = dtype is None and self._takes_single_precision()
        dot_test(self)

    @property
    def dtype(self) -> torch.dtype | None:
        return None if self._any_precision else self._convention.dtype

    def forward(self, x: Tensor) -> Tensor:
        return self._product(self._vector(x, self.shape[1]), adjoint=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._product(self._vector(y, self.shape[0]), adjoint=True)

    def _product(self, vectors: Tensor, *, adjoint: bool) -> Tensor:
        if vectors.is_complex() and not self.is_complex:
            return by_parts(lambda part: self._product(part, adjoint=adjoint), vectors)
        rows = vectors.reshape(-1, vectors.shape[-1])
        rows = rows.to(self.dtype or self._entry_type(vectors.dtype))
        result = _ThroughNumPy.apply(rows, self, adjoint) if self._convention.numpy else self._call(rows, adjoint)
        return with_precision(result, vectors.dtype).reshape(*vectors.shape[:-1], result.shape[-1])

    def _call(self, rows: Tensor, adjoint: bool) -> Tensor:
        return self._convention.call(self._adjoint if adjoint else self._forward, rows)

    def _try(self, convention: _Convention, rows: int | slice) -> tuple[Tensor, Tensor]:
        m, n = self.shape
        with torch.no_grad(), warnings.catch_warnings(action="ignore"):  # NumPy warns when it is handed a tensor.
            return (
                convention.call(self._forward, _random(n, convention.dtype, self.device)[rows]),
                convention.call(self._adjoint, _random(m, convention.dtype, self.device)[rows]),
            )

    def _find_convention(self, dtypes: tuple[torch.dtype, ...]) -> _Convention:
        failure = None
        for convention in (_Convention(dtype, numpy) for dtype in dtypes for numpy in (False, True)):
            try:
                y, x = self._try(convention, 0)
            except Exception as error:  # The user's code may refuse a kind of argument in any way.
                failure = failure or error
                continue
            if (y.shape, x.shape) != tuple((side,) for side in self.shape):
                raise ValueError(
                    f"For shape (M, N) = {self.shape}, forward must return M entries and adjoint N, "
                    f"but they returned shapes {tuple(y.shape)} and {tuple(x.shape)}."
                )
            if y.is_complex() or x.is_complex():
                convention = convention._replace(dtype=complex_type(convention.dtype))
            return convention._replace(batched=self._takes_batches(convention))
        raise ValueError(
            f"The functions of a {self.shape[0]} x {self.shape[1]} operator took neither tensors nor NumPy "
            f"arrays of those lengths. The first error was: {failure}"
        ) from failure

    def _takes_batches(self, convention: _Convention) -> bool:
        alone = self._try(convention, slice(None))
        try:
            together = self._try(convention._replace(batched=True), slice(None))
        except Exception:
            return False
        return all(
            a.shape == b.shape and (a - b).norm() <= 1e-4 * a.norm() for a, b in zip(alone, together, strict=True)
        )

    def _takes_single_precision(self) -> bool:
        single = torch.complex64 if self.is_complex else torch.float32
        try:
            return self._convention.dtype != single and all(
                result.dtype == single for result in self._try(self._convention._replace(dtype=single), 0)
            )
        except Exception:
            return False


def _random(length: int, dtype: torch.dtype, device: torch.device | None) -> Tensor:
    return torch.randn(3, length, dtype=dtype, generator=seeded(length)).to(device)


@torch.no_grad()
def dot_test(operator: Operator) -> None:
    x, y = (_random(side, operator._entry_type(None), operator.device) for side in operator.shape[::-1])
    image = operator.forward(x)
    # Adding A x to y makes the inner product large, so that even a small error of scale stands out.
    y = y + image * (y.norm() / image.norm()).nan_to_num(0.0, 0.0)
    left, right = torch.linalg.vecdot(image, y), torch.linalg.vecdot(x, operator.adjoint(y))
    if not (left - right).norm() <= 1e-4 * left.norm():
        raise ValueError(
            f"The adjoint is wrong: the dot test found <A x, y> = {left[0].item():.6g} but <x, A^H y> = "
            f"{right[0].item():.6g}. It must be the conjugate transpose of forward, at the same scale, "
            "and not its inverse."
        )


class _ThroughNumPy(torch.autograd.Function):
    """The gradient of a linear map is its adjoint, so it needs no autograd inside the functions."""

    @staticmethod
    def forward(context: Any, rows: Tensor, operator: FromFunctions, adjoint: bool) -> Tensor:
        context.operator, context.adjoint = operator, adjoint
        return operator._call(rows, adjoint)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return context.operator._product(gradient, adjoint=not context.adjoint), None, None


def from_linear_operator(operator: Any) -> FromFunctions:
    """Wrap a SciPy or PyLops linear operator."""

    def forward(x: np.ndarray) -> np.ndarray:
        x = _as_array(x)
        return operator.matvec(x).ravel() if x.ndim == 1 else operator.matmat(x.T).T

    def adjoint(y: np.ndarray) -> np.ndarray:
        y = _as_array(y)
        return operator.rmatvec(y).ravel() if y.ndim == 1 else operator.rmatmat(y.T).T

    dtype = as_tensor(np.zeros(0, np.result_type(operator.dtype, np.float32)), "The operator").dtype
    return FromFunctions(forward, adjoint, tuple(operator.shape), dtype=dtype)


def _as_array(vectors: Any) -> np.ndarray:
    if not isinstance(vectors, np.ndarray):
        raise TypeError("A linear operator needs matvec and rmatvec, which take NumPy arrays.")
    return vectors


def from_pair(forward: Function, adjoint: Function, y: Tensor) -> FromFunctions:
    """Wrap two functions, with the shape that one measurement vector `y` and its adjoint image show."""
    failure = None
    for convention in (_Convention(dtype, numpy) for dtype in _TYPES for numpy in (False, True)):
        try:
            with warnings.catch_warnings(action="ignore"):
                image = convention.call(adjoint, torch.ones(y.shape[-1], dtype=convention.dtype, device=y.device))
        except Exception as error:
            failure = failure or error
        else:
            return FromFunctions(forward, adjoint, (y.shape[-1], image.numel()), device=y.device)
    raise ValueError(f"The adjoint did not take a vector of {y.shape[-1]} measurements: {failure}") from failure
