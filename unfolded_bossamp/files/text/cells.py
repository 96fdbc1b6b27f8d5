"""From lines to rows of cells, and what a cell holds: a number, a name, a date, or a mark for a missing value."""

import contextlib
import csv
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from ..errors import Unreadable
from .decoding import read_lines
from .options import DELIMITERS, NO_DELIMITER, TextOptions

LONGEST_QUOTE = 40  # Characters of a cell that a message shows.
_COMMENT = re.compile(r"\s*[#%]( |$)")  # The space tells it from a spreadsheet's #N/A.
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?')  # Excel's convention, on the first line.

Number = float | complex

_GROUPING = " '\u2019\xa0\u202f\u2009"  # Between thousands, with either decimal mark.
_WORDS = {"true": 1.0, "false": 0.0}

_MISSING = re.compile(r"|[-?.\u2013\u2014]+|n/?a|<na>|nat|null|none|missing|err:\d+|#(n/?[avd]|#+|\S+[!?])", re.I)
_DATE_OR_TIME = re.compile(
    r"\d{1,4}([-/])\d\d?\1\d{1,4}(\b|T).*|\d\d?\.\d\d?\.\d{4}\b.*|\d\d\.\d\d\.\d\d( .*)?|\d+:\d\d.*"
    r"|\d\d?\.?[- ][^\W\d_]{3,9}\.?[- ]\d{2,4}\b.*|\d{4}年.*"
    r"|(19|20)\d\d[-/](0[1-9]|1[0-2])"
    r"|(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?[- ]\d+(,? \d{4}\b.*)?"
)
_RECIPROCAL_UNIT = re.compile(r"[(\[]?1/[^\W\d]\S*")
# Starts with a digit, as "1.2.3", or ends in a value, as "about 0.5" and the unsplit "oops,2".
_MISTYPED_NUMBER = re.compile(r"^[^\w#]*\d|[ ~<>][-+]?\d+[.,]\d+$|[,;|\t][-+]?[\d.]+$")


class Row(NamedTuple):
    line: int  # Counted from 1.
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    @property
    def indent(self) -> int:
        """The number of empty cells at the start, or 0 if all are empty."""
        return next((n for n, cell in enumerate(self.cells) if cell), 0)

    @property
    def extent(self) -> int:
        """The number of cells, less the empty ones at the end."""
        count = len(self.cells)
        while count and not self.cells[count - 1]:
            count -= 1
        return count


class Text(NamedTuple):
    lines: list[str]  # With the comments blanked.
    delimiters: list[str]  # Those that it may have, likeliest first.
    comments: dict[int, str]  # By their line, counted from 1.
    blank: frozenset[int]  # The lines that hold nothing but their end.

    def contains(self, mark: str) -> bool:
        return any(mark in line for line in self.lines)


class Table(NamedTuple):
    """Where the numbers that were read lie in their file."""

    rows: list[Row]  # All that hold something, titles too.
    lines: list[int]  # One for each row of the numbers.
    columns: list[tuple[int, ...]]  # For each column of them its place, or the places of its real and imaginary parts.
    names: dict[int, str]  # Of every column in the table, by its place. One without a name has its number.
    delimiter: str
    decimal: str
    content: bytes = b""
    encoding: str | None = None  # The user's.
    sheet: str | None = None  # Its title, if the content is a workbook.
    empty_lines: frozenset[int] = frozenset()  # Those that may be a row whose cells are all empty.


def read_text(path: Path, options: TextOptions) -> Text:
    lines = read_lines(path, options.encoding)
    blank = frozenset(number for number, line in enumerate(lines[:-1], 1) if not line.strip())
    comments = {number: line.strip()[1:] for number, line in enumerate(lines, 1) if _COMMENT.match(line)}
    for number in comments:
        lines[number - 1] = ""

    delimiter = options.separator
    if declared := _DECLARED_DELIMITER.fullmatch(lines[0]):
        delimiter = declared[1]
        lines[0] = ""
    if not any(line.strip() for line in lines):
        raise Unreadable(f"{path} holds no data.")
    if delimiter:
        return Text(lines, [delimiter], comments, blank)
    content = "".join(lines)
    present = [mark for mark in DELIMITERS.values() if mark != NO_DELIMITER and mark in content]
    return Text(lines, [*present, NO_DELIMITER], comments, blank)


