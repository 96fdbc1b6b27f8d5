"""Reading a table of numbers: try each way in which the text could be meant, and accept only a single answer."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..variables import Fits, Unreadable
from .cells import Row, bad_cell, lines_and_delimiters, split
from .margins import NO, count_headings, header_answers, index_answers, usual
from .numbers import is_number, to_number, to_numbers
from .options import DELIMITERS, NO_DELIMITER, TextOptions


class Reading(NamedTuple):
    values: np.ndarray
    delimiter: str
    decimal: str
    header: bool
    index_column: bool


def read_table(path: Path, options: TextOptions, fits: Fits | None) -> np.ndarray:
    """The numbers of a text file, with shape (rows, columns), as float64 or complex128."""
    lines, delimiters = lines_and_delimiters(path, options)
    readings: list[Reading] = []
    complaints = []
    for delimiter, decimal in _dialects(path, lines, delimiters, options):
        try:
            readings += list(_readings(path, split(path, lines, delimiter), delimiter, decimal, options))
        except Unreadable as error:
            complaints.append(str(error))
    if not readings:
        raise ValueError(complaints[0])

    # "a,b" above the numbers shows that commas separate, which "Voltage, mV" does not.
    commas_in_header = any(re.fullmatch(r'[^\s,]*[^\W\d][^\s,]*,"?[^\W\d]\S*', line) for line in lines[:5])
    for preferred in (
        lambda reading: reading.decimal == options.decimal != reading.delimiter,
        lambda reading: reading.delimiter == "," and commas_in_header,
        lambda reading: reading.values.size > 1,
        lambda reading: fits is None or fits(reading.values.shape),
    ):
        readings = list(filter(preferred, readings)) or readings
    first, *others = readings
    for other in sorted(others, key=lambda other: other.delimiter == first.delimiter):
        if not np.array_equal(first.values, other.values, equal_nan=True):
            raise ValueError(f"{path} is ambiguous: {_question(first, other)}")
    return first.values


def _dialects(path: Path, lines: list[str], delimiters: list[str], options: TextOptions) -> list[tuple[str, str]]:
    """The pairs of delimiter and decimal mark that turn much of a sample into numbers, best first."""
    filled = [line for line in lines if any(map(str.isalnum, line))]
    half, step = len(filled) // 2, len(filled) // 40 + 1
    samples = filled[half::step], filled[:half:step]  # The upper half may hold titles, so it only breaks ties.
    commas, quotes = (any(mark in line for line in lines) for mark in ',"')
    scores = {}
    for delimiter in delimiters:
        # "1.234" has a decimal point, unless commas or semicolons hint at a country that writes thousands so.
        either = (commas and (delimiter != "," or quotes)) or delimiter == ";" or options.decimal == ","
        for decimal in ".," if either else ".":
            scores[delimiter, decimal] = [_count_digits(path, sample, delimiter, decimal) for sample in samples]
    ranked = sorted(scores, key=scores.__getitem__, reverse=True)
    return [dialect for dialect in ranked if 2 * scores[dialect][0] >= scores[ranked[0]][0]]


def _count_digits(path: Path, lines: list[str], delimiter: str, decimal: str) -> int:
    """How many digits and letters belong to cells that are numbers."""
    cells = (cell for line in lines for row in split(path, [line[:1000]], delimiter) for cell in row.cells)
    return sum(sum(map(str.isalnum, cell)) for cell in cells if to_number(cell, decimal) is not None)


def _readings(path: Path, rows: list[Row], delimiter: str, decimal: str, options: TextOptions) -> Iterator[Reading]:
    """One reading for each answer that the file allows about its header and its index column."""
    if not rows:
        raise Unreadable(f"{path} holds no data.")
    if (start := count_headings(rows)) == len(rows):
        row = rows[min(1, len(rows) - 1)]
        raise bad_cell(path, row, row.extent - 1, " No row holds only numbers.")
    left = min(next((n for n, cell in enumerate(row.cells) if cell), 0) for row in rows[start:])
    right = max(1, max(row.extent for row in rows[start:]))
    names = rows[start - 1] if start else None
    if names and right < names.extent <= len(rows[start].cells):
        raise bad_cell(path, rows[start], right)
    if left or any(len(row.cells) > right for row in rows[start:]):  # Empty columns around the table.
        rows = [Row(row.line, row.cells[left:right] or [""]) for row in rows]
    heading = names.cells[left : names.extent] if names else None
    named = heading is not None and len(heading) == right - left

    for header in NO if named else header_answers(rows[start:], options.header):
        body = rows[start + header :]
        for index in index_answers(rows[start].cells if header else heading, body, options.index_column):
            values = _values(path, body, decimal, left, index, may_be_header=not (named or header))
            yield Reading(values, delimiter, decimal, header, index)


def _values(path: Path, body: Sequence[Row], decimal: str, left: int, index: bool, may_be_header: bool) -> np.ndarray:
    width = usual(len(row.cells) for row in body)
    values = []
    for row in body:
        numbers = to_numbers(row.cells[index:], decimal)
        if None in numbers:
            column = numbers.index(None) + index
            advice = " If this row is a header, add --header true." if may_be_header and row is body[0] else ""
            if column == 0 and width > 1 and not is_number(body[-1].cells[0]):
                advice += " If this column names the rows, add --index-column true."
            raise bad_cell(path, Row(row.line, [""] * left + row.cells), left + column, advice)
        if len(row.cells) != width:
            raise Unreadable(
                f"{path}, row {row.line}, column {left + min(width, len(row.cells)) + 1}: "
                f"the row has {len(row.cells)} cells, but others have {width}."
            )
        values.append(np.array(numbers) if width > 10 else numbers)
    return np.array(values)


def _question(one: Reading, other: Reading) -> str:
    """What two readings disagree on, and the flag that settles it."""
    if one.delimiter != other.delimiter:
        flags = {mark: name if name.isalpha() else f'"{name}"' for name, mark in DELIMITERS.items()}
        choices = (
            f"{reading.values.shape[1]} column{'s' * (reading.values.shape[1] > 1)} starting with "
            f"{reading.values[0, 0]:.15g} (--delimiter {flags[reading.delimiter]}"
            + (
                f' --decimal "{reading.decimal}")'
                if reading.delimiter == NO_DELIMITER or reading.decimal == ","
                else ")"
            )
            for reading in (one, other)
        )
        return f"it could be {', or '.join(choices)}. Add the flags that are right."
    if one.values.shape == other.values.shape:
        where = (one.values != other.values) & ~np.isnan(one.values)
        choices = (f'{reading.values[where][0]:.15g} (--decimal "{reading.decimal}")' for reading in (one, other))
        return f"a mark could set off decimals or thousands, giving {' or '.join(choices)}. Add the flag that is right."
    part, flag = ("row", "--header") if one.header != other.header else ("column", "--index-column")
    return (
        f"its first {part} counts up like generated names. Add {flag} true to skip it, or {flag} false if it is data."
    )
