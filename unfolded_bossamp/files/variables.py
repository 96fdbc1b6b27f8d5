"""A file's variables: named arrays that are not loaded yet, what a caller asks of them, and which one answers."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .axes import is_axis_name, words_of
from .errors import Unreadable
from .notes import listed, plural
from .sources import numbered_places
from .text.options import TextOptions

Shape = tuple[int, ...]
Fits = Callable[[Shape], bool]

_MATRIX_ROLES = ("A", "basis", "mask", "noise covariance", "kernel")

NUMBERS, STRINGS = "biufc", "US"  # NumPy's kinds.
_COMPLEX_FIELDS = ([["real"], ["imag"]], [["re"], ["im"]], [["r"], ["i"]])
# A plain variable goes before a stack of members, and that before a single member.
_STACK_DEPTH, _MEMBER_DEPTH = 1, 2

# By role, the names that decide between variables of a fitting shape.
_USUAL_NAMES = {
    "A": "a|phi|matrix|operator",
    "basis": "basis|psi|dictionary",
    "y": "y|b|measurements?",
    "measurements": "y|b|measurements?",
    "signals": "x|signals?",
    "truth": "x|x0|x_?true|truth",
    "mask": "mask|sampling|pattern",
    "k-space": "y|b|measurements?|k|k_?space|k_?data|samples",
    "picture": "y|b|measurements?|picture|image|img",
    "sinogram": "y|b|measurements?|sino(gram)?|projections?",
    "angles": "angles?|theta",
    "kernel": "kernel|psf|blur|h",
    "thresholds": "thresholds?",
    "noise covariance": "(noise_?)?cov(ariance)?",
    "labels": "groups?|labels?",
}
_MOST_LISTED = 20


@dataclass(frozen=True)
class Request:
    """What a caller wants from a file. `read_array` describes the fields that it takes."""

    role: str
    options: TextOptions
    fits: Fits
    name: str | None = None  # What follows the colon in the source.
    memory_map: bool = False
    missing: bool = False
    shares_file: bool = False
    labels: bool = False  # Strings will do too.
    label_count: int | None = None

    @property
    def for_matrix(self) -> bool:
        """A matrix's column that rises evenly may be a regressor, where a signal's would be its time axis."""
        return self.role in _MATRIX_ROLES


@dataclass(frozen=True)
class Variable:
    shape: Shape
    load: Callable[[], Any]
    numeric: bool = True  # Otherwise it holds strings, which only labels may be.
    depth: int = 0  # How deep in cells it lies. The shallowest that fits is taken.
    origin: str | None = None  # Where it is in the file, if that is not just a variable of this name.
    all_data: bool = False  # It is known to have no column of times left.
    form: Callable[[], Any] | None = None  # Gives a `Table` or a `SoundFormat`, to write it back as it came.


Variables = dict[str, Variable]


def loaded(array: Any, **details: Any) -> Variable:
    return Variable(array.shape, lambda: array, **details)


def dense(array: Any) -> np.ndarray:
    return array if isinstance(array, np.ndarray) else array.toarray()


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


def choose(path: Path, variables: Variables, request: Request) -> tuple[str, Variable]:
    """The variable of that name, or the only one, or the only one that fits, or the one with the usual name."""
    usable = {key: variable for key, variable in variables.items() if variable.numeric or request.labels}
    distinct = _without_aliases(usable, request.role)
    if not distinct:
        raise Unreadable(f"{path} holds no numeric array.")
    if request.shares_file and len(distinct) == 1:
        raise Unreadable(f"{path} holds one array.")
    if request.name is not None:
        return _by_name(path, usable, request.name)
    if len(distinct) == 1:
        return distinct.popitem()

    fitting = {key: variable for key, variable in distinct.items() if request.fits(variable.shape)}
    keys = _likeliest(fitting, request)
    if len(keys) == 1:
        return keys[0], fitting[keys[0]]
    problem = "several variables that fit" if fitting else "no variable of a fitting shape"
    offered = fitting or distinct
    example = f"{path}:{next(iter(offered))}"
    raise Unreadable(f"{path} holds {problem}: {_listing(offered)}. Pick one for {request.role}, as in {example}")


def is_usual_name(key: str, role: str) -> bool:
    return role in _USUAL_NAMES and re.fullmatch(_USUAL_NAMES[role], _last_part(key), re.I) is not None


def _without_aliases(variables: Variables, role: str) -> Variables:
    """An HDF5 dataset may have several names. It counts once: by a usual name if it has one, or else by its first."""
    names: dict[int, str] = {}
    for key, variable in variables.items():
        if id(variable) not in names or is_usual_name(key, role):
            names[id(variable)] = key
    return {key: variables[key] for key in names.values()}


def _likeliest(variables: Variables, request: Request) -> list[str]:
    depth = min((variable.depth for variable in variables.values()), default=0)
    keys = [key for key, variable in variables.items() if variable.depth == depth]
    if len(keys) == 1:
        return keys
    usual = [key for key in keys if is_usual_name(key, request.role)]
    if usual:
        return usual
    if request.for_matrix:
        return keys
    return [key for key in keys if not _is_time(_last_part(key))]


def _by_name(path: Path, variables: Variables, name: str) -> tuple[str, Variable]:
    """By its whole name or its last part; "name:2-5" and, where there is one variable, "2-5" pick columns."""
    key = _find(variables, name)
    if key:
        return key, variables[key]
    stem, _, columns = name.rpartition(":")
    means_the_only_one = not stem and _are_one(variables, list(variables))
    key = next(iter(variables)) if means_the_only_one else _find(variables, stem)
    if key is not None and (picked := _columns_of(path, key, variables[key], columns)):
        return key, picked
    raise Unreadable(f"{path} has no numeric variable {name!r}. It holds {_listing(variables)}.")


def _find(variables: Variables, name: str) -> str | None:
    for key in (name, name.lstrip("/")):
        if key in variables:
            return key
    keys = [key for key in variables if _last_part(key) == name]
    return keys[0] if _are_one(variables, keys) else None


def _are_one(variables: Variables, keys: list[str]) -> bool:
    return len({id(variables[key]) for key in keys}) == 1


def _columns_of(path: Path, key: str, matrix: Variable, columns: str) -> Variable | None:
    """None if the variable is no matrix, or `columns` is not a list of numbers and ranges."""
    if len(matrix.shape) != 2:
        return None
    height, width = matrix.shape
    places = []
    for part in columns.split(","):
        found = numbered_places(path, part.strip(), width)
        if found is None:
            return None
        places += found

    def load() -> Any:
        array = matrix.load()
        indexable = array if isinstance(array, np.ndarray) else array.tocsc()
        return indexable[:, places]

    origin = f"{plural('column', len(places))} {columns}"
    if key:
        origin = f"variable {key}, {origin}"
    return Variable((height, len(places)), load, origin=origin, all_data=True)


def _last_part(key: str) -> str:
    return re.split(r"[./]", key)[-1]


def _is_time(name: str) -> bool:
    return name == "t" or is_axis_name(name)


def _listing(variables: Variables) -> str:
    entries = [f"{name or 'one unnamed array'} {variable.shape}" for name, variable in variables.items()]
    return listed(entries, _MOST_LISTED)
