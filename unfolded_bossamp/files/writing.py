"""Writing arrays and tables, each whole or not at all."""

import csv
import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from .atomic import whole_file
from .pictures.writing import WRITTEN_PICTURES, check_picture, write_picture
from .sources import StrPath

HDF5_SUFFIXES = (".h5", ".hdf5")
TABLE_SUFFIXES = (".csv", ".xlsx")
_SHEET_ROWS = 2**20
_SHEET_COLUMNS = 2**14
_MAT_BYTES = 2**31  # Format 5's limit for one variable.
_FORMULA = re.compile(r"\s*[-+=@]|[\t\r]")  # Text that starts so is run by a spreadsheet.


def write_array(path: StrPath, array: Any, name: str = "x", *, bits: int | None = None) -> None:
    """Write in the format of the suffix. `name` is the variable's or the sheet's, and `bits` a picture's depth."""
    array = np.asarray(array)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"Cannot write {path}: the array must hold numbers, not {array.dtype}.")
    check_format(path, array.shape, bits)
    suffix = Path(path).suffix.lower()
    if suffix in WRITTEN_PICTURES:
        write_picture(path, array, bits)
        return
    with whole_file(path) as temporary, temporary.open("wb+") as file:
        _WRITERS[suffix](file, array, name)


def check_format(path: StrPath, shape: tuple[int, ...] | None = None, bits: int | None = None) -> None:
    """Raise now if `write_array` could not write an array of this shape to this path later."""
    suffix = _checked_suffix(path, [*_WRITERS, *WRITTEN_PICTURES])
    if shape is None:
        return
    if suffix in WRITTEN_PICTURES:
        check_picture(path, shape, bits)
    if suffix in TABLE_SUFFIXES and len(shape) > 2:
        raise ValueError(f"Cannot write {path}: a {suffix} holds two axes, not {len(shape)}. Use .npy, .mat or .h5.")
    rows, columns, *_ = (*shape, 1, 1)
    if suffix == ".xlsx" and (rows > _SHEET_ROWS or columns > _SHEET_COLUMNS):
        limit = f"{_SHEET_ROWS:,} x {_SHEET_COLUMNS:,}"
        raise ValueError(f"Cannot write {path}: a sheet holds {limit}, not {shape}. Use .csv.")


def write_table(path: StrPath, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write a column for every key, in the order of appearance: as .xlsx or HDF5 by the suffix, or else as CSV."""
    names = list(dict.fromkeys(key for row in rows for key in row))
    lines: list[list[Any]] = []
    if names:
        lines.append(names)
        lines += [[row.get(name) for name in names] for row in rows]

    if Path(path).suffix.lower() not in HDF5_SUFFIXES:
        write_rows(path, lines)
        return
    with whole_file(path) as temporary:
        _write_datasets(temporary, {name: _dataset(rows, name) for name in names})


def write_rows(path: StrPath, rows: Iterable[Sequence[Any]]) -> None:
    """Numbers and text, as .xlsx by the suffix, or else as CSV."""
    suffix = Path(path).suffix.lower()
    with whole_file(path) as temporary:
        if suffix == ".xlsx":
            _write_sheet(temporary, rows, "results")
            return
        with temporary.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, delimiter="\t" if suffix == ".tsv" else ",")
            writer.writerows(map(_escape_formula, row) for row in rows)


def check_table_format(path: StrPath) -> None:
    _checked_suffix(path, TABLE_SUFFIXES + HDF5_SUFFIXES)


def _checked_suffix(path: StrPath, known: Collection[str]) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in known:
        raise ValueError(f"Cannot write {path}: its name must end in one of {', '.join(known)}.")
    return suffix


def _escape_formula(value: Any) -> Any:
    if isinstance(value, str) and _FORMULA.match(value):
        return f"'{value}"
    return value


def _dataset(rows: Sequence[Mapping[str, Any]], name: str) -> list[Any]:
    """A column of one type, with "" or NaN where a row has no value."""
    values = [row.get(name) for row in rows]
    if any(isinstance(value, str) for value in values):
        return ["" if value is None else str(value) for value in values]
    return [math.nan if value is None else value for value in values]


def _write_datasets(file: Path | IO[bytes], datasets: Mapping[str, Any]) -> None:
    import h5py

    with h5py.File(file, "w", track_order=True) as content:
        content.update(datasets)


def _write_sheet(file: Path | IO[bytes], lines: Iterable[Sequence[Any]], title: str) -> None:
    from openpyxl import Workbook

    book = Workbook(write_only=True)
    sheet = book.create_sheet(title)
    for line in lines:
        sheet.append([_cell(sheet, value) for value in line])
    book.save(file)


def _cell(sheet: Any, value: Any) -> Any:
    """A finite real number as it is, and anything else as text."""
    is_real = isinstance(value, int | float | np.integer | np.floating)
    if value is None or (is_real and math.isfinite(value)):
        return value
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    text = _spelled(value) if isinstance(value, complex) else str(value)
    cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", text))
    cell.data_type = "s"  # Or "=1+1" would become a formula, and "#N/A" an error.
    return cell


def _rows(array: np.ndarray) -> Iterator[list[Any]]:
    table = array if array.ndim == 2 else array.reshape(-1, 1)
    return (row.tolist() for row in table)


def _spelled(value: complex) -> str:
    """Whole numbers get a decimal point too, so that they do not look like a generated header or index."""
    return f"{value.real}{value.imag:+}j" if isinstance(value, complex) else repr(float(value))


def _write_npy(file: IO[bytes], array: np.ndarray, name: str) -> None:
    np.save(file, array)


def _write_npz(file: IO[bytes], array: np.ndarray, name: str) -> None:
    arrays: dict[str, Any] = {name: array}
    np.savez(file, **arrays)


def _write_mat(file: IO[bytes], array: np.ndarray, name: str) -> None:
    import scipy.io

    if not re.fullmatch(r"[A-Za-z]\w{0,62}", name, re.ASCII):
        raise ValueError(f"MATLAB cannot name a variable {name!r}. Use a letter, then letters, digits or underscores.")
    if array.nbytes >= _MAT_BYTES:
        raise ValueError(f"A .mat holds 2 GB a variable, but {name} has {array.nbytes / 1e9:.1f} GB. Use .npy.")
    scipy.io.savemat(file, {name: array}, oned_as="column")


def _write_csv(file: IO[bytes], array: np.ndarray, name: str) -> None:
    for row in _rows(array):
        line = ",".join(map(_spelled, row))
        file.write(f"{line}\n".encode())


def _write_xlsx(file: IO[bytes], array: np.ndarray, name: str) -> None:
    _write_sheet(file, _rows(array), name)


def _write_hdf5(file: IO[bytes], array: np.ndarray, name: str) -> None:
    _write_datasets(file, {name: array})


_WRITERS: dict[str, Callable[[IO[bytes], np.ndarray, str], None]] = {
    ".npy": _write_npy,
    ".npz": _write_npz,
    ".mat": _write_mat,
    ".csv": _write_csv,
    ".xlsx": _write_xlsx,
    **dict.fromkeys(HDF5_SUFFIXES, _write_hdf5),
}
