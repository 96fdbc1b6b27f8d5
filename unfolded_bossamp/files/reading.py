"""Reading an array, or group labels, from whichever kind of file holds it."""

import math
import unicodedata
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .formats import READERS, reader_for
from .formats.packed import unpacked
from .notes import caution, held, listed, tell
from .sources import StrPath, split_source
from .text.options import TextOptions
from .variables import Fits, Request, blaming, choose, dense, require_room, require_sides

__all__ = ["TextOptions", "read_array", "read_labels"]

_UNTOLD = TextOptions()


def read_array(
    source: StrPath,
    *,
    options: TextOptions = _UNTOLD,
    fits: Fits | None = None,
    memory_map: bool = False,
    missing: bool = False,
    role: str = "the array",
    second: bool = False,
    trim: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Any:
    """The numbers in a file, as a NumPy array or a SciPy sparse array.

    Args:
        source: A path, or "path:name" for one of several variables, sheets or columns.
        options: What a table leaves open.
        fits: Says whether a shape is usable. It decides between variables, and between readings of a table.
        memory_map: Map a .npy file, read-only, instead of loading it.
        missing: A table's empty cells, and marks such as NA, become NaN instead of being errors.
        role: What the array is for, such as "A" or "y". Notes name it, and it decides between variables that fit.
        second: Another array was already taken from this file, so its only one will not do.
        trim: Applied to a dense array that was stored as one, and so has no names to tell its margins by.
    """
    return _read(source, Request(role, options, fits or (lambda shape: True), None, memory_map, missing, second), trim)


def read_labels(source: StrPath, *, options: TextOptions = _UNTOLD, length: int | None = None) -> np.ndarray:
    """A row or a column of integer or string labels, as a 1-D array; `length` is how many there must be."""

    def fits(shape: tuple[int, ...]) -> bool:
        return math.prod(shape) in shape and length in (None, math.prod(shape))

    labels = _read(source, Request("labels", options, fits, labels=True, length=length))
    if not fits(labels.shape):
        count = "" if length is None else f"{length} "
        raise ValueError(f"{source} has shape {labels.shape}, but must hold {count}labels in one row or one column.")
    labels = dense(labels).ravel()
    if labels.dtype.kind in "US":
        text = labels if labels.dtype.kind == "U" else np.char.decode(labels, "utf-8", "backslashreplace")
        return _in_one_form(source, text)
    with np.errstate(invalid="ignore"):
        whole = labels.real.astype(np.int64)
    if (wrong := np.flatnonzero(whole != labels)).size:
        raise ValueError(f"{source}: label {wrong[0] + 1} is {labels[wrong[0]]}. Labels must be integers or strings.")
    return whole


def _read(source: StrPath, request: Request, trim: Callable[[np.ndarray], np.ndarray] | None = None) -> Any:
    file, name = split_source(source)
    if not file.exists():
        raise FileNotFoundError(f"There is no file {file}.")
    if not file.is_file():
        raise ValueError(f"{file} is a {'folder' if file.is_dir() else 'device or a pipe'}. Name a file.")
    with held() as notes, unpacked(file, name, READERS) as (path, name):
        request, reader = replace(request, name=name, memory_map=request.memory_map and path == file), reader_for(path)
        with blaming(path):
            key, variable = choose(path, reader(path, request), request)
            require_sides(path, variable.shape)
            array = _normalized(path, variable.load())
        if trim is not None and not variable.table and isinstance(array, np.ndarray):
            array = trim(array)
    origin = f"variable {key}" * bool(key) if variable.origin is None else variable.origin
    tell(f"Read {request.role} ({' x '.join(map(str, array.shape)) or 1}) from {file}{f': {origin}' * bool(origin)}.")
    for note in notes:
        note.send()
    return array


def _normalized(path: Path, array: Any) -> Any:
    """In native byte order; and if sparse, in rows and with its indices checked."""
    native = array.dtype.newbyteorder("=")
    if isinstance(array, np.ndarray):
        return array if array.dtype.isnative else array.astype(native)
    import scipy.sparse

    require_room(path, (max(array.shape),), 8)
    if hasattr(array, "check_format"):
        array.check_format(full_check=True)
    array.data = array.data.astype(native, copy=False)
    return scipy.sparse.csr_array(array) if array.ndim == 2 else array.toarray()


def _in_one_form(source: StrPath, labels: np.ndarray) -> np.ndarray:
    """Unicode has two ways to write "é", which are one label. Case and spaces may be meant, so they only get a word."""
    names, places = np.unique(labels, return_inverse=True)
    names = np.array([unicodedata.normalize("NFC", name) for name in names.tolist()])
    alike: dict[str, list[str]] = {}
    for name in dict.fromkeys(names.tolist()):
        alike.setdefault("".join(name.casefold().split()), []).append(repr(name))
    if close := [" and ".join(spellings[:3]) for spellings in alike.values() if len(spellings) > 1]:
        caution(f"{source} has labels that differ only in case or spaces, and count as different: {listed(close, 3)}.")
    return names[places]
