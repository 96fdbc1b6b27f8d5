"""Reading a table of numbers: try each delimiter, decimal mark and reading, and accept only a single answer."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import Unreadable
from ..notes import caution, counted, listed, tell_aside
from ..variables import Request, Variable, Variables
from .cells import Row, Table, Text, read_text, split, to_number
from .grid import CellGrid, make_grid
from .labels import label_rows, labels_variable
from .options import DELIMITERS, NO_DELIMITER, TextOptions
from .readings import Interpretation, readings_of

# So much of a file is enough to tell its dialect.
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 40, 1000
_HEADER_LINES = 5
_NAMES_AROUND_COMMA = re.compile(r'[^\s,]*[^\W\d][^\s,]*,"?[^\W\d]\S*')

_LONGEST_COMMENT = 10_000  # Characters that are searched for the columns' names.


class Dialect(NamedTuple):
    delimiter: str
    decimal: str


def _likely_dialects(path: Path, text: Text, options: TextOptions) -> list[Dialect]:
    """Those that turn at least half as much of a sample into numbers as the best one does, best first."""
    filled = [line for line in text.lines if any(map(str.isalnum, line))]
    half = len(filled) // 2
    step = len(filled) // _SAMPLE_LINES + 1
    lower_scores = {}
    upper_scores = {}  # The upper half may hold titles, so it only breaks ties.
    for delimiter in text.delimiters:
        for decimal in _possible_decimals(text, delimiter, options):
            dialect = Dialect(delimiter, decimal)
            lower_scores[dialect] = _count_digits(path, filled[half::step], dialect)
            upper_scores[dialect] = _count_digits(path, filled[:half:step], dialect)
    ranked = sorted(lower_scores, key=lambda dialect: (lower_scores[dialect], upper_scores[dialect]), reverse=True)
    best = lower_scores[ranked[0]]
    return [dialect for dialect in ranked if 2 * lower_scores[dialect] >= best]


def _header_has_commas(text: Text) -> bool:
    """A line such as "a,b" shows that commas separate, which "Voltage, mV" does not."""
    return any(map(_NAMES_AROUND_COMMA.fullmatch, text.lines[:_HEADER_LINES]))


def _commas_are_decimal(text: Text, has_one_name: bool) -> bool:
    """For lines such as "1,5". `has_one_name` says that the header above them names a single column."""
    below_titles = text.lines[len(text.lines) // 10 :]
    has_odd_zeros = any(re.search(r"^\s*-0,|\d,0\d", line) for line in below_titles)
    is_zero_padded = any(re.match(r"\s*0\d", line) for line in text.lines)
    if has_odd_zeros and not is_zero_padded:  # No program writes the integers 085 or -0.
        return True
    if not has_one_name:
        return False

    # The name may be a title, so the lines must also end as decimals do.
    with_comma = [line.strip() for line in text.lines if "," in line]
    ends = [line.rpartition(",")[2].strip() for line in with_comma]
    if len(set(map(len, ends))) == 1:
        return True
    has_pandas_header = with_comma[:1] == ["0,1"]
    return not has_pandas_header and not any(end.endswith("0") for end in ends)


def _possible_decimals(text: Text, delimiter: str, options: TextOptions) -> str:
    """In "1.234" the point is decimal, unless commas or semicolons hint at a country that writes thousands so."""
    if delimiter == ";" or options.decimal == ",":
        return ".,"
    cells_may_hold_commas = delimiter != "," or text.contains('"')
    return ".," if cells_may_hold_commas and text.contains(",") else "."


def _count_digits(path: Path, lines: list[str], dialect: Dialect) -> int:
    """How many digits and letters belong to cells that are numbers."""
    total = 0
    for line in lines:
        for row in split(path, [line[:_SAMPLE_CHARACTERS]], dialect.delimiter):
            numbers = [cell for cell in row.cells if to_number(cell, dialect.decimal) is not None]
            total += sum(map(str.isalnum, "".join(numbers)))
    return total


class Candidate(NamedTuple):
    reading: Interpretation
    dialect: Dialect
    grid: CellGrid
    rows: list[Row]  # All of the file's.

    @property
    def has_names(self) -> bool:
        """Whether a header without commas lies right above the numbers, with a name for each column."""
        return self.grid.has_header and "," not in "".join(self.grid.heading or ())

    @property
    def has_text_inside(self) -> bool:
        """Whether a column after the first holds words."""
        return any(column > 0 for column in self.grid.text)


def text_variables(path: Path, request: Request) -> Variables:
    """A text file's one table, as float64 or complex128 of shape (rows, columns)."""
    name = request.name or ""
    if request.labels:
        return {name: labels_variable(str(path), label_rows(path, request.options), request)}
    text = read_text(path, request.options)
    candidates = _candidates_in_all_dialects(path, text, request)

    if any(one.dialect.delimiter == "\t" and one.grid.text for one in candidates):  # As in "North 0".
        candidates = _prefer(candidates, lambda one: one.dialect.delimiter != " ")
    candidates = _prefer(candidates, lambda one: not one.has_text_inside)
    candidates = _prefer(candidates, lambda one: _has_decimal(one, request.options.decimal))
    if _header_has_commas(text):
        candidates = _prefer(candidates, lambda one: one.dialect.delimiter == ",")
    candidates = _prefer(candidates, lambda one: one.reading.values.size > 1)
    candidates = _likeliest(candidates, request)
    candidates = _settle_commas(text, candidates)

    def in_file(table: Table) -> Table:
        empty_lines = _empty_lines(text, table)
        return table._replace(content=path.read_bytes(), encoding=request.options.encoding, empty_lines=empty_lines)

    return {name: _only_one(str(path), candidates, in_file)}


