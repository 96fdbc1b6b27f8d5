"""Writing arrays and tables, each whole or not at all."""

import csv
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from .atomic import whole_file
from .sources import StrPath


def write_array(path: StrPath, array: Any, name: str = "x") -> None:
    """Write in the format of the suffix. `name` is the variable's in a .npz or a .mat."""
    array = np.asarray(array)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"Cannot write {path}: the array must hold numbers, not {array.dtype}.")
    check_format(path, array.ndim)
    with whole_file(path) as temporary, temporary.open("wb") as file:
        _WRITERS[temporary.suffix.lower()](file, array, name)


def check_format(path: StrPath, ndim: int | None = None) -> None:
    """Raise now if `write_array` could not write an array of `ndim` axes to this path later."""
    suffix = Path(path).suffix.lower()
    if suffix not in _WRITERS:
        raise ValueError(f"Cannot write {path}: its name must end in one of {', '.join(_WRITERS)}.")
    if suffix == ".csv" and ndim is not None and ndim > 2:
        raise ValueError(f"Cannot write {path}: a .csv holds two axes, not {ndim}. Use .npy, .npz or .mat.")


def write_table(path: StrPath, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write a CSV with a column for every key, in the order of appearance. Missing values stay empty."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines: list[list[Any]] = [columns, *([row.get(column) for column in columns] for row in rows)] if columns else []
    with whole_file(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(map(_inert, line) for line in lines)


def _inert(value: Any) -> Any:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    return f"'{value}" if isinstance(value, str) and re.match(r"\s*[-+=@]|[\t\r]", value) else value


def _write_mat(file: IO[bytes], array: np.ndarray, name: str) -> None:
    import scipy.io

    if not re.fullmatch(r"[A-Za-z]\w{0,62}", name, re.ASCII):
        raise ValueError(f"MATLAB cannot name a variable {name!r}. Use a letter, then letters, digits or underscores.")
    if array.nbytes >= 2**31:
        raise ValueError(f"A .mat holds 2 GB a variable, but {name} has {array.nbytes / 1e9:.1f} GB. Use .npy.")
    scipy.io.savemat(file, {name: array}, oned_as="column")


def _write_csv(file: IO[bytes], array: np.ndarray, name: str) -> None:
    # Whole numbers get a decimal point too, so that no row or column can be taken for a header or an index.
    spell = "{0.real}{0.imag:+}j".format if array.dtype.kind == "c" else lambda value: repr(float(value))
    for row in array if array.ndim == 2 else array.reshape(-1, 1):
        file.write(f"{','.join(map(spell, row.tolist()))}\n".encode())


_WRITERS = {
    ".npy": lambda file, array, name: np.save(file, array),
    ".npz": lambda file, array, name: np.savez(file, **{name: array}),
    ".mat": _write_mat,
    ".csv": _write_csv,
}
