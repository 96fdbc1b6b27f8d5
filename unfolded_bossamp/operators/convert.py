"""Whatever users call a matrix, as an operator."""

from typing import Any

import torch
from torch import Tensor

from .base import Operator
from .functions import from_linear_operator, from_pair
from .matrices import Dense, Sparse


def as_operator(operator: Any, y: Tensor | None = None) -> Operator:
    """An `Operator` from a dense or sparse matrix, or a SciPy or PyLops linear operator.

    A pair `(forward, adjoint)` of functions also needs measurements `y`, which show its shape.
    """
    if isinstance(operator, Operator):
        return operator
    if isinstance(operator, Tensor):
        return Dense(operator) if operator.layout == torch.strided else Sparse(operator)
    if hasattr(operator, "tocoo"):
        return Sparse(operator)
    if hasattr(operator, "rmatvec"):
        return from_linear_operator(operator)
    if isinstance(operator, tuple | list) and len(operator) == 2 and all(map(callable, operator)):
        if y is None:
            raise TypeError("A pair of functions needs its shape: use FromFunctions(forward, adjoint, (M, N)).")
        return from_pair(operator[0], operator[1], y)
    if hasattr(operator, "A_adjoint"):
        raise TypeError("A deepinv physics needs its shapes: use FromPhysics(physics, y) with y.flatten(1).")
    if callable(operator):
        raise TypeError("A function needs its adjoint and shape: use FromFunctions(forward, adjoint, (M, N)).")
    return Dense(operator)
