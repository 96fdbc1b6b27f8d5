"""Variables out of containers: the fields of a record array, and the like members of a cell array."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..axes import words_of
from ..variables import Shape, Variable, Variables, dense

NUMBERS, STRINGS = "biufc", "US"


def array_variables(name: str, shape: Shape, dtype: np.dtype, load: Callable[[], Any], depth: int = 0) -> Variables:
    """An array that is not loaded yet, or each of its fields as "name.field"."""
    if not dtype.names:
        return {name: Variable(shape, load, dtype.kind in NUMBERS, depth)} if dtype.kind in NUMBERS + STRINGS else {}
    if [words_of(field) for field in dtype.names] in ([["real"], ["imag"]], [["re"], ["im"]], [["r"], ["i"]]):
        return {name: Variable(shape, lambda: as_complex(load()), depth=1)}
    variables: Variables = {}
    for field in dtype.names:
        key, inner = f"{name}.{field}".removeprefix("."), dtype[field]
        variables |= array_variables(key, shape + inner.shape, inner.base, partial(_field, load, field), 1)
    return variables


def as_complex(pairs: np.ndarray) -> np.ndarray:
    real, imaginary = (pairs[field] for field in pairs.dtype.names or ())
    numbers = real.astype(np.result_type(real.dtype, np.complex64))
    numbers.imag = imaginary
    return numbers


def gathered(name: str, members: Sequence[tuple[str, Variables]]) -> Variables:
    """The variables of each member of a cell or struct array, and those that all members have alike, stacked.

    A member comes with its own name, such as "c{2}", with which the names of its variables start.
    """
    variables: Variables = {}
    alike: dict[str, list[Variable]] = {}
    for prefix, inner in members:
        for key, variable in inner.items():
            variables[key] = replace(variable, depth=variable.depth + 2)
            if variable.numeric:
                alike.setdefault(name + key.removeprefix(prefix), []).append(variable)
    for key, parts in alike.items():
        shapes = {tuple(side for side in part.shape if side != 1) for part in parts}
        if 1 < len(parts) == len(members) and len(shapes) == 1:
            shape = (len(parts), *shapes.pop())
            variables[key] = Variable(shape, partial(_stacked, parts, shape), depth=parts[0].depth + 1)
    return variables


def _field(load: Callable[[], Any], field: str) -> np.ndarray:
    return np.array(load()[field])


def _stacked(parts: Sequence[Variable], shape: Shape) -> np.ndarray:
    arrays = (part.load() for part in parts)
    return np.stack([dense(one).reshape(shape[1:]) for one in arrays])
