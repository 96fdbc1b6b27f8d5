"""Writing arrays and tables, each whole or not at all."""

import csv
import math
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from .atomic import whole_file
from .picture_writing import WRITTEN_PICTURES, check_picture, write_picture
from .sources import StrPath

HDF5_SUFFIXES = (".h5", ".hdf5")
TABLE_SUFFIXES = (".csv", ".xlsx")
_SHEET = (2**20, 2**14)


def write_array(path: StrPath, array: Any, name: str = "x", *, bits: int | None = None) -> None:
    """Write in the format of the suffix. `name` is the variable's or the sheet's, and `bits` a picture's depth."""
    array, suffix = np.asarray(array), Path(path).suffix.lower()
    if array.dtype.kind not in "biufc":
        raise TypeError(f"Cannot write {path}: the array must hold numbers, not {array.dtype}.")
    check_format(path, array.shape, bits)
    if suffix in WRITTEN_PICTURES:
        return write_picture(path, array, bits)
    with whole_file(path) as temporary, temporary.open("wb+") as file:
        _WRITERS[suffix](file, array, name)


def check_format(path: StrPath, shape: tuple[int, ...] | None = None, bits: int | None = None) -> None:
    """Raise now if `write_array` could not write an array of this shape to this path later."""
    suffix = _suffix(path, [*_WRITERS, *WRITTEN_PICTURES])
    if shape is None:
        return
    if suffix in WRITTEN_PICTURES:
        check_picture(path, shape, bits)
    if suffix in TABLE_SUFFIXES and len(shape) > 2:
        raise ValueError(f"Cannot write {path}: a {suffix} holds two axes, not {len(shape)}. Use .npy, .mat or .h5.")
    if suffix == ".xlsx" and any(side > most for side, most in zip(shape, _SHEET, strict=False)):
        raise ValueError(f"Cannot write {path}: a sheet holds {_SHEET[0]:,} x {_SHEET[1]:,}, not {shape}. Use .csv.")


def write_table(path: StrPath, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write a column for every key, in the order of appearance: as .xlsx or HDF5 by the suffix, or else as CSV."""
    columns, suffix = list(dict.fromkeys(key for row in rows for key in row)), Path(path).suffix.lower()
    lines: list[list[Any]] = [columns, *([row.get(column) for column in columns] for row in rows)] if columns else []
    with whole_file(path) as temporary:
        if suffix == ".xlsx":
            _write_sheet(temporary, lines, "results")
        elif suffix in HDF5_SUFFIXES:
            _write_datasets(temporary, {name: _column(values) for name, *values in zip(*lines, strict=True)})
        else:
            with temporary.open("w", newline="", encoding="utf-8") as file:
                csv.writer(file).writerows(map(_inert, line) for line in lines)


def check_table_format(path: StrPath) -> None:
    _suffix(path, TABLE_SUFFIXES + HDF5_SUFFIXES)


def _suffix(path: StrPath, known: Collection[str]) -> str:
    if (suffix := Path(path).suffix.lower()) not in known:
        raise ValueError(f"Cannot write {path}: its name must end in one of {', '.join(known)}.")
    return suffix


def _inert(value: Any) -> Any:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    return f"'{value}" if isinstance(value, str) and re.match(r"\s*[-+=@]|[\t\r]", value) else value


def _column(values: Sequence[Any]) -> Any:
    if any(isinstance(value, str) for value in values):
        return ["" if value is None else str(value) for value in values]
    return [math.nan if value is None else value for value in values]


def _write_datasets(file: Path | IO[bytes], datasets: Mapping[str, Any]) -> None:
    import h5py

    with h5py.File(file, "w", track_order=True) as content:
        content.update(datasets)


def _write_sheet(file: Path | IO[bytes], lines: Iterable[Sequence[Any]], title: str) -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    def cell(value: Any) -> Any:
        if value is None or (isinstance(value, int | float | np.integer | np.floating) and math.isfinite(value)):
            return value
        spelled = _spelled(value) if isinstance(value, complex) else str(value)
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", spelled))
        text.data_type = "s"  # Or "=1+1" would become a formula, and "#N/A" an error.
        return text

    book = Workbook(write_only=True)
    sheet = book.create_sheet(title)
    for line in lines:
        sheet.append([cell(value) for value in line])
    book.save(file)


def _write_mat(file: IO[bytes], array: np.ndarray, name: str) -> None:
    import scipy.io

    if not re.fullmatch(r"[A-Za-z]\w{0,62}", name, re.ASCII):
        raise ValueError(f"MATLAB cannot name a variable {name!r}. Use a letter, then letters, digits or underscores.")
    if array.nbytes >= 2**31:
        raise ValueError(f"A .mat holds 2 GB a variable, but {name} has {array.nbytes / 1e9:.1f} GB. Use .npy.")
    scipy.io.savemat(file, {name: array}, oned_as="column")


def _write_csv(file: IO[bytes], array: np.ndarray, name: str) -> None:
    for row in _rows(array):
        file.write(f"{','.join(map(_spelled, row))}\n".encode())


def _rows(array: np.ndarray) -> Iterable[list[Any]]:
    return (row.tolist() for row in (array if array.ndim == 2 else array.reshape(-1, 1)))


def _spelled(value: complex) -> str:
    """Whole numbers get a decimal point too, so that they do not look like a generated header or index."""
    return f"{value.real}{value.imag:+}j" if isinstance(value, complex) else repr(float(value))


_WRITERS: dict[str, Callable[[IO[bytes], np.ndarray, str], None]] = {
    ".npy": lambda file, array, name: np.save(file, array),
    ".npz": lambda file, array, name: np.savez(file, **{name: array}),  # type: ignore[arg-type]
    ".mat": _write_mat,
    ".csv": _write_csv,
    ".xlsx": lambda file, array, name: _write_sheet(file, _rows(array), name),
    **dict.fromkeys(HDF5_SUFFIXES, lambda file, array, name: _write_datasets(file, {name: array})),
}