def table_variable(where: str, rows: list[Row], request: Request, in_file: Callable[[Table], Table]) -> Variable:
    """The same for cells that are already apart, and whose numbers have decimal points.

    `in_file` adds to a table what only its file knows.
    """
    if request.labels:
        return labels_variable(where, rows, request)
    grid = make_grid(where, rows, ".", request, comment=lambda line: [])
    candidates = _candidates(grid, rows, Dialect(NO_DELIMITER, "."), request)
    return _only_one(where, _likeliest(candidates, request), in_file)


def _candidates_in_all_dialects(path: Path, text: Text, request: Request) -> list[Candidate]:
    """If there is none, the error of the likeliest dialect is raised."""
    candidates = []
    errors = []
    for dialect in _likely_dialects(path, text, request.options):
        try:
            rows = split(path, text.lines, dialect.delimiter)
            comment = partial(_comment_cells, path, text, dialect.delimiter)
            grid = make_grid(str(path), rows, dialect.decimal, request, comment)
            candidates += _candidates(grid._replace(blank=text.blank), rows, dialect, request)
        except Unreadable as error:
            errors.append(str(error))
    if not candidates:
        raise Unreadable(errors[0])
    return candidates


def _candidates(grid: CellGrid, rows: list[Row], dialect: Dialect, request: Request) -> list[Candidate]:
    return [Candidate(reading, dialect, grid, rows) for reading in readings_of(grid, request)]


def _table(candidate: Candidate) -> Table:
    reading, dialect, grid, rows = candidate
    lines = [row.line for row in grid.body[int(reading.header) :]]
    names = {grid.left + column: grid.label(column) for column in range(len(grid.names))}
    return Table(rows, lines, reading.columns, names, dialect.delimiter, dialect.decimal)


def _empty_lines(text: Text, table: Table) -> frozenset[int]:
    """An empty row has its delimiters, unless the table has only one column."""
    if len(table.names) == 1:
        return text.blank
    if table.delimiter == " ":
        return frozenset()
    has_only_delimiters = re.compile(f'[ "]*({re.escape(table.delimiter)}[ "]*)+').fullmatch
    return frozenset(number for number, line in enumerate(text.lines, 1) if has_only_delimiters(line))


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
    return others if _commas_are_decimal(text, has_one_name) else candidates


def _only_one(where: str, candidates: list[Candidate], in_file: Callable[[Table], Table]) -> Variable:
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
    return Variable(
        reading.values.shape, load, origin=", ".join(origin), all_data=True, form=lambda: in_file(_table(first))
    )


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
