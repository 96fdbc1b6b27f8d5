"""The rows of words around a table: an instrument's settings, titles and names above it, and totals below it."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from .cells import Row, usual_width
from .numbers import is_number
from .words import is_date, is_missing, is_name

_FOOTER = re.compile(r"\W*(end|ende|eof|fin|total|sum|summe|mean|average|mittelwert)(\b|_).*|[-=*_]{3,}", re.I)
_LETTER = re.compile(r"[^\W\d]")
_WORD = re.compile(r"[^\W\d]{4}")
_SETTING_CELLS = 3  # At most a key, a value and a unit.

T = TypeVar("T")


def count_leading(items: Iterable[T], test: Callable[[T], object]) -> int:
    """How many items pass the test before one fails it."""
    count = 0
    for item in items:
        if not test(item):
            break
        count += 1
    return count


def count_settings(rows: Sequence[Row]) -> int:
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
        is_spacer = not row.filled and is_name(following.cells[0])
        if not (_is_words(row) or _is_title(row, width, rows_have_names) or is_spacer):
            return count
    return len(rows)


def count_footers(rows: Sequence[Row]) -> int:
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
