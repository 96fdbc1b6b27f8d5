"""Whatever users call a matrix, as an operator."""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import check_grid
from .._tensors import as_tensor
from .base import Operator
from .conventions import TYPES, Function, Side, first_that_works
from .functions import FromFunctions
from .matrices import Dense, Sparse


def as_operator(operator: Any, y: Tensor | None = None, *, shape: int | Sequence[int] | None = None) -> Operator:
    """An `Operator` from a dense or sparse matrix, or a SciPy or PyLops linear operator.

    A pair `(forward, adjoint)` of functions also needs measurements `y`, which show its shape. With the
    signal's `shape`, they may take and return images, and `y` may be flat or as `forward` returns it: the
    operator's `flatten(y)` makes it flat.
    """
    if isinstance(operator, Operator):
        return operator
    if isinstance(operator, Tensor):
        return Dense(operator) if operator.layout == torch.strided else Sparse(operator)
    if hasattr(operator, "tocoo"):
        return Sparse(operator)
    if hasattr(operator, "matvec"):
        return _from_linear_operator(operator)
    if isinstance(operator, tuple | list) and len(operator) == 2 and all(map(callable, operator)):
        if y is None:
            raise TypeError("A pair of functions needs its shape: use FromFunctions(forward, adjoint, (M, N)).")
        return _from_pair(operator[0], operator[1], as_tensor(y, "y"), None if shape is None else check_grid(shape))
    if hasattr(operator, "A_adjoint"):
        raise TypeError("A deepinv physics needs its shapes: use FromPhysics(physics, y), and its flatten(y).")
    if callable(operator):
        raise TypeError("A function needs its adjoint and shape: use FromFunctions(forward, adjoint, (M, N)).")
    return Dense(operator)


def _from_linear_operator(operator: Any) -> FromFunctions:
    """Wrap a SciPy or PyLops linear operator."""
    zeros = np.zeros(operator.shape[0], np.result_type(operator.dtype, np.float32))
    try:
        operator.rmatvec(zeros)
    except (AttributeError, NotImplementedError) as error:
        raise TypeError(
            "This linear operator has no rmatvec, and the solver needs that product with its adjoint. "
            "Build it as LinearOperator(shape, matvec=..., rmatvec=...)."
        ) from error
    forward, adjoint = (partial(_product, operator, prefix) for prefix in ("", "r"))
    return FromFunctions(forward, adjoint, tuple(operator.shape), dtype=as_tensor(zeros[:0], "The operator").dtype)


def _product(operator: Any, prefix: str, vectors: Any) -> np.ndarray:
    if not isinstance(vectors, np.ndarray):
        raise TypeError("A linear operator needs matvec and rmatvec, which take NumPy arrays.")
    if vectors.ndim == 1:
        return getattr(operator, f"{prefix}matvec")(vectors).ravel()
    return getattr(operator, f"{prefix}matmat")(vectors.T).T


def _from_pair(forward: Function, adjoint: Function, y: Tensor, grid: tuple[int, ...] | None) -> FromFunctions:
    """Wrap two functions on flat vectors or, if only that fits `y` and `grid`, on images."""

    def wrap(image: tuple[int, ...], measured: tuple[int, ...]) -> FromFunctions:
        shape = (math.prod(measured), math.prod(image))
        return FromFunctions(forward, adjoint, shape, device=y.device, image_shape=image, measurement_shape=measured)

    def on_vectors() -> FromFunctions:
        problem = f"The adjoint did not take a vector of {y.shape[-1]} measurements"
        return wrap(_result_shape(adjoint, y.shape[-1:], y.device, problem), y.shape[-1:])

    def on_images(grid: tuple[int, ...]) -> FromFunctions:
        measured = _result_shape(forward, grid, y.device, f"forward did not take an array of shape {grid}")
        if y.shape[-len(measured) :] != measured and y.shape[-1] != math.prod(measured):
            raise ValueError(f"forward returns shape {measured}, but y has shape {tuple(y.shape)}.")
        return wrap(grid, measured)

    if grid is None:
        return _with_advice(on_vectors, "If the functions take images, pass shape.")
    try:
        images = on_images(grid)
    except ValueError as error:
        return _with_advice(on_vectors, f"On images: {error}")
    with suppress(ValueError):
        vectors = on_vectors()
        if vectors.shape == images.shape:
            x = vectors.sign_probes(1, torch.float32, vectors.shape[1])
            if (vectors(x) - images(x)).norm() > 1e-4 * images(x).norm():
                warnings.warn(
                    f"The functions take flat vectors as well as images of shape {grid}, with different results. "
                    "They are given vectors, since y is flat. For images, pass y as forward returns it, or use "
                    "FromFunctions(..., image_shape=..., measurement_shape=...).",
                    stacklevel=3,
                )
            return vectors
    return images


def _with_advice(build: Callable[[], FromFunctions], advice: str) -> FromFunctions:
    """`build()`, whose error also speaks of the other way to call the functions."""
    try:
        return build()
    except ValueError as error:
        raise ValueError(f"{error}\n{advice}") from error


@torch.no_grad()
def _result_shape(function: Function, takes: tuple[int, ...], device: torch.device, problem: str) -> tuple[int, ...]:
    side = Side(function, takes, ())
    result = first_that_works(TYPES, lambda convention: convention.sample(side, device), problem)
    return tuple(result.shape[1:]) or (1,)
