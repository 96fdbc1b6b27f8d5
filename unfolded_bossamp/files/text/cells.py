"""From lines to rows of cells."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ..variables import Unreadable
from .decoding import read_lines
from .options import DELIMITERS, TextOptions

_COMMENT = re.compile(r"\s*[#%]( |$)")  # The space tells it from a spreadsheet's #N/A.
_MISSING = re.compile(r"|[-?.\u2013\u2014]+|n/?a|<na>|nat|null|none|missing|err:\d+|#(n/?[avd]|#+|\S+[!?])", re.I)


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def extent(self) -> int:
        """The number of cells, less the empty ones at the end."""
        return next((n for n in range(len(self.cells), 0, -1) if self.cells[n - 1]), 0)


class Text(NamedTuple):
    lines: list[str]  # With the comments blanked.
    delimiters: list[str]  # Those that it may have, likeliest first.
    comments: dict[int, str]  # By their line, counted from 1.
    blank: frozenset[int]  # The lines that hold nothing but their end.


def read_text(path: Path, options: TextOptions) -> Text:
    lines = read_lines(path, options.encoding)
    comments = {number: line.strip()[1:] for number, line in enumerate(lines, 1) if _COMMENT.match(line)}
    blank = frozenset(number for number, line in enumerate(lines[:-1], 1) if not line.strip())
    lines = ["" if number in comments else line for number, line in enumerate(lines, 1)]
    told = options.separator
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0]):  # Excel's convention.
        lines[0], told = "", declared[1]
    if not any(line.strip() for line in lines):
        raise Unreadable(f"{path} holds no data.")
    *marks, none = DELIMITERS.values()
    present = [mark for mark in marks if any(mark in line for line in lines)]
    return Text(lines, [told] if told else [*present, none], comments, blank)


def split(path: Path, lines: Sequence[str], delimiter: str) -> list[Row]:
    """The rows that hold something, with their cells trimmed."""
    if delimiter == " ":  # Tabs count as spaces, unless that would hide an empty cell.
        lines = [line if "\t\t" in line else line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = (Row(reader.line_num, list(map(str.strip, cells))) for cells in reader)
        # A lone pair of quotes is how pandas writes a missing value in a single column.
        return [row for row in rows if any(row.cells) or (len(row.cells) == 1 and '"' in lines[row.line - 1])]
    except csv.Error as error:
        raise Unreadable(f"{path}, row {reader.line_num}: {error}. Check its quotes, or give --delimiter.") from None


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def counts_from(start: int, cells: Sequence[str]) -> bool:
    """Whether the cells count up in bare integers, as generated headers and indices do."""
    return bool(cells) and all(cell == str(number) for number, cell in enumerate(cells, start))


def bad_cell(path: object, row: Row, column: int, advice: str = "") -> Unreadable:
    cell = row.cell(column)
    problem = f"{cell[:40]!r} is not a number" if cell else "the cell is empty"
    return Unreadable(f"{path}, row {row.line}, column {column + 1}: {problem}.{advice}")
