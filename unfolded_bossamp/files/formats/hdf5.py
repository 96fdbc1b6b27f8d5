"""Plain HDF5."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..variables import Request, Unreadable, Variables, require_room
from .records import array_variables


def hdf5_variables(path: Path, request: Request) -> Variables:
    """The datasets at any depth, as "group/name". Links are not followed."""
    import h5py

    variables: Variables = {}

    def visit(key: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and node.shape is not None:
            dtype = np.dtype(str) if h5py.check_string_dtype(node.dtype) else node.dtype
            variables.update(array_variables(key, node.shape, dtype, partial(_load, path, key)))

    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return variables


def dataset_values(path: Path, dataset: Any) -> np.ndarray:
    if dataset.external or dataset.is_virtual:
        raise Unreadable(f"{path} keeps {dataset.name} in other files, which are not opened. Name one of those.")
    require_room(path, dataset.shape, dataset.dtype.itemsize)
    return np.asarray(dataset[()])


def _load(path: Path, key: str) -> np.ndarray:
    import h5py

    with h5py.File(path, "r") as file:
        values = dataset_values(path, file[key])
    return values.astype(bytes) if values.dtype == object else values
