"""Reading a row or a column of labels."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..errors import Unreadable
from ..notes import tell
from ..variables import Request, Variable, loaded
from .cells import (
    LONGEST_QUOTE,
    Row,
    bad_cell,
    counts_from,
    is_counter,
    is_name,
    is_number,
    read_text,
    split,
    to_number,
    usual_width,
)
from .columns import pick_columns
from .grid import count_leading
from .options import TextOptions

_LONGEST_INTEGER = 18  # Characters that always fit in 64 bits.


def label_rows(path: Path, options: TextOptions) -> list[Row]:
    """Split by the first delimiter that the last row has. Spaces count only among numbers or in a lone row."""
    text = read_text(path, options)
    for delimiter in text.delimiters:
        rows = split(path, text.lines, delimiter)
        if not rows:
            raise Unreadable(f"{path} holds no data.")
        last = rows[-1].cells
        may_split_labels = delimiter == " " and len(rows) > 1 and not is_number(last[0])
        if len(last) > 1 and not may_split_labels:
            break
    return rows


def labels_variable(where: str, rows: list[Row], request: Request) -> Variable:
    options = request.options
    if request.name is None:
        return loaded(_labels(where, rows, options, request.label_count), all_data=True)

    width = max(row.extent for row in rows)
    titles = count_leading(rows, lambda row: row.extent < width)
    rows = rows[titles:]
    column, *others = pick_columns(where, request.name, [rows[0].cells], width)
    if others:
        raise Unreadable(f"{where}: labels are one column, but {request.name} picks {1 + len(others)}.")
    is_picked_by_name = rows[0].cell(column).casefold() == request.name.casefold() and not request.name.isdecimal()
    if is_picked_by_name:
        rows = rows[1:]
        options = replace(options, header=False)
    rows = [Row(row.line, [row.cell(column)]) for row in rows]
    labels = _labels(where, rows, options, request.label_count)
    return loaded(labels, origin=f"column {request.name}", all_data=True)


def _labels(where: str, rows: list[Row], options: TextOptions, count: int | None) -> np.ndarray:
    """`count` is how many there must be, if that is known."""
    width = usual_width(rows)
    may_have_index = width == 2 and len(rows) > 1 and count != 2
    has_index = may_have_index and _has_index(rows, options)
    if has_index:
        titles = count_leading(rows, lambda row: len(row.cells) < 2)
        rows = rows[titles:]
        places = [(row, 1) for row in rows]
    elif width <= 1:
        places = [(row, 0) for row in rows]
    else:
        _check_single_row(where, rows, width, options)
        places = [(rows[-1], column) for column in range(width)]
    labels = [row.cell(column) for row, column in places]

    if has_index and not is_counter([row.cells[0] for row in rows]):
        has_header = options.header is not False or not rows[0].cells[0]
        start = int(has_header)
    else:
        start = _count_headings(where, labels, options.header, count)
    for row, column in places[start:]:
        if not row.cell(column):
            raise bad_cell(where, row, column)
        if row.extent > max(width, 1):
            raise Unreadable(
                f"{where}, row {row.line} has {row.extent} cells. If it is one label, add --delimiter none."
            )
    if start:
        tell(f"Took {labels[start - 1][:LONGEST_QUOTE]!r} in {where} for a header.")
    return _as_array(labels[start:], options.decimal)


def _as_array(labels: list[str], decimal: str | None) -> np.ndarray:
    """Numbers if every label is one, and strings otherwise."""
    if all(label.removeprefix("-").isdecimal() and len(label) <= _LONGEST_INTEGER for label in labels):
        return np.array(list(map(int, labels)))
    for mark in decimal or ".,":
        numbers = [to_number(label, mark) for label in labels]
        if None not in numbers:
            return np.array(numbers)
    return np.array(labels)


def _has_index(rows: list[Row], options: TextOptions) -> bool:
    column = [row.cells[0] for row in rows if len(row.cells) > 1]
    if not column[0]:  # An empty corner.
        return True
    if options.index_column is not None:
        return options.index_column
    return is_counter(column) or is_counter(column[1:])


def _check_single_row(where: str, rows: list[Row], width: int, options: TextOptions) -> None:
    """Above a row of labels there may be titles, and one header."""
    above = [row.cells[:width] for row in rows[:-1] if row.extent >= width]
    if not above:
        return
    has_distinct_names = len(set(filter(is_name, above[0]))) == width
    is_header = options.header or has_distinct_names or counts_from(0, above[0])
    if len(above) > 1 or not is_header:
        raise Unreadable(
            f"{where} has {len(above) + 1} rows of {width} cells, but labels must be one row or one column. "
            f"Pick a column, as in {where}:{width}. Or add --index-column true if the first column names the rows, "
            "or --delimiter none if each line is a label."
        )


def _count_headings(where: str, labels: list[str], flag: bool | None, count: int | None) -> int:
    """How many of the first labels are really a title or a header. `flag` is the user's --header."""
    if flag is False or len(labels) < 2:
        return 0
    uses = Counter(labels)
    lone_words = count_leading(labels, lambda label: uses[label] == 1 and is_name(label))
    rest = labels[lone_words:]
    if lone_words and rest and all(map(is_number, filter(None, rest))):
        return lone_words
    excess = None if count is None else len(labels) - count
    if flag:
        return 0 if excess == 0 else 1
    if excess == 1 and lone_words:
        return 1
    if excess == 2 and lone_words >= 2 and rest:
        return 2
    return int(_starts_with_pandas_name(where, labels, count))


def _starts_with_pandas_name(where: str, labels: list[str], count: int | None) -> bool:
    """Whether the first label is pandas' name for a column, "0". Raises if it could as well be a label."""
    excess = None if count is None else len(labels) - count
    may_be_pandas_name = labels[0] == "0" and excess in (None, 1)
    if may_be_pandas_name and not any(map(is_number, labels[1:])):
        return True
    singles = [label for label, used in Counter(labels).items() if used == 1]
    stands_out = excess is None and singles == labels[:1]
    if stands_out or (may_be_pandas_name and excess == 1):
        needed = "" if count is None else f", where {count} are needed"
        raise Unreadable(
            f"{where} starts with {labels[0]!r}, which could be a header or the first of {len(labels)} labels"
            f"{needed}. Say which with --header true or false."
        )
    return False
