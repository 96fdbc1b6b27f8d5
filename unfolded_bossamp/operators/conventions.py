"""Finding out how a user's two functions want to be called, by trying them."""

import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from .._tensors import as_tensor, complex_type
from .adjointness import random_vectors

T = TypeVar("T")
Function = Callable[[Any], Any]
TYPES = (torch.float64, torch.float32, torch.complex128, torch.complex64)


class Side(NamedTuple):
    """One of the two functions, with the shapes of one argument and one result."""

    function: Function
    takes: tuple[int, ...]
    gives: tuple[int, ...]


class Convention(NamedTuple):
    """What the functions are handed. For NumPy, arguments and results are on the CPU."""

    dtype: torch.dtype  # Of forward's argument.
    numpy: bool
    batched: bool = False
    real_domain: bool = False

    def once(self, function: Function, argument: Tensor) -> Tensor:
        if self.numpy:
            return as_tensor(function(argument.numpy(force=True).copy()), "The function's result")
        result = function(argument)
        if not isinstance(result, Tensor):
            raise TypeError(f"The function returned {type(result).__name__}, not a tensor.")
        return result

    def each(self, side: Side, rows: Tensor) -> Tensor:
        """The results for flat `rows`, along a first axis."""
        arguments = rows.reshape(len(rows), *side.takes)
        if self.batched:
            return self.once(side.function, arguments)
        return torch.stack([self.once(side.function, argument) for argument in arguments])

    def sample(self, side: Side, device: torch.device | None, *, complex_argument: bool = False) -> Tensor:
        """The results for three random arguments."""
        dtype = complex_type(self.dtype) if complex_argument else self.dtype
        with warnings.catch_warnings(action="ignore"):  # NumPy warns when it is handed a tensor.
            return self.each(side, random_vectors(math.prod(side.takes), dtype, None if self.numpy else device))

    def samples(self, forward: Side, adjoint: Side, device: torch.device | None) -> tuple[Tensor, Tensor]:
        y = self.sample(forward, device)
        return y, self.sample(adjoint, device, complex_argument=y.is_complex())


def first_that_works(dtypes: Iterable[torch.dtype], attempt: Callable[[Convention], T], problem: str) -> T:
    failures = []
    try:
        # Tensors come first at every precision: an array may also be accepted, but would cut off the gradients.
        for convention in (Convention(dtype, numpy) for numpy in (False, True) for dtype in dtypes):
            try:
                return attempt(convention)
            except Exception as error:  # The user's code may refuse a kind of argument in any way.
                failures.append(error)
        raise ValueError(f"{problem}. The first error was: {failures[0]}") from failures[0]
    finally:
        failures.clear()  # Their tracebacks hold this frame, and with it all that its callers hold.


@torch.no_grad()
def find_convention(
    forward: Side, adjoint: Side, dtypes: Iterable[torch.dtype], device: torch.device | None
) -> Convention:
    convention, y, x = first_that_works(
        dtypes,
        lambda convention: (convention, *convention.samples(forward, adjoint, device)),
        f"The functions took neither tensors nor NumPy arrays of shapes {forward.takes} and {adjoint.takes}",
    )
    if (y.shape[1:], x.shape[1:]) != (forward.gives, adjoint.gives):
        raise ValueError(
            f"forward must return shape {forward.gives} and adjoint {adjoint.gives}, "
            f"but they returned shapes {tuple(y.shape[1:])} and {tuple(x.shape[1:])}."
        )
    if y.is_complex() and (not x.is_complex() or (y.imag.any() and not x.imag.any())):
        convention = convention._replace(real_domain=True)
    elif y.is_complex() or x.is_complex():
        convention = convention._replace(dtype=complex_type(convention.dtype))
    alone = convention.samples(forward, adjoint, device)
    try:
        together = convention._replace(batched=True).samples(forward, adjoint, device)
    except Exception:
        return convention
    pairs = zip(alone, together, strict=True)
    return convention._replace(batched=all(a.shape == b.shape and (a - b).norm() <= 1e-4 * a.norm() for a, b in pairs))


@torch.no_grad()
def takes_single_too(convention: Convention, forward: Side, adjoint: Side, device: torch.device | None) -> bool:
    single = torch.complex64 if convention.dtype.is_complex else torch.float32
    try:
        return convention.dtype != single and all(
            complex_type(result.dtype) == torch.complex64
            for result in convention._replace(dtype=single).samples(forward, adjoint, device)
        )
    except Exception:
        return False
