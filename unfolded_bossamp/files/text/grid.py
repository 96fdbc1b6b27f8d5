"""Rows of cells as a grid of numbers, without the settings, titles and names above it and the totals below it."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from ..axes import is_axis_name
from ..errors import Unreadable
from ..variables import Request
from .cells import (
    LONGEST_QUOTE,
    Number,
    Row,
    bad_cell,
    commonest,
    is_date,
    is_missing,
    is_name,
    is_number,
    to_numbers,
    usual_width,
)
from .columns import pick_columns, text_columns

_HEADER_ROWS = 3  # Names, units and a remark.
_WIDE = 10  # A row of more cells takes less memory as an array than as a list.

_FOOTER = re.compile(r"\W*(end|ende|eof|fin|total|sum|summe|mean|average|mittelwert)(\b|_).*|[-=*_]{3,}", re.I)
_LETTER = re.compile(r"[^\W\d]")
_WORD = re.compile(r"[^\W\d]{4}")
_SETTING_CELLS = 3  # At most a key, a value and a unit.

T = TypeVar("T")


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
    end = len(rows) - _count_footers(rows)
    settings = 0 if request.options.index_column else _count_settings(rows[:end])
    if settings == 1 and request.options.header:  # That row is the header that was announced.
        settings = 0
    start = settings + count_headings(rows[settings:end])
    if start == end:
        row = rows[min(1, len(rows) - 1)]
        raise bad_cell(where, row, row.extent - 1, " No row holds only numbers.")
    headings = rows[settings:start]
    while headings and start + 1 < end and holds_no_value(rows[start]):
        if request.missing and not _lacks_its_time(rows[start], headings[-1]):
            break
        start += 1
    return _Sections(rows[:start], headings, rows[start:end], rows[end:])


def holds_no_value(row: Row) -> bool:
    """It is empty, or has dashes and words. Under a header it is a spacer, the units of plain numbers, or a gap."""
    words = [cell for cell in row.filled if cell != "-"]
    if words and "-" not in row.cells:
        return False
    return all(is_name(cell) and not is_date(cell) for cell in words)


def _lacks_its_time(row: Row, header: Row) -> bool:
    """Then it is no gap."""
    return any(is_axis_name(name) for name, cell in zip(header.cells, row.cells, strict=False) if cell == "-")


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


def count_leading(items: Iterable[T], test: Callable[[T], object]) -> int:
    """How many items pass the test before one fails it."""
    count = 0
    for item in items:
        if not test(item):
            break
        count += 1
    return count


def _count_settings(rows: Sequence[Row]) -> int:
    """How many rows at the top are an instrument's settings, such as "Record Length,40"."""
    keyed = count_leading(rows, _starts_with_key)
    if keyed == len(rows):
        return _count_settings_above_named_rows(rows)
    header_rows = count_leading(reversed(rows[:keyed]), _is_words)
    if header_rows or not keyed:
        return keyed - header_rows

    # No header follows them. They must not be rows of data with a typing error.
    last = rows[keyed - 1]
    below = rows[keyed]
    if _has_gap(last, below) or re.search(r"[:=]", last.cells[0]):
        return keyed
    keys = {row.cells[0] for row in rows[:keyed] if not _is_words(row)}
    have_different_keys = len(keys) > 1 and all(map(is_name, keys))
    are_few = 2 * keyed < len(rows)
    if have_different_keys and are_few and last.extent <= _SETTING_CELLS:
        return keyed
    if last.extent == below.extent > _SETTING_CELLS:  # The last may be a header of numbers.
        return keyed - 1
    return 0


def count_headings(rows: Sequence[Row]) -> int:
    """How many rows at the top are titles or name the columns in words."""
    width = usual_width(rows)
    rows_have_names = is_name(rows[-1].cells[0])
    for count, row in enumerate(rows):
        following = rows[min(count + 1, len(rows) - 1)]
        if count and _is_dated_data(row, following, width):
            return count
        if rows_have_names and _is_named_gap(row, width):
            return count
        is_spacer = not row.filled and _next_starts_with_name(rows, count)
        if not (_is_words(row) or _is_title(row, width, rows_have_names) or is_spacer):
            return count
    return len(rows)


def _count_footers(rows: Sequence[Row]) -> int:
    """How many rows at the bottom are an end mark or a total, below rows that have no names."""
    count = count_leading(reversed(rows), lambda row: _FOOTER.fullmatch(row.cells[0]))
    if count == len(rows):
        return 0
    above = rows[-count - 1].cells[0]
    return count if is_number(above) or is_date(above) else 0


def _count_settings_above_named_rows(rows: Sequence[Row]) -> int:
    """The data's rows start with names too, so only an empty line above a wider header tells them apart."""
    for count in range(1, len(rows) // 2):
        above = rows[count - 1]
        row = rows[count]
        spans_the_table = row.extent == rows[-1].extent > above.extent
        if _has_gap(above, row) and _is_words(row) and spans_the_table:
            return count
    return 0


def _starts_with_key(row: Row) -> bool:
    first = row.cell(row.indent)
    return bool(_LETTER.search(first)) and not is_number(first) and not is_date(first)


def _has_gap(above: Row, below: Row) -> bool:
    return below.line > above.line + 1


def _is_words(row: Row) -> bool:
    return not any(map(is_number, row.filled)) and any(map(is_name, row.filled))


def _next_starts_with_name(rows: Sequence[Row], start: int) -> bool:
    """Of the next row that holds something."""
    filled = (rows[place] for place in range(start, len(rows)) if rows[place].filled)
    following = next(filled, None)
    return following is not None and is_name(following.cells[0])


def _is_dated_data(row: Row, following: Row, width: int) -> bool:
    return len(row.cells) == width > 1 and is_date(row.cells[0]) and is_date(following.cells[0])


def _is_named_gap(row: Row, width: int) -> bool:
    """A row of data whose values are all missing."""
    return len(row.filled) == width > 1 and all(map(is_missing, row.filled[1:]))


def _is_title(row: Row, width: int, rows_have_names: bool) -> bool:
    """A title may hold numbers, as "Run 5 of 2024" does."""
    cells = row.filled
    if not cells:
        return False
    stands_alone = len(cells) == 1 < width
    if stands_alone and not is_number(cells[0]) and _WORD.search(cells[0]):
        return True
    if row.extent == width or rows_have_names:
        return False
    return is_name(cells[0] if width > 1 else " ".join(cells))
