"""NumPy's .npy and .npz, and SciPy's sparse .npz."""

import math
import zipfile
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..errors import Unreadable, require_room
from ..variables import Request, Shape, Variable, Variables
from .packed import unpacked_size
from .records import NUMBERS, STRINGS, array_variables


def npy_variables(path: Path, request: Request) -> Variables:
    with path.open("rb") as file:
        shape, dtype = _header(path, file, path.stat().st_size)
    if dtype.hasobject:
        raise Unreadable(f"{path} holds pickled Python objects, which are never run. Save a plain array instead.")
    if dtype.kind not in NUMBERS + STRINGS and not dtype.names:
        raise Unreadable(f"{path} holds values of type {dtype}. Save a plain numeric array instead.")
    mapped = request.memory_map and dtype.isnative and math.prod(shape) > 1
    if not mapped:
        require_room(path, shape, dtype.itemsize)
    load = partial(np.load, path, mmap_mode="r" if mapped else None, allow_pickle=False)
    return array_variables("", shape, dtype, load)


def npz_variables(path: Path, request: Request) -> Variables:
    variables: Variables = {}
    pickled = False
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if not member.filename.endswith(".npy"):
                continue
            with archive.open(member) as file:
                shape, dtype = _header(path, file, member.file_size)
            if dtype.hasobject:
                pickled = True
                continue
            name = member.filename.removesuffix(".npy")
            variables |= array_variables(name, shape, dtype, partial(_load_member, path, member))
    if pickled and not variables:
        raise Unreadable(f"{path} holds only pickled Python objects, which are never run. Save plain arrays instead.")
    is_sparse_matrix = {"format", "shape", "data"} <= variables.keys() and not variables["format"].numeric
    if is_sparse_matrix:
        shape = tuple(variables["shape"].load().tolist())
        return {"": Variable(shape, partial(_load_sparse, path))}
    return variables


def _header(path: Path, file: IO[bytes], size: int) -> tuple[Shape, np.dtype]:
    major, _ = np.lib.format.read_magic(file)
    read = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    needed = math.prod(shape) * dtype.itemsize
    held = size - file.tell()
    if needed > held and not dtype.hasobject:
        raise Unreadable(f"{path} is truncated: shape {shape} takes {needed:,} bytes, but it holds {held:,}.")
    return shape, dtype


def _load_member(path: Path, member: zipfile.ZipInfo) -> np.ndarray:
    require_room(path, (member.file_size,), 1)
    with zipfile.ZipFile(path) as archive, archive.open(member) as file:
        return np.lib.format.read_array(file, allow_pickle=False)


def _load_sparse(path: Path) -> Any:
    import scipy.sparse

    require_room(path, (unpacked_size(path),), 1)
    return scipy.sparse.load_npz(path)
