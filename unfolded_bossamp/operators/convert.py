"""Whatever users call a matrix, as an operator."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..utilities.checks import check_grid
from ..utilities.tensors import as_tensor
from .base import Operator
from .conventions import TYPES, Function, Side, are_same, first_that_works
from .functions import FromFunctions
from .matrices import Dense, Sparse

_Shape = tuple[int, ...]


def as_operator(operator: Any, y: Tensor | None = None, *, shape: int | Sequence[int] | None = None) -> Operator:
    """An `Operator` from a dense or sparse matrix, or a SciPy, PyLops or sigpy linear operator.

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
    if hasattr(operator, "ishape") and hasattr(operator, "oshape"):
        return _from_sigpy(operator)
    if _is_pair_of_functions(operator):
        if y is None:
            raise TypeError("A pair of functions needs its shape: use FromFunctions(forward, adjoint, (M, N)).")
        grid = None if shape is None else check_grid(shape)
        return _from_pair(operator[0], operator[1], as_tensor(y, "y"), grid)
    if hasattr(operator, "A_adjoint"):
        raise TypeError("A deepinv physics needs its shapes: use FromPhysics(physics, y), and its flatten(y).")
    if callable(operator):
        raise TypeError("A function needs its adjoint and shape: use FromFunctions(forward, adjoint, (M, N)).")
    return Dense(operator)


def _is_pair_of_functions(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2 and all(map(callable, value))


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
    forward = partial(_product, operator, "")
    adjoint = partial(_product, operator, "r")
    dtype = as_tensor(zeros[:0], "The operator").dtype
    return FromFunctions(forward, adjoint, tuple(operator.shape), dtype=dtype)


def _product(operator: Any, prefix: str, vectors: Any) -> np.ndarray:
    """The operator's matvec or matmat; with the `prefix` "r", those of its adjoint."""
    if not isinstance(vectors, np.ndarray):
        raise TypeError("A linear operator needs matvec and rmatvec, which take NumPy arrays.")
    if vectors.ndim == 1:
        return getattr(operator, f"{prefix}matvec")(vectors).ravel()
    return getattr(operator, f"{prefix}matmat")(vectors.T).T


def _from_sigpy(linop: Any) -> FromFunctions:
    forward = partial(_sigpy_product, linop)
    adjoint = partial(_sigpy_product, linop.H)
    return _on_arrays(forward, adjoint, tuple(linop.ishape), tuple(linop.oshape), None)


def _sigpy_product(linop: Any, array: Any) -> np.ndarray:
    if not isinstance(array, np.ndarray) or array.shape != tuple(linop.ishape):
        raise TypeError(f"This sigpy Linop takes one NumPy array of shape {tuple(linop.ishape)}.")
    return linop.apply(array)


def _from_pair(forward: Function, adjoint: Function, y: Tensor, grid: _Shape | None) -> FromFunctions:
    """Wrap two functions on flat vectors or, if only that fits `y` and `grid`, on images."""
    on_vectors = partial(_pair_on_vectors, forward, adjoint, y)
    if grid is None:
        return _with_advice(on_vectors, "If the functions take images, pass shape.")
    try:
        images = _pair_on_images(forward, adjoint, y, grid)
    except ValueError as error:
        return _with_advice(on_vectors, f"On images: {error}")
    try:
        vectors = on_vectors()
    except ValueError:
        return images
    if vectors.shape != images.shape:
        return images

    probe = vectors.sign_probes(1, torch.float32, vectors.shape[1])
    if not are_same(images(probe), vectors(probe)):
        warnings.warn(
            f"The functions take flat vectors as well as images of shape {grid}, with different results. "
            "They are given vectors, since y is flat. For images, pass y as forward returns it, or use "
            "FromFunctions(..., image_shape=..., measurement_shape=...).",
            stacklevel=3,
        )
    return vectors


def _pair_on_vectors(forward: Function, adjoint: Function, y: Tensor) -> FromFunctions:
    measurement_shape = y.shape[-1:]
    problem = f"The adjoint did not take a vector of {y.shape[-1]} measurements"
    image_shape = _result_shape(adjoint, measurement_shape, y.device, problem)
    return _on_arrays(forward, adjoint, image_shape, measurement_shape, y.device)


def _pair_on_images(forward: Function, adjoint: Function, y: Tensor, grid: _Shape) -> FromFunctions:
    measurement_shape = _result_shape(forward, grid, y.device, f"forward did not take an array of shape {grid}")
    is_as_returned = y.shape[-len(measurement_shape) :] == measurement_shape
    is_flat = y.shape[-1] == math.prod(measurement_shape)
    if not (is_as_returned or is_flat):
        raise ValueError(f"forward returns shape {measurement_shape}, but y has shape {tuple(y.shape)}.")
    return _on_arrays(forward, adjoint, grid, measurement_shape, y.device)


def _on_arrays(
    forward: Function, adjoint: Function, image_shape: _Shape, measurement_shape: _Shape, device: torch.device | None
) -> FromFunctions:
    shape = (math.prod(measurement_shape), math.prod(image_shape))
    return FromFunctions(
        forward, adjoint, shape, device=device, image_shape=image_shape, measurement_shape=measurement_shape
    )


def _with_advice(build: Callable[[], FromFunctions], advice: str) -> FromFunctions:
    """`build()`, whose error also speaks of the other way to call the functions."""
    try:
        return build()
    except ValueError as error:
        raise ValueError(f"{error}\n{advice}") from error


@torch.no_grad()
def _result_shape(function: Function, takes: _Shape, device: torch.device, problem: str) -> _Shape:
    side = Side(function, takes, ())
    _, results = first_that_works(TYPES, lambda convention: convention.sample(side, device), problem)
    return tuple(results.shape[1:]) or (1,)
