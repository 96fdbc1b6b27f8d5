"""MATLAB's format 7.3, which is HDF5."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..variables import Variable, Variables
from .hdf5 import dataset_values
from .records import as_complex, gathered

CLASSES = {"double": "float64", "single": "float32", "logical": "bool"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def format_7_3_variables(path: Path) -> Variables:
    import h5py

    with h5py.File(path, "r") as file:
        return _fields(path, file, "", set())


def _fields(path: Path, group: Any, name: str, seen: set[Any]) -> Variables:
    import h5py

    variables: Variables = {}
    elements: dict[str, Variables] = {}  # A struct array keeps each field as references to its elements' values.
    for field in group:
        if not isinstance(group.get(field, getlink=True), h5py.HardLink):
            continue
        node = group[field]
        if name and "MATLAB_class" not in node.attrs and getattr(node, "dtype", None) == h5py.ref_dtype:
            for number, target in enumerate(_targets(path, node), 1):
                prefix = f"{name}({number})"
                elements.setdefault(prefix, {}).update(_variables(path, target, f"{prefix}.{field}", seen))
        else:
            variables |= _variables(path, node, f"{name}.{field}".removeprefix("."), seen)
    return variables | gathered(name, list(elements.items()))


def _variables(path: Path, node: Any, name: str, seen: set[Any]) -> Variables:
    kind = np.asarray(node.attrs.get("MATLAB_class", "")).astype(str).item()
    empty = node.attrs.get("MATLAB_empty")
    if kind in CLASSES:
        if "MATLAB_sparse" in node.attrs:
            shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
        else:
            shape = tuple(dataset_values(path, node).ravel().tolist()) if empty else node.shape[::-1]
        return {name: Variable(shape, partial(_load, path, node.name, shape, CLASSES[kind]))}
    if empty or kind not in ("struct", "cell") or node.id in seen:  # A damaged file's references may form a ring.
        return {}
    seen.add(node.id)
    if kind == "struct":
        return _fields(path, node, name, seen)
    cells = {f"{name}{{{number}}}": target for number, target in enumerate(_targets(path, node), 1)}
    return gathered(name, [(key, _variables(path, target, key, seen)) for key, target in cells.items()])


def _targets(path: Path, references: Any) -> list[Any]:
    return [references.file[reference] for reference in dataset_values(path, references).flat]


def _load(path: Path, key: str, shape: Any, dtype: str) -> Any:
    import h5py
    import scipy.sparse

    def values(dataset: Any, dtype: str) -> np.ndarray:
        stored = dataset_values(path, dataset)
        return as_complex(stored) if stored.dtype.names else stored.astype(dtype, copy=False)

    with h5py.File(path, "r") as file:
        node = file[key]
        if "MATLAB_sparse" not in node.attrs:
            return values(node, dtype).T if all(shape) else np.zeros(shape, dtype)
        if "data" not in node:
            return scipy.sparse.coo_array(shape, dtype=dtype)
        parts = values(node["data"], dtype), values(node["ir"], "int64"), values(node["jc"], "int64")
        return scipy.sparse.csc_array(parts, shape=shape)
