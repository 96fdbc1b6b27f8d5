"""Reading an array, or group labels, from whichever kind of file holds it."""

import contextlib
import math
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .errors import naming_file, require_room, require_sides
from .formats import BINARY_SUFFIXES, reader_for
from .formats.packed import unpacked
from .notes import caution, collecting_notes, listed, send, spelled_shape, tell
from .sound import SoundFormat
from .sources import StrPath, split_source
from .text.cells import Table
from .text.options import TextOptions
from .variables import Fits, Request, Shape, Variables, choose, dense

__all__ = ["TextOptions", "array_shapes", "read_array", "read_labels", "read_with_form"]

Trim = Callable[[np.ndarray], np.ndarray]

_DETECT_ALL = TextOptions()
_INDEX_BYTES = 8  # A sparse matrix in rows has an index for each of them.


def _any_shape(shape: Shape) -> bool:
    return True


def read_array(
    source: StrPath,
    *,
    options: TextOptions = _DETECT_ALL,
    fits: Fits | None = None,
    memory_map: bool = False,
    missing: bool = False,
    role: str = "the array",
    shares_file: bool = False,
    trim: Trim | None = None,
) -> Any:
    """The numbers in a file, as a NumPy array or a SciPy sparse array.

    Args:
        source: A path, or "path:name" for one of several variables, sheets or columns.
        options: What a table leaves open.
        fits: Says whether a shape is usable. It decides between variables, and between readings of a table.
        memory_map: Map a .npy file, read-only, instead of loading it.
        missing: A table's empty cells, and marks such as NA, become NaN instead of being errors.
        role: What the array is for, such as "A" or "y". Notes name it, and it decides between variables that fit.
        shares_file: Another array was already taken from this file, so its only one will not do.
        trim: Applied to a dense array that was stored as one, and so has no column names to tell a time axis by.
    """
    request = Request(
        role, options, fits or _any_shape, memory_map=memory_map, missing=missing, shares_file=shares_file
    )
    array, _ = _read(source, request, trim)
    return array


def read_with_form(source: StrPath, options: TextOptions, fits: Fits) -> tuple[np.ndarray, Table | SoundFormat | None]:
    """Values with gaps, and what it takes to write them back as they came, if they are a table's or a sound's."""
    array, form = _read(source, Request("y", options, fits, missing=True), with_form=True)
    return dense(array), form


def read_labels(source: StrPath, *, options: TextOptions = _DETECT_ALL, length: int | None = None) -> np.ndarray:
    """A row or a column of integer or string labels, as a 1-D array; `length` is how many there must be."""

    def fits(shape: Shape) -> bool:
        size = math.prod(shape)
        return size in shape and length in (None, size)

    labels, _ = _read(source, Request("labels", options, fits, labels=True, label_count=length))
    if not fits(labels.shape):
        count = "" if length is None else f"{length} "
        raise ValueError(f"{source} has shape {labels.shape}, but must hold {count}labels in one row or one column.")
    labels = dense(labels).ravel()
    if labels.dtype.kind == "S":
        labels = np.char.decode(labels, "utf-8", "backslashreplace")
    if labels.dtype.kind == "U":
        return _in_one_unicode_form(source, labels)
    return _as_integers(source, labels)


def array_shapes(path: Path, options: TextOptions = _DETECT_ALL) -> dict[str, Shape]:
    """The name and shape of each numeric array in a file."""
    request = Request("the array", options, _any_shape, missing=True)
    with collecting_notes(), _opened(path, request) as (_, variables, _):
        return {key: variable.shape for key, variable in variables.items() if variable.numeric}


def _read(source: StrPath, request: Request, trim: Trim | None = None, with_form: bool = False) -> tuple[Any, Any]:
    file, name = split_source(source)
    with collecting_notes() as notes:
        with _opened(file, replace(request, name=name)) as (path, variables, request):
            key, variable = choose(path, variables, request)
            require_sides(path, variable.shape)
            array = _in_standard_form(path, variable.load())
            form = variable.form() if with_form and variable.form else None
        if trim is not None and isinstance(array, np.ndarray) and not variable.all_data:
            array = trim(array)

    origin = variable.origin
    if origin is None and key:
        origin = f"variable {key}"
    where = f"{file}: {origin}" if origin else file
    tell(f"Read {request.role} ({spelled_shape(array.shape)}) from {where}.")
    send(notes)
    return array, form


@contextlib.contextmanager
def _opened(file: Path, request: Request) -> Iterator[tuple[Path, Variables, Request]]:
    """The file or its unpacked copy, its variables, and the request as it applies to that copy."""
    if not file.exists():
        raise FileNotFoundError(f"There is no file {file}.")
    if not file.is_file():
        kind = "folder" if file.is_dir() else "device or a pipe"
        raise ValueError(f"{file} is a {kind}. Name a file.")
    with unpacked(file, request.name, BINARY_SUFFIXES) as (path, name):
        if path != file:  # The copy is temporary, and so cannot be mapped.
            request = replace(request, name=name, memory_map=False)
        reader = reader_for(path)
        with naming_file(path):
            yield path, reader(path, request), request


def _in_standard_form(path: Path, array: Any) -> Any:
    """In native byte order; and if sparse, in rows and with its indices checked."""
    native = array.dtype.newbyteorder("=")
    if isinstance(array, np.ndarray):
        return array if array.dtype.isnative else array.astype(native)
    import scipy.sparse

    require_room(path, (max(array.shape),), _INDEX_BYTES)
    if hasattr(array, "check_format"):
        array.check_format(full_check=True)
    array.data = array.data.astype(native, copy=False)
    return scipy.sparse.csr_array(array) if array.ndim == 2 else array.toarray()


def _as_integers(source: StrPath, labels: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        integers = labels.real.astype(np.int64)
    wrong = np.flatnonzero(integers != labels)
    if wrong.size:
        raise ValueError(f"{source}: label {wrong[0] + 1} is {labels[wrong[0]]}. Labels must be integers or strings.")
    return integers


def _in_one_unicode_form(source: StrPath, labels: np.ndarray) -> np.ndarray:
    """Unicode has two ways to write "é", which are one label."""
    names, places = np.unique(labels, return_inverse=True)
    normalized = [unicodedata.normalize("NFC", name) for name in names.tolist()]
    _warn_of_similar_labels(source, normalized)
    return np.array(normalized)[places]


def _warn_of_similar_labels(source: StrPath, names: list[str]) -> None:
    """Differences in case and spaces may be meant, so such labels stay apart."""
    spellings: dict[str, list[str]] = {}
    for name in dict.fromkeys(names):
        plain = "".join(name.casefold().split())
        spellings.setdefault(plain, []).append(repr(name))
    similar = [" and ".join(found[:3]) for found in spellings.values() if len(found) > 1]
    if similar:
        caution(
            f"{source} has labels that differ only in case or spaces, and count as different: {listed(similar, 3)}."
        )
