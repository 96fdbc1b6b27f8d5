"""Reading a table of numbers: try each way in which it could be meant, and accept only a single answer."""

import re
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..notes import caution, counted, listed, tell_aside
from ..variables import Request, Unreadable, Variable, Variables
from .cells import Row, Text, read_text, split
from .grid import Grid, make_grid
from .labels import label_rows, labels_variable
from .numbers import to_number
from .options import DELIMITERS, NO_DELIMITER, TextOptions
from .readings import Reading, readings_of


class Candidate(NamedTuple):
    reading: Reading
    delimiter: str
    decimal: str
    named: bool  # A header lies right above the numbers, with a name for each column.
    text_inside: bool


def text_variables(path: Path, request: Request) -> Variables:
    """A text file's one table, as float64 or complex128 of shape (rows, columns)."""
    where, options = str(path), request.options
    if request.labels:
        return {request.name or "": labels_variable(where, label_rows(path, options), request)}
    text = read_text(path, options)
    candidates: list[Candidate] = []
    complaints = []
    for delimiter, decimal in _dialects(path, text, options):
        try:
            rows, comment = split(path, text.lines, delimiter), partial(_comment, path, text, delimiter)
            grid = make_grid(where, rows, decimal, request, comment)._replace(blank=text.blank)
            candidates += _candidates(grid, delimiter, decimal, request)
        except Unreadable as error:
            complaints.append(str(error))
    if not candidates:
        raise Unreadable(complaints[0])

    # "a,b" above the numbers shows that commas separate, which "Voltage, mV" does not.
    commas_in_header = any(re.fullmatch(r'[^\s,]*[^\W\d][^\s,]*,"?[^\W\d]\S*', line) for line in text.lines[:5])
    candidates = _preferring(
        candidates,
        lambda one: not one.text_inside,
        lambda one: one.decimal == options.decimal != one.delimiter,
        lambda one: one.delimiter == "," and commas_in_header,
        lambda one: one.reading.values.size > 1,
    )
    candidates = _likeliest(candidates, request)
    decimals = [one for one in candidates if one.decimal == "," != one.delimiter]
    if decimals and any(one.delimiter == "," for one in candidates) and _commas_are_decimal(text, decimals):
        candidates = [one for one in candidates if one.delimiter != ","]
    return {request.name or "": _only(where, candidates)}


def table_variable(where: str, rows: list[Row], request: Request) -> Variable:
    """The same for cells that are already apart, and whose numbers have decimal points."""
    if request.labels:
        return labels_variable(where, rows, request)
    grid = make_grid(where, rows, ".", request, lambda line: [])
    return _only(where, _likeliest(_candidates(grid, NO_DELIMITER, ".", request), request))


def _candidates(grid: Grid, delimiter: str, decimal: str, request: Request) -> list[Candidate]:
    named = grid.named and "," not in "".join(grid.heading or ())
    return [Candidate(reading, delimiter, decimal, named, any(grid.text)) for reading in readings_of(grid, request)]


def _comment(path: Path, text: Text, delimiter: str, line: int) -> list[str]:
    return [cell for row in split(path, [text.comments.get(line, "")[:10_000]], delimiter) for cell in row.cells]


def _preferring(candidates: list[Candidate], *tests: Callable[[Candidate], bool]) -> list[Candidate]:
    for test in tests:
        candidates = list(filter(test, candidates)) or candidates
    return candidates


def _likeliest(candidates: list[Candidate], request: Request) -> list[Candidate]:
    """Of those with a usable shape, the ones of the first rank in each dialect."""
    candidates = _preferring(candidates, lambda one: request.fits(one.reading.values.shape))

    def first_rank(rivals: Iterable[Candidate]) -> int:
        return min(one.reading.rank for one in rivals)

    return [
        one
        for one in _preferring(candidates, lambda one: not one.reading.rank)
        if one.reading.rank == first_rank(other for other in candidates if other[1:3] == one[1:3])
    ]


def _commas_are_decimal(text: Text, candidates: list[Candidate]) -> bool:
    """No program writes the integers 085 or -0. One name above the numbers counts if they end as decimals do."""
    zeros = any(re.search(r"^\s*-0,|\d,0\d", line) for line in text.lines[len(text.lines) // 10 :])
    padded = any(re.match(r"\s*0\d", line) for line in text.lines)
    ends = [line.rpartition(",")[2].strip() for line in text.lines if "," in line]
    rounded = len(set(map(len, ends))) == 1 or not any(end.endswith("0") for end in ends)
    named = any(one.named for one in candidates)
    numbered = next((line.strip() for line in text.lines if "," in line), "") == "0,1"  # pandas' header, under a title.
    return (zeros and not padded) or (named and rounded and not (numbered and len(set(map(len, ends))) > 1))


def _only(where: str, candidates: list[Candidate]) -> Variable:
    first, *others = candidates
    reading = first.reading
    for other in sorted(others, key=lambda other: other.delimiter == first.delimiter):
        if not np.array_equal(reading.values, other.reading.values, equal_nan=True):
            raise Unreadable(f"{where} is ambiguous: {_question(where, first, other)}")

    def load() -> np.ndarray:
        if reading.aside:
            tell_aside(f"Set aside in {where}: {listed(reading.aside)}.")
        for doubt in reading.doubts:
            caution(f"In {where}, {doubt}")
        return reading.values

    origin = ", ".join(filter(None, (reading.origin, "with decimal commas" * (first.decimal == ","))))
    return Variable(reading.values.shape, load, origin=origin, table=True)


def _dialects(path: Path, text: Text, options: TextOptions) -> list[tuple[str, str]]:
    """The pairs of delimiter and decimal mark that turn much of a sample into numbers, best first."""
    filled = [line for line in text.lines if any(map(str.isalnum, line))]
    half, step = len(filled) // 2, len(filled) // 40 + 1
    samples = filled[half::step], filled[:half:step]  # The upper half may hold titles, so it only breaks ties.
    commas, quotes = (any(mark in line for line in text.lines) for mark in ',"')
    scores = {}
    for delimiter in text.delimiters:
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


def _question(where: str, one: Candidate, other: Candidate) -> str:
    """What two readings disagree on, and the flag that settles it."""
    a, b = one.reading, other.reading
    if one.delimiter != other.delimiter:
        flags = {mark: name if name.isalpha() else f'"{name}"' for name, mark in DELIMITERS.items()}
        choices = (
            f"{counted(reading.values.shape[1], 'column')} starting with "
            f"{reading.values[0, 0]:.15g} (--delimiter {flags[delimiter]}"
            + (f' --decimal "{decimal}")' if delimiter == NO_DELIMITER or decimal == "," else ")")
            for reading, delimiter, decimal, *_ in (one, other)
        )
        return f"it could be {', or '.join(choices)}. Add the flags that are right."
    if one.decimal != other.decimal and a.values.shape == b.values.shape:
        places = (a.values != b.values) & ~np.isnan(a.values)
        choices = (f'{each.reading.values[places][0]:.15g} (--decimal "{each.decimal}")' for each in (one, other))
        return f"a mark could set off decimals or thousands, giving {' or '.join(choices)}. Add the flag that is right."
    if a.header != b.header:
        return "its first row could be a header. Add --header true to skip it, or --header false if it is data."
    fewer, more = sorted((a.kept, b.kept), key=len)
    column = next((label for label in more if label not in fewer), more[0])
    return (
        f"its column {column} could be an index or a time. Add --index-column true to skip a first column, or "
        f"--index-column false if it is data; or pick the data's columns, as in {where}:{fewer[-1]}"
    )
