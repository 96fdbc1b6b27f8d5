"""NumPy's .npy and .npz, and SciPy's sparse .npz."""

import math
import zipfile
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..variables import Request, Shape, Unreadable, Variable, Variables, require_room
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
            if member.filename.endswith(".npy"):
                with archive.open(member) as file:
                    shape, dtype = _header(path, file, member.file_size)
                pickled |= dtype.hasobject
                if not dtype.hasobject:
                    load = partial(_load_member, path, member)
                    variables |= array_variables(member.filename.removesuffix(".npy"), shape, dtype, load)
        size = sum(member.file_size for member in archive.infolist())
    if pickled and not variables:
        raise Unreadable(f"{path} holds only pickled Python objects, which are never run. Save plain arrays instead.")
    if {"format", "shape", "data"} <= variables.keys() and not variables["format"].numeric:
        return {"": Variable(tuple(variables["shape"].load().tolist()), partial(_load_sparse, path, size))}
    return variables


def _header(path: Path, file: IO[bytes], size: int) -> tuple[Shape, np.dtype]:
    major, _ = np.lib.format.read_magic(file)
    read = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    needed, held = math.prod(shape) * dtype.itemsize, size - file.tell()
    if needed > held and not dtype.hasobject:
        raise Unreadable(f"{path} is truncated: shape {shape} takes {needed:,} bytes, but it holds {held:,}.")
    return shape, dtype


def _load_member(path: Path, member: zipfile.ZipInfo) -> np.ndarray:
    require_room(path, (member.file_size,), 1)
    with zipfile.ZipFile(path) as archive, archive.open(member) as file:
        return np.lib.format.read_array(file, allow_pickle=False)


def _load_sparse(path: Path, size: int) -> Any:
    import scipy.sparse

    require_room(path, (size,), 1)
    return scipy.sparse.load_npz(path)
