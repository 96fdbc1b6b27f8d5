"""MATLAB's formats 4 to 7, through SciPy."""

import contextlib
import re
import struct
import warnings
import zlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..variables import Request, Variable, Variables, loaded, require_room
from .matlab_hdf5 import CLASSES, format_7_3_variables
from .records import gathered

_FORMATS_5_TO_7, _FORMAT_7_3 = 1, 2
_MATRIX, _COMPRESSED, _ELEMENT_TYPES = 14, 15, set(range(1, 19)) - {8, 10, 11}


def matlab_variables(path: Path, request: Request) -> Variables:
    """Arrays by name, as MATLAB spells them: "s.field", "c{2}", "s(2).field". A named one is loaded alone."""
    import scipy.io

    with path.open("rb") as file:
        version, _ = scipy.io.matlab.matfile_version(file)
        packed = _check_tags(file) if version == _FORMATS_5_TO_7 else []
    if version == _FORMAT_7_3:
        return format_7_3_variables(path)

    declared = []
    # SciPy cannot list a file that has a string or a table, but can load it.
    with contextlib.suppress(TypeError), warnings.catch_warnings(action="ignore"):
        declared = scipy.io.whosmat(path, appendmat=False)
    wanted = [entry for entry in declared if entry[0] == re.split(r"[.{(:]", request.name or "")[0]]
    for _, shape, kind in wanted or declared:
        if kind != "sparse" and kind != "logical":  # SciPy calls a sparse logical "logical".
            require_room(path, shape, np.dtype(CLASSES.get(kind, "float64")).itemsize)
    if wanted and len(packed) == len(declared):
        packed = [packed[declared.index(wanted[0])]]
    require_room(path, (sum(packed),), 1)

    names = [entry[0] for entry in wanted] or None
    variables: Variables = {}
    for key, value in _loadmat(path, variable_names=names).items():
        if not key.startswith("__"):
            variables |= _variables(value, key, cache(partial(_in_declared_type, path, key)))
    return variables


def _check_tags(file: IO[bytes]) -> list[int]:
    """SciPy looks up an element's type without checking it, so a damaged one would crash the process.

    Returns the unpacked size of each compressed variable.
    """
    file.seek(126)
    order, sizes = "<" if file.read(2) == b"IM" else ">", []
    while len(tag := file.read(8)) == 8:
        word, size = struct.unpack(f"{order}II", tag)
        inline_size, kind = divmod(word, 2**16)
        if kind not in _ELEMENT_TYPES:
            raise ValueError(f"unknown element at byte {file.tell() - 8}")
        if kind == _COMPRESSED:
            start = file.read(min(size, 4096))
            sizes.append(struct.unpack(f"{order}II", zlib.decompressobj().decompress(start, 8))[1])
            file.seek(size - len(start), 1)
        elif not inline_size and kind != _MATRIX:
            file.seek(size + -size % 8, 1)
    return sizes


def _loadmat(path: Path, **options: Any) -> dict[str, Any]:
    import scipy.io

    with warnings.catch_warnings(action="ignore"):
        return scipy.io.loadmat(path, appendmat=False, **options)


def _in_declared_type(path: Path, name: str) -> np.ndarray:
    """Whole doubles are stored as small integers. `mat_dtype` undoes that, but would drop imaginary parts."""
    return _loadmat(path, variable_names=[name], mat_dtype=True)[name]


def _variables(value: Any, name: str, declared: Callable[[], Any]) -> Variables:
    """`declared` loads the same value again, in its declared type."""
    import scipy.sparse

    def inside(key: str, place: int, field: str | None = None) -> Variables:
        def part(parent: Any) -> Any:
            return (parent if field is None else parent[field])[np.unravel_index(place, parent.shape, order="F")]

        return _variables(part(value), key, lambda: part(declared()))

    def fields(prefix: str, place: int) -> Variables:
        return {k: v for field in value.dtype.names for k, v in inside(f"{prefix}.{field}", place, field).items()}

    if scipy.sparse.issparse(value):
        return {name: Variable(value.shape, lambda: value if value.dtype.kind in "bc" else value.astype(float))}
    if type(value) is not np.ndarray:  # Objects and function handles are subclasses.
        return {}
    if value.dtype.names:
        keys = [f"{name}({place + 1})" for place in range(value.size)]
        return fields(name, 0) if value.size == 1 else gathered(name, [(k, fields(k, n)) for n, k in enumerate(keys)])
    if value.dtype.kind in "fc":
        return {name: loaded(value)}
    if value.dtype.kind in "biu":
        return {name: Variable(value.shape, declared)}
    if value.dtype.kind == "U":
        return {name: Variable(value.shape, partial(np.char.rstrip, value), numeric=False)}
    if all(isinstance(cell, np.ndarray) and cell.dtype.kind == "U" and cell.size == 1 for cell in value.flat):
        return {name: Variable(value.shape, lambda: np.concatenate(value.ravel()).reshape(value.shape), numeric=False)}
    keys = [f"{name}{{{place + 1}}}" for place in range(value.size)]
    return gathered(name, [(key, inside(key, place)) for place, key in enumerate(keys)])
