"""Finding out how a user's two functions want to be called, and whether they are adjoint, by trying them."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..utilities.checks import seeded
from ..utilities.tensors import as_tensor, complex_type, inner
from .base import Operator

T = TypeVar("T")
Function = Callable[[Any], Any]
TYPES = (torch.float64, torch.float32, torch.complex128, torch.complex64)

_SAME_RESULT = 1e-4  # The relative difference up to which two ways of calling a function agree.


class Side(NamedTuple):
    """One of the two functions, with the shapes of one argument and one result."""

    function: Function
    takes: tuple[int, ...]
    gives: tuple[int, ...]


class _Probe(Tensor):
    """A tensor that converts to and from NumPy without the deprecation warnings that a plain one causes.

    Every function is tried on tensors first, and filtering its warnings would not be thread-safe.
    """

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.numpy(), dtype)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Tensor:
        return torch.as_tensor(array).as_subclass(_Probe)


class Convention(NamedTuple):
    """What the functions are handed. For NumPy, arguments and results are on the CPU."""

    dtype: torch.dtype  # Of forward's argument.
    numpy: bool
    batched: bool = False
    real_domain: bool = False

    def apply(self, side: Side, rows: Tensor) -> Tensor:
        """The results for flat `rows`, along a first axis."""
        arguments = rows.reshape(len(rows), *side.takes)
        if self.batched:
            return self._call(side.function, arguments)
        return torch.stack([self._call(side.function, argument) for argument in arguments])

    def sample(self, side: Side, device: torch.device | None, *, complex_argument: bool = False) -> Tensor:
        """The results for three random arguments."""
        dtype = complex_type(self.dtype) if complex_argument else self.dtype
        arguments = random_vectors(math.prod(side.takes), dtype, None if self.numpy else device)
        return self.apply(side, arguments.as_subclass(_Probe)).as_subclass(Tensor)

    def samples(self, forward: Side, adjoint: Side, device: torch.device | None) -> tuple[Tensor, Tensor]:
        """The results of both functions for random arguments."""
        y = self.sample(forward, device)
        x = self.sample(adjoint, device, complex_argument=y.is_complex())
        return y, x

    def _call(self, function: Function, argument: Tensor) -> Tensor:
        if self.numpy:
            return as_tensor(function(argument.numpy(force=True).copy()), "The function's result")
        result = function(argument)
        if not isinstance(result, Tensor):
            raise TypeError(f"The function returned {type(result).__name__}, not a tensor.")
        return result


def first_that_works(
    dtypes: Sequence[torch.dtype], attempt: Callable[[Convention], T], problem: str
) -> tuple[Convention, T]:
    """The first convention under which `attempt` does not fail, and what it returned. `problem` starts the error."""
    failures = []
    try:
        # Tensors come first at every precision: an array may also be accepted, but would cut off autograd.
        for numpy, dtype in itertools.product((False, True), dtypes):
            convention = Convention(dtype, numpy)
            try:
                return convention, attempt(convention)
            except Exception as error:  # The user's code may refuse a kind of argument in any way.
                failures.append(error)
        raise ValueError(f"{problem}. The first error was: {failures[0]}") from failures[0]
    finally:
        failures.clear()  # Their tracebacks hold this frame, and with it all that its callers hold.


@torch.no_grad()
def find_convention(
    forward: Side, adjoint: Side, dtypes: Sequence[torch.dtype], device: torch.device | None
) -> Convention:
    convention, (y, x) = first_that_works(
        dtypes,
        lambda convention: convention.samples(forward, adjoint, device),
        f"The functions took neither tensors nor NumPy arrays of shapes {forward.takes} and {adjoint.takes}",
    )
    if (y.shape[1:], x.shape[1:]) != (forward.gives, adjoint.gives):
        raise ValueError(
            f"forward must return shape {forward.gives} and adjoint {adjoint.gives}, "
            f"but they returned shapes {tuple(y.shape[1:])} and {tuple(x.shape[1:])}."
        )
    if _has_real_domain(y, x):
        convention = convention._replace(real_domain=True)
    elif y.is_complex() or x.is_complex():
        convention = convention._replace(dtype=complex_type(convention.dtype))
    return convention._replace(batched=_takes_batches(convention, forward, adjoint, device))


def _has_real_domain(y: Tensor, x: Tensor) -> bool:
    """Whether forward gave complex values `y`, and the adjoint real ones `x`, if only in a complex type."""
    if not y.is_complex():
        return False
    if not x.is_complex():
        return True
    return bool(y.imag.any()) and not x.imag.any()


def _takes_batches(convention: Convention, forward: Side, adjoint: Side, device: torch.device | None) -> bool:
    """Whether the functions give for a stack of arguments what they give for each."""
    alone = convention.samples(forward, adjoint, device)
    try:
        together = convention._replace(batched=True).samples(forward, adjoint, device)
    except Exception:
        return False
    return all(map(are_same, alone, together))


def are_same(expected: Tensor, found: Tensor) -> bool:
    return expected.shape == found.shape and bool((expected - found).norm() <= _SAME_RESULT * expected.norm())


@torch.no_grad()
def takes_single_too(convention: Convention, forward: Side, adjoint: Side, device: torch.device | None) -> bool:
    """Whether functions that work in double precision also work in single, and stay in it."""
    single = torch.complex64 if convention.dtype.is_complex else torch.float32
    if convention.dtype == single:
        return False
    try:
        results = convention._replace(dtype=single).samples(forward, adjoint, device)
    except Exception:
        return False
    return all(complex_type(result.dtype) == torch.complex64 for result in results)


def random_vectors(length: int, dtype: torch.dtype, device: torch.device | None) -> Tensor:
    """Three Gaussian vectors, the same ones at every call."""
    return torch.randn(3, length, dtype=dtype, generator=seeded(length), device="cpu").to(device)


@torch.no_grad()
def dot_test(operator: Operator, tolerance: float = 1e-4, advice: str = "") -> None:
    """Raise a ValueError, which ends in `advice`, unless <A x, y> = <x, A^H y> for some random x and y."""
    m, n = operator.shape
    dtype = operator._entry_type(None)
    x = operator._for_each_matrix(random_vectors(n, dtype, operator.device))
    y = operator._for_each_matrix(random_vectors(m, dtype, operator.device))
    image = operator.forward(x)
    # Adding A x to y makes the inner product large, so that even a small error of scale stands out.
    y = y + image * (y.norm() / image.norm()).nan_to_num(0.0, 0.0)

    left = _inner_products(image, y, operator.real_domain)
    right = _inner_products(x, operator.adjoint(y), operator.real_domain)
    if not (left - right).norm() <= tolerance * left.norm():
        worst = (left - right).abs().argmax()
        raise ValueError(
            f"The adjoint is wrong: the dot test found <A x, y> = {left[worst].item():.6g} but <x, A^H y> = "
            f"{right[worst].item():.6g}. It must be the conjugate transpose of forward, at the same scale, "
            f"and not its inverse.{advice}"
        )


def _inner_products(left: Tensor, right: Tensor, real_part: bool) -> Tensor:
    if real_part:
        return inner(left, right).sum(-1).flatten()
    return torch.linalg.vecdot(left, right.to(left.dtype)).flatten()