def split(path: Path, lines: Sequence[str], delimiter: str) -> list[Row]:
    """The rows that hold something, with their cells trimmed."""
    if delimiter == " ":  # Tabs count as spaces, unless that would hide an empty cell.
        lines = [line if "\t\t" in line else line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    rows = []
    try:
        for cells in reader:
            row = Row(reader.line_num, list(map(str.strip, cells)))
            # A lone pair of quotes is how pandas writes a missing value in a single column.
            is_quoted_cell = len(cells) == 1 and '"' in lines[row.line - 1]
            if any(row.cells) or is_quoted_cell:
                rows.append(row)
    except csv.Error as error:
        raise Unreadable(f"{path}, row {reader.line_num}: {error}. Check its quotes, or give --delimiter.") from None
    return rows


def commonest(values: Iterable[int]) -> int:
    """Of equally common values, the largest."""
    counts = Counter(values)
    return max(counts, key=lambda value: (counts[value], value))


def usual_width(rows: Sequence[Row]) -> int:
    """Judged by the lower half, since the upper may hold titles."""
    return commonest(row.extent for row in rows[len(rows) // 2 :])


def bad_cell(path: object, row: Row, column: int, advice: str = "") -> Unreadable:
    cell = row.cell(column)
    problem = f"{cell[:LONGEST_QUOTE]!r} is not a number" if cell else "the cell is empty"
    return Unreadable(f"{path}, row {row.line}, column {column + 1}: {problem}.{advice}")


def _spelling(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands}{_GROUPING}]\d{{3}}){{1,3}})"
    digits = rf"(?:{whole}(?:\.\d*)?|\.\d+)" if decimal == "." else rf"{whole}(?:,\d+)?"
    real = rf"(?:{digits}(?:[ed][-+]?\d+)?|inf(?:inity)?|nan)"
    imaginary = rf"(?:[-+]?{real} *(?:\+-|[-+]) *(?:{real}\*?)?|[-+]?{real}\*?)[ij]"
    # Brackets go with complex numbers only: around a real one they are an accountant's minus.
    return re.compile(rf"(?P<real>[-+]?{real})|{imaginary}|\({imaginary}\)", re.ASCII)


def _translation(decimal: str, thousands: str) -> dict[int, str | None]:
    """To Python's spelling. Fortran writes an exponent with d, and MATLAB may put * before i."""
    dropped = dict.fromkeys(f"{thousands}{_GROUPING}*")
    return str.maketrans({"d": "e", decimal: ".", **dropped})


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}
_TO_PYTHON = {".": _translation(".", ","), ",": _translation(",", ".")}


def to_number(cell: str, decimal: str) -> Number | None:
    """The value of a cell, or None if it is no number with this decimal mark."""
    text = cell.lower().replace("\u2212", "-").removeprefix("'")
    match = _SPELLINGS[decimal].fullmatch(text)
    if not match:
        return _WORDS.get(text)
    text = text.translate(_TO_PYTHON[decimal])
    if match["real"]:
        return float(text)
    without_unit = text.strip("()")[:-1]
    return complex(without_unit.replace("+-", "-") + "j")


def to_numbers(cells: list[str], decimal: str) -> list[Number | None]:
    """`to_number` for a row, several times faster if all its cells are plain real numbers."""
    joined = "".join(cells)
    if "_" not in joined:  # Python would read 1_0 as 10.
        with contextlib.suppress(ValueError):
            if decimal == ".":
                return list(map(float, cells))
            if "." not in joined and all(cell == cell.strip(",") for cell in cells):
                return [float(cell.replace(",", ".")) for cell in cells]
    return [to_number(cell, decimal) for cell in cells]


def is_number(cell: str) -> bool:
    """With either decimal mark."""
    return any(to_number(cell, decimal) is not None for decimal in _SPELLINGS)


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def is_date(cell: str) -> bool:
    """Or a time of day."""
    return bool(_DATE_OR_TIME.fullmatch(cell))


def is_name(cell: str) -> bool:
    """Whether a cell is a word or a date, rather than a number, a mistyped number or a missing one."""
    if is_date(cell) or _RECIPROCAL_UNIT.fullmatch(cell):
        return True
    return not (_MISTYPED_NUMBER.search(cell) or is_missing(cell) or is_number(cell))


def is_text(cell: str) -> bool:
    """A name, and not several cells that the wrong delimiter left together."""
    return is_name(cell) and not re.search(r"[;\t|]", cell)


def counts_from(start: int, cells: Sequence[str]) -> bool:
    """Whether the cells count up in bare integers, as generated headers and indices do."""
    return bool(cells) and all(cell == str(number) for number, cell in enumerate(cells, start))


def is_counter(cells: Sequence[str]) -> bool:
    return counts_from(0, cells) or counts_from(1, cells)
