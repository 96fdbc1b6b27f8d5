"""Reading a table of numbers: try each way in which it could be meant, and accept only a single answer."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import Unreadable
from ..notes import caution, counted, listed, tell_aside
from ..variables import Request, Variable, Variables
from .cells import Row, Text, read_text, split
from .dialects import Dialect, commas_are_decimal, header_has_commas, likely_dialects
from .grid import CellGrid, make_grid
from .labels import label_rows, labels_variable
from .options import DELIMITERS, NO_DELIMITER
from .readings import Interpretation, readings_of

_LONGEST_COMMENT = 10_000  # Characters that are searched for the columns' names.


class Candidate(NamedTuple):
    reading: Interpretation
    dialect: Dialect
    has_names: bool  # A header without commas lies right above the numbers, with a name for each column.
    has_text_inside: bool  # A column after the first holds words.


def text_variables(path: Path, request: Request) -> Variables:
    """A text file's one table, as float64 or complex128 of shape (rows, columns)."""
    name = request.name or ""
    if request.labels:
        return {name: labels_variable(str(path), label_rows(path, request.options), request)}
    text = read_text(path, request.options)
    candidates = _candidates_in_all_dialects(path, text, request)

    candidates = _prefer(candidates, lambda one: not one.has_text_inside)
    candidates = _prefer(candidates, lambda one: _has_decimal(one, request.options.decimal))
    if header_has_commas(text):
        candidates = _prefer(candidates, lambda one: one.dialect.delimiter == ",")
    candidates = _prefer(candidates, lambda one: one.reading.values.size > 1)
    candidates = _likeliest(candidates, request)
    candidates = _settle_commas(text, candidates)
    return {name: _only_one(str(path), candidates)}


def table_variable(where: str, rows: list[Row], request: Request) -> Variable:
    """The same for cells that are already apart, and whose numbers have decimal points."""
    if request.labels:
        return labels_variable(where, rows, request)
    grid = make_grid(where, rows, ".", request, comment=lambda line: [])
    candidates = _candidates(grid, Dialect(NO_DELIMITER, "."), request)
    return _only_one(where, _likeliest(candidates, request))


def _candidates_in_all_dialects(path: Path, text: Text, request: Request) -> list[Candidate]:
    """If there is none, the error of the likeliest dialect is raised."""
    candidates = []
    errors = []
    for dialect in likely_dialects(path, text, request.options):
        try:
            rows = split(path, text.lines, dialect.delimiter)
            comment = partial(_comment_cells, path, text, dialect.delimiter)
            grid = make_grid(str(path), rows, dialect.decimal, request, comment)
            candidates += _candidates(grid._replace(blank=text.blank), dialect, request)
        except Unreadable as error:
            errors.append(str(error))
    if not candidates:
        raise Unreadable(errors[0])
    return candidates


def _candidates(grid: CellGrid, dialect: Dialect, request: Request) -> list[Candidate]:
    has_names = grid.has_header and "," not in "".join(grid.heading or ())
    has_text_inside = any(column > 0 for column in grid.text)
    return [Candidate(reading, dialect, has_names, has_text_inside) for reading in readings_of(grid, request)]


def _comment_cells(path: Path, text: Text, delimiter: str, line: int) -> list[str]:
    comment = text.comments.get(line, "")[:_LONGEST_COMMENT]
    return [cell for row in split(path, [comment], delimiter) for cell in row.cells]


def _prefer(candidates: list[Candidate], test: Callable[[Candidate], bool]) -> list[Candidate]:
    """Those that pass the test, or all if none does."""
    return list(filter(test, candidates)) or candidates


def _has_decimal(candidate: Candidate, mark: str | None) -> bool:
    return candidate.dialect.decimal == mark and candidate.dialect.delimiter != mark


def _likeliest(candidates: list[Candidate], request: Request) -> list[Candidate]:
    """Of those with a usable shape, the ones without a penalty, or else those with the lowest in their dialect."""
    candidates = _prefer(candidates, lambda one: request.fits(one.reading.values.shape))
    candidates = _prefer(candidates, lambda one: one.reading.penalty == 0)

    def lowest_penalty(dialect: Dialect) -> int:
        return min(one.reading.penalty for one in candidates if one.dialect == dialect)

    return [one for one in candidates if one.reading.penalty == lowest_penalty(one.dialect)]


def _settle_commas(text: Text, candidates: list[Candidate]) -> list[Candidate]:
    """Without those that split at commas, if the file shows that its commas are decimal."""
    decimal = [one for one in candidates if _has_decimal(one, ",")]
    others = [one for one in candidates if one.dialect.delimiter != ","]
    if not decimal or len(others) == len(candidates):
        return candidates
    has_one_name = any(one.has_names for one in decimal)
    return others if commas_are_decimal(text, has_one_name) else candidates


def _only_one(where: str, candidates: list[Candidate]) -> Variable:
    """The table, if all candidates agree on its values."""
    first, *others = candidates
    reading = first.reading
    others.sort(key=lambda other: other.dialect.delimiter == first.dialect.delimiter)  # Ask about delimiters first.
    for other in others:
        if not np.array_equal(reading.values, other.reading.values, equal_nan=True):
            raise Unreadable(f"{where} is ambiguous: {_question(where, first, other)}")

    def load() -> np.ndarray:
        if reading.aside:
            tell_aside(f"Set aside in {where}: {listed(reading.aside)}.")
        for doubt in reading.doubts:
            caution(f"In {where}, {doubt}")
        return reading.values

    origin = [reading.origin] if reading.origin else []
    if first.dialect.decimal == ",":
        origin.append("with decimal commas")
    return Variable(reading.values.shape, load, origin=", ".join(origin), all_data=True)


def _question(where: str, one: Candidate, other: Candidate) -> str:
    """What two readings disagree on, and the flag that settles it."""
    a, b = one.reading, other.reading
    if one.dialect.delimiter != other.dialect.delimiter:
        return f"it could be {_with_its_flags(one)}, or {_with_its_flags(other)}. Add the flags that are right."
    if one.dialect.decimal != other.dialect.decimal and a.values.shape == b.values.shape:
        differs = (a.values != b.values) & ~np.isnan(a.values)
        choices = [
            f'{each.reading.values[differs][0]:.15g} (--decimal "{each.dialect.decimal}")' for each in (one, other)
        ]
        return f"a mark could set off decimals or thousands, giving {' or '.join(choices)}. Add the flag that is right."
    if a.header != b.header:
        return "its first row could be a header. Add --header true to skip it, or --header false if it is data."
    fewer, more = sorted((a.kept, b.kept), key=len)
    column = next((label for label in more if label not in fewer), more[0])
    return (
        f"its column {column} could be an index or a time. Add --index-column true to skip a first column, or "
        f"--index-column false if it is data; or pick the data's columns, as in {where}:{fewer[-1]}"
    )


def _with_its_flags(candidate: Candidate) -> str:
    delimiter, decimal = candidate.dialect
    name = next(name for name, mark in DELIMITERS.items() if mark == delimiter)
    flags = f"--delimiter {name}" if name.isalpha() else f'--delimiter "{name}"'
    if delimiter == NO_DELIMITER or decimal == ",":
        flags += f' --decimal "{decimal}"'
    values = candidate.reading.values
    return f"{counted(values.shape[1], 'column')} starting with {values[0, 0]:.15g} ({flags})"
