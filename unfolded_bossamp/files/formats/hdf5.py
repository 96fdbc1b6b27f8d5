"""Plain HDF5."""

import posixpath
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import Unreadable, require_room
from ..variables import Request, Variables, array_variables

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5", ".nxs", ".mrd", ".ismrmrd")
_MOST_SOFT_LINKS = 4  # In a chain. They may form a ring.


def hdf5_variables(path: Path, request: Request) -> Variables:
    """The datasets at any depth, as "group/name". A dataset with several names is the same variable under each."""
    import h5py

    variables: Variables = {}
    by_dataset: dict[Any, Variables] = {}
    with h5py.File(path, "r") as file:
        for key in _all_names(file, request.name):
            node = node_at(file, key)
            if not isinstance(node, h5py.Dataset) or node.shape is None:
                continue
            if node.id not in by_dataset:
                dtype = np.dtype(str) if h5py.check_string_dtype(node.dtype) else node.dtype
                by_dataset[node.id] = array_variables("", node.shape, dtype, partial(_load, path, node.name))
            for field, variable in by_dataset[node.id].items():
                variables[f"{key}.{field}" if field else key] = variable
    return variables


def node_at(file: Any, key: str, soft_links: int = 0) -> Any:
    """The dataset or group at a path, or None. A link into another file is never followed."""
    import h5py

    node = file
    for part in key.split("/"):
        if part in ("", "."):
            continue
        link = node.get(part, getlink=True) if isinstance(node, h5py.Group) else None
        if isinstance(link, h5py.HardLink):
            node = node[part]
        elif isinstance(link, h5py.SoftLink) and soft_links < _MOST_SOFT_LINKS:
            node = node_at(file, posixpath.join(node.name, link.path), soft_links + 1)
        else:
            return None
    return node


def dataset_values(path: Path, dataset: Any, field: str | None = None, part: tuple[Any, ...] = ()) -> np.ndarray:
    """All of a dataset, or one `field` of its records, or the `part` that an index of slices and lists picks."""
    if dataset.external or dataset.is_virtual:
        raise Unreadable(f"{path} keeps {dataset.name} in other files, which are not opened. Name one of those.")
    picked = [len(index) if isinstance(index, list) else side for index, side in zip(part, dataset.shape, strict=False)]
    require_room(path, (*picked, *dataset.shape[len(picked) :]), dataset.dtype.itemsize)
    return np.asarray((dataset if field is None else dataset.fields(field))[part])


def _all_names(file: Any, wanted: str | None) -> list[str]:
    """Each object's first name, and then its others.

    HDF5 walks through a group only once. So a path through a group's second name is added only if it is `wanted`.
    """
    names: list[str] = []
    file.visit(names.append)
    file.visit_links(names.append)
    if wanted:
        without_columns = wanted.rpartition(":")[0]
        names += [wanted.lstrip("/"), without_columns.lstrip("/")]
    return [name for name in dict.fromkeys(names) if isinstance(name, str)]


def _load(path: Path, key: str) -> np.ndarray:
    import h5py

    with h5py.File(path, "r") as file:
        values = dataset_values(path, file[key])
    return values.astype(bytes) if values.dtype == object else values
