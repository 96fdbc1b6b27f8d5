"""Rows of cells as a grid of numbers, with the headings above it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..variables import Request, Unreadable
from .cells import Row, bad_cell, is_missing
from .columns import pick_columns, text_columns
from .margins import count_footers, count_headings, count_settings, is_name, usual
from .numbers import is_number, to_numbers

_HEADER_ROWS = 3  # Names, units and a remark.


class Grid(NamedTuple):
    """Places count from `left`, the first column that holds anything."""

    where: str
    body: list[Row]
    left: int
    heading: list[str] | None  # The row right above the body.
    names: list[str]  # One for each column, empty if it has none.
    named: bool  # Whether the heading spans the table, so that the first row of the body is no header.
    columns: list[int]  # Those that were parsed.
    text: list[int]
    values: np.ndarray  # (len(body), len(columns))
    bad: np.ndarray  # Where a cell is no number.
    above: list[Row]  # Titles, settings and units.
    below: list[Row]
    blank: frozenset[int] = frozenset()  # As in Text.

    def label(self, column: int) -> str:
        return self.names[column][:40] or str(self.left + column + 1)

    def complaint(self, first_row: int, kept: Sequence[int], whole_rows: bool) -> Unreadable | None:
        """What is wrong with the `kept` ones of `columns`, from `first_row` on."""
        body, bad = self.body[first_row:], self.bad[first_row:, kept]
        if not bad.any():
            return None
        width = usual(len(row.cells) for row in body)
        for row, flags in zip(body, bad, strict=True):
            column = self.columns[kept[flags.argmax()]] if flags.any() else None
            if column is not None and column < min(len(row.cells), width):
                advice = " If this row is a header, add --header true." * (row is self.body[0] and not self.named)
                if column == 0 and width > 1 and not is_number(body[-1].cells[0]):
                    advice += " If this column names the rows, add --index-column true."
                return bad_cell(self.where, Row(row.line, [""] * self.left + row.cells), self.left + column, advice)
            if len(row.cells) != width and (column is not None or whole_rows):
                return Unreadable(
                    f"{self.where}, row {row.line}, column {self.left + min(width, len(row.cells)) + 1}: "
                    f"the row has {len(row.cells)} cells, but others have {width}."
                )
        place, column = np.argwhere(bad)[0]  # Most rows end before a column that a few have.
        return bad_cell(self.where, body[place], self.columns[kept[column]])


def make_grid(where: str, rows: list[Row], decimal: str, request: Request, comment: Callable[[int], list[str]]) -> Grid:
    """`comment` gives the cells of a comment on a line, which is where NumPy puts a header."""
    if not rows:
        raise Unreadable(f"{where} holds no data.")
    end = len(rows) - count_footers(rows)
    settings = 0 if request.options.index_column else count_settings(rows[:end])
    settings *= not (settings == 1 and request.options.header)  # That row is the header that was announced.
    if (start := settings + count_headings(rows[settings:end])) == end:
        row = rows[min(1, len(rows) - 1)]
        raise bad_cell(where, row, row.extent - 1, " No row holds only numbers.")
    top = rows[settings:start]
    if top and start + 1 < end and not request.missing and rows[start].cells.count("-") > 1:
        start += set(rows[start].cells) <= {"-", ""}  # The units of numbers that have none.
    body = rows[start:end]
    left = min(next((n for n, cell in enumerate(row.cells) if cell), 0) for row in body)
    right = max(1, max(row.extent for row in body))
    if top and right < top[-1].extent <= len(body[0].cells):
        right = top[-1].extent
    if request.missing and len(body) == 1:
        left, right = (left, right) if request.fits((1, right - left)) else (0, len(body[0].cells))
    if left or any(len(row.cells) > right for row in body):  # Empty columns around the table.
        body = [Row(row.line, row.cells[left:right] or [""]) for row in body]
    width = right - left

    heading = top[-1].cells[left : top[-1].extent] if top else None
    spanning = [row for row in top[-_HEADER_ROWS:] if _spans(row, left, right)]
    if width == 1:  # Titles span a single column too.
        spanning = spanning[-2:] if spanning and spanning[-1].cells[left][0] in "([" else spanning[-1:]
    headings = [
        [row.cell(column).lstrip("#% ") or row.cell(column) for column in range(left, right)] for row in spanning
    ]
    if not headings and len(cells := comment(body[0].line - 1)) == width and all(map(is_name, cells)):
        headings = [cells]
    names, named = headings[0] if headings else [""] * width, heading is not None and len(heading) == width

    text: list[int] = []
    if request.name is not None:
        picked = pick_columns(where, request.name, [[""] * left + cells for cells in headings], right)
        if min(picked) < left:
            raise Unreadable(f"{where}, column {min(picked) + 1} is empty.")
        columns = [column - left for column in picked]
    else:
        text = text_columns(where, body, range(width if len(body) > 1 or named else 0))
        spacers = [n for n in range(1, width) if named and not names[n] and not any(row.cell(n) for row in body)]
        columns = sorted(set(range(width)).difference(text, spacers)) or list(range(width))
    values, bad = _parse(body, columns, width, decimal, request.missing)
    above = [row for row in rows[:start] if row not in spanning[:1]]
    return Grid(where, body, left, heading, names, named, columns, text, values, bad, above, rows[end:])


def _spans(row: Row, left: int, right: int) -> bool:
    return row.extent == right and 2 * sum(map(bool, row.cells[left:])) >= right - left


def _parse(
    body: Sequence[Row], columns: list[int], width: int, decimal: str, missing: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The numbers, with NaN for a cell that holds none, and where such a cell is an error."""
    everything = columns == list(range(width))
    values, bad = [], np.zeros((len(body), len(columns)), bool)
    for place, row in enumerate(body):
        cells = row.cells if everything and len(row.cells) == width else [row.cell(column) for column in columns]
        numbers = to_numbers(cells, decimal)
        if None in numbers:
            for n in (n for n, number in enumerate(numbers) if number is None):
                bad[place, n] = not (missing and columns[n] < len(row.cells) and is_missing(cells[n]))
                numbers[n] = np.nan
        values.append(np.array(numbers) if width > 10 else numbers)
    return np.array(values), bad
