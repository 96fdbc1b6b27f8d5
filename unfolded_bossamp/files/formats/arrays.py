"""Arrays as NumPy, SciPy and PyTorch save them, and Matrix Market files."""

import io
import math
import pickle
import re
import warnings
import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..errors import Unreadable, require_room, require_sides
from ..text.decoding import read_lines
from ..variables import NUMBERS, STRINGS, Request, Shape, Variable, Variables, array_variables
from .packed import unpacked_size

_INTEGER = r"[-+]?\d+"
_REAL = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|inf(?:inity)?|nan)"
_VALUES = {"pattern": [], "integer": [_INTEGER], "unsigned-integer": [_INTEGER], "complex": [_REAL, _REAL]}
_BYTES_PER_ENTRY = 16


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


def torch_variables(path: Path, request: Request) -> Variables:
    import torch

    require_room(path, (unpacked_size(path),), 1)
    try:
        with warnings.catch_warnings(action="ignore"), torch.sparse.check_sparse_tensor_invariants():
            content = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise Unreadable(
            f"{path} is damaged, or holds pickled objects other than tensors, which are never run. "
            "Save a tensor or a dict of tensors."
        ) from None
    return {name: Variable(tuple(tensor.shape), partial(_as_array, path, tensor)) for name, tensor in _tensors(content)}


def _tensors(content: Any, *keys: str) -> Iterator[tuple[str, Any]]:
    """Each tensor, named by the keys and indices that lead to it."""
    import torch

    if isinstance(content, torch.Tensor):
        yield ".".join(keys), content.detach()
    elif isinstance(content, dict | list | tuple):
        items = content.items() if isinstance(content, dict) else enumerate(content)
        for key, value in items:
            yield from _tensors(value, *keys, str(key))


def _as_array(path: Path, tensor: Any) -> Any:
    import scipy.sparse
    import torch

    is_sparse_matrix = tensor.layout != torch.strided and tensor.ndim == 2 and not tensor.dense_dim()
    if is_sparse_matrix:
        entries = tensor.to_sparse_coo().coalesce()
        rows, columns = entries.indices().numpy()
        values = _as_array(path, entries.values())
        return scipy.sparse.coo_array((values, (rows, columns)), shape=tuple(tensor.shape))
    require_room(path, tuple(tensor.shape), tensor.element_size())
    if tensor.is_floating_point() and tensor.element_size() < 4:  # NumPy and SciPy lack most of the short types.
        tensor = tensor.float()
    return tensor.to_dense().numpy(force=True)


def market_variables(path: Path, request: Request) -> Variables:
    import scipy.io

    lines = [line.strip() for line in read_lines(path, request.options.encoding)]
    content = "".join(f"{line}\n" for line in lines if line).encode()
    rows, columns, entries, layout, field, _ = scipy.io.mminfo(io.BytesIO(content))
    require_sides(path, (rows, columns))
    if entries > 2 * len(content):
        raise Unreadable(f"{path} is truncated: it is too short for the {entries:,} entries that it announces.")
    require_room(path, (entries,), _BYTES_PER_ENTRY)
    _check_entries(path, lines, layout, field)
    return {"": Variable((rows, columns), lambda: scipy.io.mmread(io.BytesIO(content)))}


def _check_entries(path: Path, lines: list[str], layout: str, field: str) -> None:
    """SciPy stops at the first character that it does not expect, and so would read "1,5" as 1."""
    indices = [_INTEGER, _INTEGER] if layout == "coordinate" else []
    values = _VALUES.get(field, [_REAL])
    entry = re.compile(r"\s+".join(indices + values), re.I)
    body = ((row, line) for row, line in enumerate(lines, 1) if line and not line.startswith("%"))
    next(body)  # The sizes.
    for row, line in body:
        if not entry.fullmatch(line):
            raise Unreadable(f"{path}, row {row}: {line[:40]!r} is no entry of a Matrix Market {field} {layout} file.")
