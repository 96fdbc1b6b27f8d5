"""Telling a table's numbers from its margins: titles, a header, an index column."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import pairwise

from ..axes import EITHER, NO, YES, Answers
from .cells import Row, counts_from, is_missing
from .numbers import is_number, to_number

_DATE_OR_TIME = re.compile(
    r"\d{1,4}([-/])\d\d?\1\d{1,4}(\b|T).*|\d\d?\.\d\d?\.\d{4}\b.*|\d+:\d\d.*"
    r"|\d\d?\.?[- ][^\W\d_]{3,9}\.?[- ]\d{2,4}\b.*|\d{4}年.*"
)
_FOOTER = re.compile(r"\W*(end|ende|eof|fin|total|sum|summe|mean|average|mittelwert)(\b|_).*|[-=*_]{3,}", re.I)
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


def is_text(cell: str) -> bool:
    """A name, and not several cells that the wrong delimiter left together."""
    return is_name(cell) and not re.search(r"[;\t|]", cell)


def count_settings(rows: Sequence[Row]) -> int:
    """How many rows at the top are an instrument's settings, such as "Record Length,40"."""

    def keyed(row: Row) -> bool:
        first = next(filter(None, row.cells), "")
        return bool(re.search(r"[^\W\d]", first)) and not (is_number(first) or _DATE_OR_TIME.fullmatch(first))

    run = next((n for n, row in enumerate(rows) if not keyed(row)), len(rows))
    if run == len(rows):  # The data's rows have names too, so only an empty line above a header tells them apart.
        breaks = (n for n in range(1, run // 2) if rows[n].line > rows[n - 1].line + 1 and _in_words(rows[n]))
        return next((n for n in breaks if rows[n].extent == rows[-1].extent > rows[n - 1].extent), 0)
    header = next((n for n in range(run, 0, -1) if not _in_words(rows[n - 1])), 0)
    if header < run or not header:
        return header
    # No header follows them. They must not be rows of data with a typing error.
    last, keys = rows[run - 1], {row.cells[0] for row in rows[:run] if not _in_words(row)}
    marked = rows[run].line > last.line + 1 or re.search(r"[:=]", last.cells[0])
    if marked or (len(keys) > 1 and last.extent <= 3 and all(map(is_name, keys)) and len(rows) > 2 * run):
        return run
    return run - 1 if last.extent == rows[run].extent > 3 else 0  # The last may be a header of numbers.


def count_footers(rows: Sequence[Row]) -> int:
    """How many rows at the bottom are an end mark or a total, below rows that have no names."""
    count = next((n for n, row in enumerate(reversed(rows)) if not _FOOTER.fullmatch(row.cells[0])), 0)
    above = rows[-count - 1].cells[0]
    return count if is_number(above) or _DATE_OR_TIME.fullmatch(above) else 0


def _in_words(row: Row) -> bool:
    filled = [cell for cell in row.cells if cell]
    return not any(map(is_number, filled)) and any(map(is_name, filled))


def count_headings(rows: Sequence[Row]) -> int:
    """How many rows at the top are titles or name the columns in words."""
    width = usual(row.extent for row in rows[len(rows) // 2 :])
    named_rows = is_name(rows[-1].cells[0])
    for count, row in enumerate(rows):
        filled = [cell for cell in row.cells if cell]
        dated = all(_DATE_OR_TIME.fullmatch(other.cells[0]) for other in rows[count : count + 2])
        if count and dated and len(row.cells) == width > 1:
            return count
        if named_rows and len(filled) == width > 1 and all(map(is_missing, filled[1:])):
            return count
        lone_title = len(filled) == 1 < width and not is_number(filled[0]) and re.search(r"[^\W\d]{4}", filled[0])
        titled = (
            row.extent != width and not named_rows and filled and is_name(filled[0] if width > 1 else " ".join(filled))
        )
        spacer = not filled and is_name(rows[min(count + 1, len(rows) - 1)].cells[0])
        if not (_in_words(row) or lone_title or titled or spacer):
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
    if all(map(is_text, column)):
        return YES
    counted = counts_from(0, column) or counts_from(1, column)
    # With spaces as the delimiter, R and pandas leave out the index's name. A lone word may be a title, though.
    if counted and header and len(header) == width - 1 and (width > 2 or header == ["0"]):
        return YES
    if told is not None:
        return YES if told and not _measured(column) else NO
    labeled = header is not None and len(header) == width and header[0].lower() in ("name", "label")
    telling = len(column) > 2 or (len(column) == 2 and (labeled or _fractional([row.cells for row in body])))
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
