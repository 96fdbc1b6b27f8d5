"""Writing a table back as it was read, with new numbers in some of its cells."""

import io
import itertools
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..atomic import whole_file
from ..sources import StrPath
from ..writing import write_rows
from .cells import Number, Table, to_number
from .decoding import codec_of
from .options import NO_DELIMITER

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
_MOST_DECIMALS = 10  # A column with more is taken to have all that a float has.
_QUOTED = r'"(?:[^"]|"")*"'

# By line and then by column, as the file counts them.
_Changes = dict[int, dict[int, Number]]


def write_filled(path: StrPath, table: Table, stored: np.ndarray, values: np.ndarray) -> None:
    """Text stays text and a workbook a workbook down to their styles. From one to the other, the cells are kept.

    Args:
        path: An .xlsx, or else a text file.
        table: What was read.
        stored: (lines, columns), the numbers that it held.
        values: The same shape. Only those that differ are written.
    """
    changes = _changes(table, stored, values)
    was_workbook = table.sheet is not None
    if was_workbook != (Path(path).suffix.lower() == ".xlsx"):
        write_rows(path, _all_cells(table, changes))
        return
    with whole_file(path) as temporary:
        if was_workbook:
            _changed_workbook(table, changes).save(temporary)
        else:
            temporary.write_bytes(_changed_text(table, changes))


def _changes(table: Table, stored: np.ndarray, values: np.ndarray) -> _Changes:
    changes: _Changes = defaultdict(dict)
    for columns, old, new in zip(table.columns, stored.T, values.T, strict=True):
        rounded = _rounded_like(old, new)
        for place in np.flatnonzero(old != new):
            number = rounded[place].item()
            parts = (number,) if len(columns) == 1 else (number.real, number.imag)
            changes[table.lines[place]].update(zip(columns, parts, strict=True))
    return changes


def _rounded_like(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """With one decimal more than the measured values have."""
    measured = old[np.isfinite(old)]
    for decimals in range(_MOST_DECIMALS):
        if np.array_equal(measured.round(decimals), measured):
            return new.round(decimals + 1)
    return new


def _changed_text(table: Table, changes: _Changes) -> bytes:
    codec = codec_of(table.content, table.encoding)
    text = table.content.decode(codec, "surrogateescape")
    pieces = re.split(r"(\r\n|\r|\n)", text)  # Each line, and then its end.
    for line, numbers in changes.items():
        last = first = 2 * (line - 1)
        while first and _ends_a_quoted_cell("".join(pieces[first : last + 1]), table.delimiter):
            first -= 2
        record = _changed_record("".join(pieces[first : last + 1]), numbers, table)
        pieces[first : last + 1] = [record] + [""] * (last - first)
    return "".join(pieces).encode(codec, "surrogateescape")


def _ends_a_quoted_cell(record: str, delimiter: str) -> bool:
    """Whether it is the rest of a row that began on an earlier line."""
    cells = _cell_pattern(delimiter).findall(record)
    return record.count('"') % 2 == 1 and bool(re.fullmatch(r'(?:[^"]|"")*"', cells[0])) and len(cells) > 1


def _cell_pattern(delimiter: str) -> re.Pattern[str]:
    if delimiter == " ":
        return re.compile(rf"{_QUOTED}\S*|\S+|^$")
    mark = re.escape(delimiter)
    return re.compile(rf"(?:^|(?<={mark}))(?: *{_QUOTED})?[^{mark}]*")


def _changed_record(record: str, numbers: dict[int, Number], table: Table) -> str:
    byte_order_mark = "\ufeff" if record.startswith("\ufeff") else ""
    record = record.removeprefix(byte_order_mark)
    if not record.strip() and table.delimiter in (" ", NO_DELIMITER):
        record = ""
    pattern = _cell_pattern(table.delimiter)
    record += table.delimiter * (max(numbers) + 1 - len(pattern.findall(record)))
    columns = itertools.count()

    def replacement(cell: re.Match[str]) -> str:
        number = numbers.get(next(columns))
        if number is None:
            return cell[0]
        text = str(number).strip("()").replace(".", table.decimal)
        return f'"{text}"' if table.delimiter in text else text

    return byte_order_mark + pattern.sub(replacement, record)


def _changed_workbook(table: Table, changes: _Changes) -> Any:
    """A formula becomes its value, since one that openpyxl saves has none until a spreadsheet has run it."""
    import openpyxl

    with warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(io.BytesIO(table.content), data_only=True, keep_links=False)
    for sheet in book.worksheets:
        for cell in itertools.chain.from_iterable(sheet.rows):
            if cell.data_type == "f":  # Text that starts with an equals sign.
                cell.data_type = "s"
    for line, numbers in changes.items():
        for column, number in numbers.items():
            value = str(number).strip("()") if isinstance(number, complex) else number
            book[table.sheet].cell(line, column + 1).value = value
    return book


def _all_cells(table: Table, changes: _Changes) -> Iterator[list[Any]]:
    """Each line's numbers as numbers, and its other cells as text."""
    rows = {row.line: row.cells for row in table.rows}
    for line in sorted(rows.keys() | changes.keys()):
        cells = {column: _value(cell, table.decimal) for column, cell in enumerate(rows.get(line, ()))}
        cells |= changes.get(line, {})
        yield [cells.get(column) for column in range(max(cells) + 1)]


def _value(cell: str, decimal: str) -> Any:
    number = to_number(cell, decimal)
    is_code = re.fullmatch(r"0\d+|\d{16,}|[^\d]*", cell)  # Such as 007, a serial number, or TRUE.
    if number is None or is_code:
        return cell or None
    return int(cell) if cell.removeprefix("-").isdecimal() else number
