"""Variables out of containers: the fields of a record array, and the members of a cell or struct array."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..axes import words_of
from ..variables import Shape, Variable, Variables, dense

NUMBERS, STRINGS = "biufc", "US"  # NumPy's kinds.
_COMPLEX_FIELDS = ([["real"], ["imag"]], [["re"], ["im"]], [["r"], ["i"]])
# A plain variable goes before a stack of members, and that before a single member.
_STACK_DEPTH, _MEMBER_DEPTH = 1, 2


def array_variables(name: str, shape: Shape, dtype: np.dtype, load: Callable[[], Any], depth: int = 0) -> Variables:
    """An array that is not loaded yet, or each of its fields as "name.field"."""
    if not dtype.names:
        if dtype.kind not in NUMBERS + STRINGS:
            return {}
        return {name: Variable(shape, load, numeric=dtype.kind in NUMBERS, depth=depth)}
    if [words_of(field) for field in dtype.names] in _COMPLEX_FIELDS:
        return {name: Variable(shape, lambda: as_complex(load()), depth=1)}
    variables: Variables = {}
    for field in dtype.names:
        key = f"{name}.{field}".removeprefix(".")
        inner = dtype[field]
        variables |= array_variables(key, shape + inner.shape, inner.base, partial(_field, load, field), depth=1)
    return variables


def as_complex(pairs: np.ndarray) -> np.ndarray:
    real, imaginary = (pairs[field] for field in pairs.dtype.names or ())
    return joined_parts(real, imaginary)


def joined_parts(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """Unlike `real + 1j * imaginary`, this keeps a part that is NaN or infinite out of the other."""
    numbers = real.astype(np.result_type(real.dtype, np.complex64))
    numbers.imag = imaginary
    return numbers


def member_variables(name: str, members: Mapping[str, Variables]) -> Variables:
    """The variables of each member of a cell or struct array, and those that all members have alike, stacked.

    A member's key is its name, such as "c{2}", with which the names of its variables start.
    """
    variables: Variables = {}
    alike: dict[str, list[Variable]] = {}
    for member, inner in members.items():
        for key, variable in inner.items():
            variables[key] = replace(variable, depth=variable.depth + _MEMBER_DEPTH)
            if variable.numeric:
                alike.setdefault(name + key.removeprefix(member), []).append(variable)
    for key, parts in alike.items():
        shapes = {_squeezed(part.shape) for part in parts}
        if len(parts) == len(members) > 1 and len(shapes) == 1:
            shape = (len(parts), *shapes.pop())
            variables[key] = Variable(shape, partial(_stacked, parts, shape), depth=parts[0].depth + _STACK_DEPTH)
    return variables


def _squeezed(shape: Shape) -> Shape:
    return tuple(side for side in shape if side != 1)


def _field(load: Callable[[], Any], field: str) -> np.ndarray:
    return np.array(load()[field])


def _stacked(parts: Sequence[Variable], shape: Shape) -> np.ndarray:
    return np.stack([dense(part.load()).reshape(shape[1:]) for part in parts])
