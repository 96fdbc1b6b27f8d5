"""MATLAB's files: formats 4 to 7 through SciPy, and 7.3, which is HDF5."""

import contextlib
import struct
import warnings
from collections.abc import Iterator
from functools import partial, reduce
from pathlib import Path
from typing import IO, Any

import numpy as np

from .variables import Variable, require_room

_FORMATS_5_TO_7, _FORMAT_7_3 = 1, 2
_MATRIX, _COMPRESSED, _ELEMENT_TYPES = 14, 15, set(range(1, 19)) - {8, 10, 11}
_CLASSES = {"double": "float64", "single": "float32", "logical": "bool"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def matlab_variables(path: Path, name: str | None) -> dict[str, Variable]:
    """Arrays by name, a struct's as "s.field". Knowing the `name` that is wanted saves loading the others."""
    import scipy.io

    with path.open("rb") as file:
        version, _ = scipy.io.matlab.matfile_version(file)
        if version == _FORMATS_5_TO_7:
            _check_tags(file)
    if version == _FORMAT_7_3:
        import h5py

        with h5py.File(path, "r") as file:
            return dict(_hdf5_variables(path, file))

    declared = []
    # SciPy cannot list a file that has a string or a table, but can load it.
    with contextlib.suppress(TypeError), warnings.catch_warnings(action="ignore"):
        declared = scipy.io.whosmat(path, appendmat=False)
    wanted = [entry for entry in declared if name and entry[0] == name.partition(".")[0]]
    for _, shape, kind in wanted or declared:
        if kind != "sparse" and kind != "logical":  # SciPy calls a sparse logical "logical".
            require_room(path, shape, np.dtype(_CLASSES.get(kind, "float64")).itemsize)
    content = _loadmat(path, variable_names=[entry[0] for entry in wanted] or None)
    return dict(pair for key in content if key[:2] != "__" for pair in _variables(path, content[key], key))


def _check_tags(file: IO[bytes]) -> None:
    """SciPy looks up an element's type without checking it, so a damaged one would crash the process."""
    file.seek(126)
    order = "<" if file.read(2) == b"IM" else ">"
    while len(tag := file.read(8)) == 8:
        word, size = struct.unpack(f"{order}II", tag)
        inline_size, kind = divmod(word, 2**16)
        if kind not in _ELEMENT_TYPES:
            raise ValueError(f"unknown element at byte {file.tell() - 8}")
        if not inline_size and kind != _MATRIX:
            file.seek(size if kind == _COMPRESSED else size + -size % 8, 1)


def _loadmat(path: Path, **options: Any) -> dict[str, Any]:
    import scipy.io

    with warnings.catch_warnings(action="ignore"):
        return scipy.io.loadmat(path, appendmat=False, **options)


def _variables(path: Path, value: Any, *keys: str) -> Iterator[tuple[str, Variable]]:
    import scipy.sparse

    name = ".".join(keys)
    if scipy.sparse.issparse(value):
        yield name, Variable(value.shape, lambda: value if value.dtype.kind in "bc" else value.astype(float))
    elif type(value) is not np.ndarray:  # Objects and function handles are subclasses.
        return
    elif value.dtype.names:
        for field in value.dtype.names if value.size == 1 else ():
            yield from _variables(path, value[field].item(), *keys, field)
    elif value.dtype.kind in "fc":
        yield name, Variable(value.shape, lambda: value)
    elif value.dtype.kind in "biu":
        yield name, Variable(value.shape, partial(_in_declared_type, path, *keys))
    elif value.dtype.kind == "U":
        yield name, Variable(value.shape, partial(np.char.rstrip, value), numeric=False)
    elif all(isinstance(cell, np.ndarray) and cell.dtype.kind == "U" and cell.size == 1 for cell in value.flat):
        yield name, Variable(value.shape, lambda: np.concatenate(value.ravel()).reshape(value.shape), numeric=False)


def _in_declared_type(path: Path, name: str, *fields: str) -> np.ndarray:
    """Whole doubles are stored as small integers. `mat_dtype` undoes that, but would drop imaginary parts."""
    value = _loadmat(path, variable_names=[name], mat_dtype=True)[name]
    return reduce(lambda parent, field: parent[field].item(), fields, value)


def _hdf5_variables(path: Path, group: Any) -> Iterator[tuple[str, Variable]]:
    for node in group.values():
        kind = np.asarray(node.attrs.get("MATLAB_class", "")).astype(str).item()
        if kind == "struct" and hasattr(node, "values"):
            yield from _hdf5_variables(path, node)
        elif kind in _CLASSES:
            if "MATLAB_sparse" in node.attrs:
                shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
            else:
                shape = tuple(node[()].ravel().tolist()) if node.attrs.get("MATLAB_empty") else node.shape[::-1]
            load = partial(_load_hdf5, path, node.name, shape, _CLASSES[kind])
            yield node.name[1:].replace("/", "."), Variable(shape, load)


def _load_hdf5(path: Path, key: str, shape: Any, dtype: str) -> Any:
    import h5py
    import scipy.sparse

    def values(dataset: Any, dtype: str) -> np.ndarray:
        require_room(path, dataset.shape, dataset.dtype.itemsize)
        stored = dataset[()]
        if not stored.dtype.names:
            return stored.astype(dtype, copy=False)
        numbers = stored["real"].astype(np.result_type(dtype, np.complex64))
        numbers.imag = stored["imag"]
        return numbers

    with h5py.File(path, "r") as file:
        node = file[key]
        if "MATLAB_sparse" not in node.attrs:
            return values(node, dtype).T if all(shape) else np.zeros(shape, dtype)
        if "data" not in node:
            return scipy.sparse.coo_array(shape, dtype=dtype)
        parts = values(node["data"], dtype), values(node["ir"], "int64"), values(node["jc"], "int64")
        return scipy.sparse.csc_array(parts, shape=shape)
