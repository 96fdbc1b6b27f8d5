"""MATLAB's format 7.3, which is HDF5."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..variables import Shape, Variable, Variables
from .hdf5 import dataset_values
from .records import as_complex, member_variables

_INTEGERS = ("int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64")
# NumPy's name for each of MATLAB's numeric classes.
CLASSES = {"double": "float64", "single": "float32", "logical": "bool", **{name: name for name in _INTEGERS}}


def format_7_3_variables(path: Path) -> Variables:
    import h5py

    with h5py.File(path, "r") as file:
        return _struct_variables(path, file, "", set())


def _variables(path: Path, node: Any, name: str, seen: set[Any]) -> Variables:
    """`seen` holds the containers that were entered, since a damaged file's references may form a ring."""
    kind = np.asarray(node.attrs.get("MATLAB_class", "")).astype(str).item()
    if kind in CLASSES:
        shape = _shape(path, node)
        return {name: Variable(shape, partial(_load, path, node.name, shape, CLASSES[kind]))}
    if kind not in ("struct", "cell") or node.attrs.get("MATLAB_empty") or node.id in seen:
        return {}
    seen.add(node.id)
    if kind == "struct":
        return _struct_variables(path, node, name, seen)
    members = {}
    for number, target in enumerate(_targets(path, node), 1):
        key = f"{name}{{{number}}}"
        members[key] = _variables(path, target, key, seen)
    return member_variables(name, members)


def _struct_variables(path: Path, group: Any, name: str, seen: set[Any]) -> Variables:
    """The file itself is a struct without a name."""
    import h5py

    variables: Variables = {}
    elements: dict[str, Variables] = {}
    for field in group:
        if not isinstance(group.get(field, getlink=True), h5py.HardLink):
            continue
        node = group[field]
        holds_references = isinstance(node, h5py.Dataset) and node.dtype == h5py.ref_dtype
        if name and holds_references and "MATLAB_class" not in node.attrs:
            # A struct array keeps each field as references to its elements' values.
            for number, target in enumerate(_targets(path, node), 1):
                element = f"{name}({number})"
                elements.setdefault(element, {}).update(_variables(path, target, f"{element}.{field}", seen))
        else:
            variables |= _variables(path, node, f"{name}.{field}".removeprefix("."), seen)
    return variables | member_variables(name, elements)


def _shape(path: Path, node: Any) -> Shape:
    if "MATLAB_sparse" in node.attrs:
        return int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
    if node.attrs.get("MATLAB_empty"):  # An empty array stores its shape in place of values.
        return tuple(dataset_values(path, node).ravel().tolist())
    return node.shape[::-1]


def _targets(path: Path, references: Any) -> list[Any]:
    return [references.file[reference] for reference in dataset_values(path, references).flat]


def _load(path: Path, key: str, shape: Shape, dtype: str) -> Any:
    import h5py

    with h5py.File(path, "r") as file:
        node = file[key]
        if "MATLAB_sparse" in node.attrs:
            return _load_sparse(path, node, shape, dtype)
        if not all(shape):
            return np.zeros(shape, dtype)
        return _values(path, node, dtype).T


def _load_sparse(path: Path, group: Any, shape: Shape, dtype: str) -> Any:
    import scipy.sparse

    if "data" not in group:  # It is all zero.
        return scipy.sparse.coo_array(shape, dtype=dtype)
    values = _values(path, group["data"], dtype)
    rows = _values(path, group["ir"], "int64")
    column_starts = _values(path, group["jc"], "int64")
    return scipy.sparse.csc_array((values, rows, column_starts), shape=shape)


def _values(path: Path, dataset: Any, dtype: str) -> np.ndarray:
    stored = dataset_values(path, dataset)
    return as_complex(stored) if stored.dtype.names else stored.astype(dtype, copy=False)
