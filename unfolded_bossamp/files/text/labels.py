"""Reading a row or a column of labels."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..notes import tell
from ..variables import Request, Unreadable, Variable, loaded
from .cells import Row, bad_cell, counts_from, read_text, split
from .columns import pick_columns
from .margins import is_name, usual
from .numbers import is_number, to_number
from .options import TextOptions


def labels_variable(where: str, rows: list[Row], request: Request) -> Variable:
    if request.name is None:
        return loaded(_labels(where, rows, request.options, request.length), table=True)
    width = max(row.extent for row in rows)
    top = next(n for n, row in enumerate(rows) if row.extent == width)
    column, *others = pick_columns(where, request.name, [rows[top].cells], width)
    if others:
        raise Unreadable(f"{where}: labels are one column, but {request.name} picks {1 + len(others)}.")
    named = rows[top].cell(column).casefold() == request.name.casefold() and not request.name.isdecimal()
    rows = [Row(row.line, [row.cell(column)]) for row in rows[top + named :]]
    labels = _labels(where, rows, replace(request.options, header=False) if named else request.options, request.length)
    return loaded(labels, origin=f"column {request.name}", table=True)


def _labels(path: str, rows: list[Row], options: TextOptions, length: int | None) -> np.ndarray:
    """Numbers if every label is one, and strings otherwise."""
    width = usual(row.extent for row in rows[len(rows) // 2 :])
    indexed = width == 2 and len(rows) > 1 and length != 2 and _has_index(rows, options)
    if width <= 1 or indexed:
        if indexed:
            rows = rows[next(n for n, row in enumerate(rows) if len(row.cells) > 1) :]
        places = [(row, int(indexed)) for row in rows]
    else:
        _check_single_row(path, rows, width, options)
        places = [(rows[-1], column) for column in range(width)]

    labels = [row.cell(column) for row, column in places]
    if indexed and not any(counts_from(first, [row.cells[0] for row in rows]) for first in (0, 1)):
        start = int(options.header is not False or not rows[0].cells[0])
    else:
        start = _count_headings(path, labels, options.header, length)
    for (row, column), label in zip(places[start:], labels[start:], strict=True):
        if not label:
            raise bad_cell(path, row, column)
        if row.extent > max(width, 1):
            raise Unreadable(
                f"{path}, row {row.line} has {row.extent} cells. If it is one label, add --delimiter none."
            )

    if start:
        tell(f"Took {labels[start - 1][:40]!r} in {path} for a header.")
    labels = labels[start:]
    if all(label.removeprefix("-").isdecimal() and len(label) < 19 for label in labels):
        return np.array(list(map(int, labels)))
    for decimal in options.decimal or ".,":
        if None not in (numbers := [to_number(label, decimal) for label in labels]):
            return np.array(numbers)
    return np.array(labels)


def label_rows(path: Path, options: TextOptions) -> list[Row]:
    """Split by the first delimiter that the last row has. Spaces count only among numbers or in a lone row."""
    lines, delimiters, *_ = read_text(path, options)
    for delimiter in delimiters:
        if not (rows := split(path, lines, delimiter)):
            raise Unreadable(f"{path} holds no data.")
        last = rows[-1].cells
        if len(last) > 1 and (delimiter != " " or len(rows) == 1 or is_number(last[0])):
            break
    return rows


def _has_index(rows: list[Row], options: TextOptions) -> bool:
    column = [row.cells[0] for row in rows if len(row.cells) > 1]
    if options.index_column is not None:
        return options.index_column or not column[0]
    return not column[0] or any(counts_from(first, column[skip:]) for first in (0, 1) for skip in (0, 1))


def _check_single_row(path: str, rows: list[Row], width: int, options: TextOptions) -> None:
    """Above a row of labels there may be titles, and one header."""
    full = [row.cells[:width] for row in rows[:-1] if row.extent >= width]
    generated = len(full) == 1 and (counts_from(0, full[0]) or len(set(filter(is_name, full[0]))) == width)
    if len(full) > (generated or bool(options.header)):
        raise Unreadable(
            f"{path} has {len(full) + 1} rows of {width} cells, but labels must be one row or one column. "
            f"Pick a column, as in {path}:{width}. Or add --index-column true if the first column names the rows, "
            "or --delimiter none if each line is a label."
        )


def _count_headings(path: str, labels: list[str], told: bool | None, length: int | None) -> int:
    """How many of the first labels are really a title or a header."""
    if told is False or len(labels) < 2:
        return 0
    counts = Counter(labels)
    lone_words = next((n for n, label in enumerate(labels) if counts[label] > 1 or not is_name(label)), len(labels))
    if 0 < lone_words < len(labels) and all(map(is_number, filter(None, labels[lone_words:]))):
        return lone_words
    excess = None if length is None else len(labels) - length
    if told:
        return int(excess != 0)
    if excess is not None and 0 < excess <= min(lone_words, 2) and (excess == 1 or lone_words < len(labels)):
        return excess
    pandas_name = labels[0] == "0" and excess in (None, 1)
    if pandas_name and not any(map(is_number, labels[1:])):
        return 1
    stands_out = excess is None and counts[labels[0]] == 1 and sorted(counts.values())[1:2] != [1]
    if stands_out or (pandas_name and excess == 1):
        raise Unreadable(
            f"{path} starts with {labels[0]!r}, which could be a header or the first of {len(labels)} labels"
            f"{'' if length is None else f', where {length} are needed'}. Say which with --header true or false."
        )
    return 0
