"""Rows of cells as a grid of numbers, with the headings above it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import Unreadable
from ..variables import Request
from .cells import LONGEST_QUOTE, Row, bad_cell, commonest
from .columns import pick_columns, text_columns
from .headings import count_footers, count_headings, count_settings
from .numbers import Number, is_number, to_numbers
from .words import is_missing, is_name

_HEADER_ROWS = 3  # Names, units and a remark.
_WIDE = 10  # A row of more cells takes less memory as an array than as a list.


class CellGrid(NamedTuple):
    """Columns count from `left`, the first one that holds anything."""

    where: str  # The file, for messages.
    body: list[Row]
    left: int
    heading: list[str] | None  # The row right above the body.
    names: list[str]  # One for each column, empty if it has none.
    has_header: bool  # Whether the heading spans the table, so that the first row of the body is no header.
    columns: list[int]  # Those that were parsed.
    text: list[int]  # Those that hold words or dates.
    values: np.ndarray  # (len(body), len(columns))
    bad: np.ndarray  # Where a cell is no number.
    above: list[Row]  # Titles, settings and units.
    below: list[Row]
    blank: frozenset[int] = frozenset()  # As in Text.

    def label(self, column: int) -> str:
        return self.names[column][:LONGEST_QUOTE] or str(self.left + column + 1)


class _Sections(NamedTuple):
    above: list[Row]  # Everything above the body.
    headings: list[Row]  # Those of them that are titles or names.
    body: list[Row]
    below: list[Row]


def make_grid(
    where: str, rows: list[Row], decimal: str, request: Request, comment: Callable[[int], list[str]]
) -> CellGrid:
    """`comment` gives the cells of a comment on a line, which is where NumPy puts a header."""
    if not rows:
        raise Unreadable(f"{where} holds no data.")
    above, top, body, below = _sections(where, rows, request)
    left, right = _column_range(top, body, request)
    width = right - left
    if left or any(len(row.cells) > right for row in body):  # Empty columns around the table.
        body = [Row(row.line, row.cells[left:right] or [""]) for row in body]

    heading = top[-1].cells[left : top[-1].extent] if top else None
    has_header = heading is not None and len(heading) == width
    name_rows = _name_rows(top, left, right)
    headings = [_names_in(row, left, right) for row in name_rows]
    if not headings:
        cells = comment(body[0].line - 1)
        if len(cells) == width and all(map(is_name, cells)):
            headings = [cells]
    names = headings[0] if headings else [""] * width

    text: list[int] = []
    if request.name is not None:
        columns = _picked_columns(where, request.name, headings, left, right)
    else:
        if len(body) > 1 or has_header:
            text = text_columns(where, body, width)
        spacers = _spacer_columns(body, names) if has_header else []
        columns = sorted(set(range(width)).difference(text, spacers)) or list(range(width))
    values, bad = _parse(body, columns, width, decimal, request.missing)
    set_aside = [row for row in above if row not in name_rows[:1]]
    return CellGrid(where, body, left, heading, names, has_header, columns, text, values, bad, set_aside, below)


def first_error(grid: CellGrid, first_row: int, kept: Sequence[int], whole_rows: bool) -> Unreadable | None:
    """What is wrong with the `kept` ones of the parsed columns, from `first_row` on.

    With `whole_rows`, a row of another length is blamed even if its kept cells are numbers.
    """
    body = grid.body[first_row:]
    bad = grid.bad[first_row:, kept]
    if not bad.any():
        return None
    width = commonest(len(row.cells) for row in body)
    for row, flags in zip(body, bad, strict=True):
        shared = min(len(row.cells), width)
        column = grid.columns[kept[flags.argmax()]]
        if flags.any() and column < shared:
            return _bad_cell_with_advice(grid, row, column, width)
        if len(row.cells) != width and (flags.any() or whole_rows):
            return Unreadable(
                f"{grid.where}, row {row.line}, column {grid.left + shared + 1}: "
                f"the row has {len(row.cells)} cells, but others have {width}."
            )
    place, column = np.argwhere(bad)[0]  # Most rows end before a column that a few have.
    return bad_cell(grid.where, body[place], grid.columns[kept[column]])


def _bad_cell_with_advice(grid: CellGrid, row: Row, column: int, width: int) -> Unreadable:
    advice = ""
    if row is grid.body[0] and not grid.has_header:
        advice += " If this row is a header, add --header true."
    if column == 0 and width > 1 and not is_number(grid.body[-1].cells[0]):
        advice += " If this column names the rows, add --index-column true."
    as_in_file = Row(row.line, [""] * grid.left + row.cells)
    return bad_cell(grid.where, as_in_file, grid.left + column, advice)


def _sections(where: str, rows: list[Row], request: Request) -> _Sections:
    end = len(rows) - count_footers(rows)
    settings = 0 if request.options.index_column else count_settings(rows[:end])
    if settings == 1 and request.options.header:  # That row is the header that was announced.
        settings = 0
    start = settings + count_headings(rows[settings:end])
    if start == end:
        row = rows[min(1, len(rows) - 1)]
        raise bad_cell(where, row, row.extent - 1, " No row holds only numbers.")
    headings = rows[settings:start]
    may_be_units = headings and start + 1 < end and not request.missing
    if may_be_units and _is_dashes(rows[start]):
        start += 1
    return _Sections(rows[:start], headings, rows[start:end], rows[end:])


def _is_dashes(row: Row) -> bool:
    """The units of numbers that have none."""
    return len(row.filled) > 1 and set(row.filled) == {"-"}


def _column_range(top: list[Row], body: list[Row], request: Request) -> tuple[int, int]:
    """Without the empty columns on either side, unless those have names or are gaps in a single row."""
    left = min(row.indent for row in body)
    right = max(1, max(row.extent for row in body))
    cell_count = len(body[0].cells)
    if top and right < top[-1].extent <= cell_count:
        right = top[-1].extent
    if request.missing and len(body) == 1 and not request.fits((1, right - left)):
        return 0, cell_count
    return left, right


def _name_rows(top: list[Row], left: int, right: int) -> list[Row]:
    """The last headings that end where the table does, and name at least half of its columns."""
    width = right - left
    rows = []
    for row in top[-_HEADER_ROWS:]:
        name_count = sum(map(bool, row.cells[left:]))
        if row.extent == right and 2 * name_count >= width:
            rows.append(row)
    if width != 1 or not rows:
        return rows
    # Titles span a single column too.
    ends_with_unit = rows[-1].cells[left][0] in "(["
    return rows[-2:] if ends_with_unit else rows[-1:]


def _names_in(row: Row, left: int, right: int) -> list[str]:
    """Without the comment sign that may stand before them."""
    cells = [row.cell(column) for column in range(left, right)]
    return [cell.lstrip("#% ") or cell for cell in cells]


def _picked_columns(where: str, name: str, headings: list[list[str]], left: int, right: int) -> list[int]:
    as_in_file = [[""] * left + cells for cells in headings]
    picked = pick_columns(where, name, as_in_file, right)
    if min(picked) < left:
        raise Unreadable(f"{where}, column {min(picked) + 1} is empty.")
    return [column - left for column in picked]


def _spacer_columns(body: list[Row], names: list[str]) -> list[int]:
    """Empty columns without a name, between others."""
    unnamed = [column for column in range(1, len(names)) if not names[column]]
    return [column for column in unnamed if not any(row.cell(column) for row in body)]


def _parse(
    body: Sequence[Row], columns: list[int], width: int, decimal: str, missing: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The numbers, with NaN for a cell that holds none, and where such a cell is an error."""
    takes_all = columns == list(range(width))
    values = []
    bad = np.zeros((len(body), len(columns)), bool)
    for place, row in enumerate(body):
        is_complete = takes_all and len(row.cells) == width
        cells = row.cells if is_complete else [row.cell(column) for column in columns]
        numbers = to_numbers(cells, decimal)
        for n in _places_of_none(numbers):
            is_gap = missing and columns[n] < len(row.cells) and is_missing(cells[n])
            bad[place, n] = not is_gap
            numbers[n] = np.nan
        values.append(np.array(numbers) if width > _WIDE else numbers)
    return np.array(values), bad


def _places_of_none(numbers: list[Number | None]) -> list[int]:
    if None not in numbers:  # The usual case, for which this is far quicker.
        return []
    return [n for n, number in enumerate(numbers) if number is None]
