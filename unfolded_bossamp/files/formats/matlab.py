"""MATLAB's formats 4 to 7, through SciPy."""

import re
import struct
import warnings
import zlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..errors import require_room
from ..variables import Request, Shape, Variable, Variables, loaded
from .matlab_hdf5 import CLASSES, format_7_3_variables
from .records import member_variables

_FORMATS_5_TO_7, _FORMAT_7_3 = 1, 2  # As SciPy numbers them.
_BYTE_ORDER_AT = 126
_MATRIX, _COMPRESSED = 14, 15
_ELEMENT_TYPES = set(range(1, 19)) - {8, 10, 11}
_TAG_BYTES = 8
_ENOUGH_FOR_A_TAG = 4096  # Compressed bytes.

# Loads a value again, in its declared type. MATLAB stores whole doubles as small integers.
Reload = Callable[[], Any]


def matlab_variables(path: Path, request: Request) -> Variables:
    """Arrays by name, as MATLAB spells them: "s.field", "c{2}", "s(2).field". A named one is loaded alone."""
    import scipy.io

    with path.open("rb") as file:
        version, _ = scipy.io.matlab.matfile_version(file)
        unpacked_sizes = _check_tags(file) if version == _FORMATS_5_TO_7 else []
    if version == _FORMAT_7_3:
        return format_7_3_variables(path)

    declared = _declared_variables(path)
    names = [name for name, _, _ in declared]
    wanted = re.split(r"[.{(:]", request.name or "")[0]
    only = None
    if wanted in names:
        only = [wanted]
        place = names.index(wanted)
        if len(unpacked_sizes) == len(declared):
            unpacked_sizes = [unpacked_sizes[place]]
        declared = [declared[place]]
    for _, shape, kind in declared:
        if kind not in ("sparse", "logical"):  # SciPy calls a sparse logical "logical".
            require_room(path, shape, np.dtype(CLASSES.get(kind, "float64")).itemsize)
    require_room(path, (sum(unpacked_sizes),), 1)

    variables: Variables = {}
    for name, value in _loadmat(path, variable_names=only).items():
        if not name.startswith("__"):
            variables |= _variables(value, name, cache(partial(_in_declared_type, path, name)))
    return variables


def _check_tags(file: IO[bytes]) -> list[int]:
    """SciPy looks up an element's type without checking it, so a damaged one would crash the process.

    Returns the unpacked size of each compressed variable.
    """
    file.seek(_BYTE_ORDER_AT)
    layout = "<II" if file.read(2) == b"IM" else ">II"
    sizes = []
    while len(tag := file.read(_TAG_BYTES)) == _TAG_BYTES:
        word, size = struct.unpack(layout, tag)
        inline_size, kind = divmod(word, 2**16)
        if kind not in _ELEMENT_TYPES:
            raise ValueError(f"unknown element at byte {file.tell() - _TAG_BYTES}")
        if kind == _COMPRESSED:
            start = file.read(min(size, _ENOUGH_FOR_A_TAG))
            inner_tag = zlib.decompressobj().decompress(start, _TAG_BYTES)
            _, unpacked_size = struct.unpack(layout, inner_tag)
            sizes.append(unpacked_size)
            file.seek(size - len(start), 1)
        elif not inline_size and kind != _MATRIX:  # A matrix is a series of elements, which are checked in turn.
            padding = -size % _TAG_BYTES
            file.seek(size + padding, 1)
    return sizes


def _declared_variables(path: Path) -> list[tuple[str, Shape, str]]:
    """Each one's name, shape and class."""
    import scipy.io

    try:
        with warnings.catch_warnings(action="ignore"):
            return scipy.io.whosmat(path, appendmat=False)
    except TypeError:  # SciPy cannot list a file that has a string or a table, but can load it.
        return []


def _loadmat(path: Path, **options: Any) -> dict[str, Any]:
    import scipy.io

    with warnings.catch_warnings(action="ignore"):
        return scipy.io.loadmat(path, appendmat=False, **options)


def _in_declared_type(path: Path, name: str) -> np.ndarray:
    """Only for integers, since `mat_dtype` drops imaginary parts."""
    return _loadmat(path, variable_names=[name], mat_dtype=True)[name]


def _variables(value: Any, name: str, reload: Reload) -> Variables:
    import scipy.sparse

    if scipy.sparse.issparse(value):
        dtype = value.dtype if value.dtype.kind in "bc" else float
        return {name: Variable(value.shape, partial(value.astype, dtype, copy=False))}
    if type(value) is not np.ndarray:  # Objects and function handles are subclasses.
        return {}
    if value.dtype.names:
        return _struct_variables(value, name, reload)
    if value.dtype.kind in "fc":
        return {name: loaded(value)}
    if value.dtype.kind in "biu":
        return {name: Variable(value.shape, reload)}
    if value.dtype.kind == "U":
        return {name: Variable(value.shape, partial(np.char.rstrip, value), numeric=False)}
    return _cell_variables(value, name, reload)


def _struct_variables(value: np.ndarray, name: str, reload: Reload) -> Variables:
    def fields(prefix: str, place: int) -> Variables:
        variables: Variables = {}
        for field in value.dtype.names or ():
            variables |= _inner_variables(value, f"{prefix}.{field}", reload, place, field)
        return variables

    if value.size == 1:
        return fields(name, 0)
    members = {}
    for place in range(value.size):
        key = f"{name}({place + 1})"
        members[key] = fields(key, place)
    return member_variables(name, members)


def _cell_variables(cells: np.ndarray, name: str, reload: Reload) -> Variables:
    if all(map(_is_string, cells.flat)):
        return {name: Variable(cells.shape, lambda: np.concatenate(cells.ravel()).reshape(cells.shape), numeric=False)}
    members = {}
    for place in range(cells.size):
        key = f"{name}{{{place + 1}}}"
        members[key] = _inner_variables(cells, key, reload, place)
    return member_variables(name, members)


def _inner_variables(parent: np.ndarray, name: str, reload: Reload, place: int, field: str | None = None) -> Variables:
    """Those of one cell, or of one field of a struct array's element. `place` counts down the columns."""

    def member_of(array: np.ndarray) -> Any:
        members = array if field is None else array[field]
        return members[np.unravel_index(place, array.shape, order="F")]

    return _variables(member_of(parent), name, lambda: member_of(reload()))


def _is_string(cell: Any) -> bool:
    return isinstance(cell, np.ndarray) and cell.dtype.kind == "U" and cell.size == 1
