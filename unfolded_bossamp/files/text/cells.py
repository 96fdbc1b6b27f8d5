"""From lines to rows of cells."""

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
