"""Telling a table's numbers from its margins: titles, a header, an index column."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import pairwise

from .cells import Row, counts_from, is_missing
from .numbers import is_number, to_number

# What a file allows as the answer to "is there a header?" or "is there an index column?".
YES, NO, EITHER = (True,), (False,), (False, True)
Answers = tuple[bool, ...]

_DATE_OR_TIME = re.compile(r"\d{1,4}([-/])\d\d?\1\d{1,4}\b.*|\d\d?\.\d\d?\.\d{4}\b.*|\d+:\d\d.*")
# Starts with a digit, as "1.2.3", or ends in a value, as "about 0.5" and the unsplit "oops,2".
_SPOILED_NUMBER = re.compile(r"^[^\w#]*\d|[ ~<>][-+]?\d+[.,]\d+$|[,;|\t][-+]?[\d.]+$")


def usual(values: Iterable[int]) -> int:
    """The commonest value; of equally common ones, the largest."""
    counts = Counter(values)
    return max(counts, key=lambda value: (counts[value], value))


def is_name(cell: str) -> bool:
    """Whether a cell is a word or a date, rather than a number, a mistyped number or a missing one."""
    if _DATE_OR_TIME.fullmatch(cell):
        return True
    return not (_SPOILED_NUMBER.search(cell) or is_missing(cell) or is_number(cell))


def count_headings(rows: Sequence[Row]) -> int:
    """How many rows at the top are titles or name the columns in words."""
    width = usual(row.extent for row in rows[len(rows) // 2 :])
    named_rows = is_name(rows[-1].cells[0])
    for count, row in enumerate(rows):
        filled = [cell for cell in row.cells if cell]
        words = not any(map(is_number, filled)) and any(map(is_name, filled))
        if named_rows and len(filled) == width > 1 and all(map(is_missing, filled[1:])):
            return count
        lone_title = len(filled) == 1 < width and not is_number(filled[0]) and re.search(r"[^\W\d]{4}", filled[0])
        titled = (
            row.extent != width and not named_rows and filled and is_name(filled[0] if width > 1 else " ".join(filled))
        )
        spacer = not filled and is_name(rows[min(count + 1, len(rows) - 1)].cells[0])
        if not (words or lone_title or titled or spacer):
            return count
    return len(rows)


def header_answers(body: Sequence[Row], told: bool | None) -> Answers:
    """Whether the first row, though it has numbers, is a header."""
    if len(body) < 2:
        return NO
    first, below = body[0].cells, [row.cells for row in body[1:]]
    corner, rest = first[0], first[1:]
    index = [cells[0] for cells in below]
    counted = counts_from(0, rest) or (len(rest) > 1 and counts_from(1, rest))
    if (
        not corner
        and rest
        and ((counted and (len(rest) > 1 or not _measured(index))) or counts_from(0, index) or all(map(is_name, index)))
    ):
        return YES
    if is_name(corner) and counted and (counts_from(0, index) or (len(rest) > 2 and _fractional(below))):
        return YES
    if counts_from(0, first) and len(first) == len(below[0]) - 1 and counts_from(0, index):
        return YES
    if told is not None:
        return YES if told and not _measured(first) else NO
    if counts_from(0, first):  # pandas' default names.
        return YES if len(first) > 2 and _fractional(below) else EITHER
    if is_name(corner) and counted:
        return EITHER
    return EITHER if len(first) > 2 and counts_from(1, first) and _fractional(below) else NO


def index_answers(header: list[str] | None, body: Sequence[Row], told: bool | None) -> Answers:
    """Whether the first column is an index."""
    width, column = len(body[0].cells), [row.cells[0] for row in body]
    if width < 2:
        return NO
    if header and len(header) >= width and header[0] in ("", "Unnamed: 0") and all(header[1:width]):
        return YES
    if all(is_name(cell) and not re.search(r"[;\t|]", cell) for cell in column):
        return YES
    counted = counts_from(0, column) or counts_from(1, column)
    # With spaces as the delimiter, R and pandas leave out the index's name. A lone word may be a title, though.
    if counted and header and len(header) == width - 1 and (width > 2 or header == ["0"]):
        return YES
    if told is not None:
        return YES if told and not _measured(column) else NO
    telling = len(column) > 2 or (len(column) == 2 and _fractional([row.cells for row in body]))
    return EITHER if counted and telling else NO


def _fractional(rows: Sequence[list[str]]) -> bool:
    """Whether, the first column apart, no cell is spelled as a bare integer."""
    return not any(cell.lstrip("-").isdecimal() for cells in rows[:100] for cell in cells[1:100])


def _measured(cells: Sequence[str]) -> bool:
    """Whether cells are plainly data: fractions or two-valued, and in no order.

    The options hold for all of a command's files, and must not cost a clean one its first row or column.
    """
    values = [to_number(cell.replace(",", "."), ".") for cell in cells]
    reals = [value for value in values if isinstance(value, float)]
    if len(reals) < len(values):
        return None not in values
    if len(reals) > 1 and (all(a < b for a, b in pairwise(reals)) or all(a > b for a, b in pairwise(reals))):
        return False
    return not all(value.is_integer() for value in reals) or len(set(reals)) <= 2 < len(reals)
