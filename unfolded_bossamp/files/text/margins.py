"""Whether a table's first row of numbers is a header, and its first column an index, judged by how they are spelled."""

from collections.abc import Sequence
from itertools import pairwise

from ..axes import SAMPLE_SIDE, Certainty
from .cells import Row
from .numbers import to_number
from .words import counts_from, is_counter, is_name, is_text


def header_certainty(body: Sequence[Row], flag: bool | None) -> Certainty:
    """`flag` is the user's --header."""
    if len(body) < 2:
        return Certainty.NO
    first, below = body[0].cells, body[1:]
    if _is_generated_header(first, below):
        return Certainty.YES
    if flag is not None:
        return _by_flag(flag, first)

    stands_out = len(first) > 2 and _all_have_decimals(below)
    if counts_from(0, first):  # pandas' default names.
        return Certainty.YES if stands_out else Certainty.EITHER
    if is_name(first[0]) and _are_column_numbers(first[1:]):
        return Certainty.EITHER
    if stands_out and counts_from(1, first):
        return Certainty.EITHER
    return Certainty.NO


def index_certainty(header: list[str] | None, body: Sequence[Row], flag: bool | None) -> Certainty:
    """`flag` is the user's --index-column."""
    width = len(body[0].cells)
    column = [row.cells[0] for row in body]
    header = header or []
    if width < 2:
        return Certainty.NO
    if _has_empty_corner(header, width) or all(map(is_text, column)):
        return Certainty.YES
    # With spaces as the delimiter, R and pandas leave out the index's name. A lone word may be a title, though.
    lacks_a_name = len(header) == width - 1 and (width > 2 or header == ["0"])
    if lacks_a_name and is_counter(column):
        return Certainty.YES
    if flag is not None:
        return _by_flag(flag, column)

    if len(column) < 2 or not is_counter(column):
        return Certainty.NO
    # Two rows count up by chance, so they take more evidence.
    is_labeled = len(header) == width and header[0].lower() in ("name", "label")
    if len(column) > 2 or is_labeled or _all_have_decimals(body):
        return Certainty.EITHER
    return Certainty.NO


def _is_generated_header(first: list[str], below: Sequence[Row]) -> bool:
    """As pandas and R write one above an index."""
    corner, *names = first
    index = [row.cells[0] for row in below]
    are_numbered = _are_column_numbers(names)
    if not corner and names:
        if are_numbered and (len(names) > 1 or not _is_plainly_data(index)):
            return True
        if counts_from(0, index) or all(map(is_name, index)):
            return True
    if is_name(corner) and are_numbered:
        return counts_from(0, index) or (len(names) > 2 and _all_have_decimals(below))
    lacks_corner = len(first) == len(below[0].cells) - 1
    return lacks_corner and counts_from(0, first) and counts_from(0, index)


def _are_column_numbers(names: list[str]) -> bool:
    """A lone 1 is more likely a value."""
    return is_counter(names) and names != ["1"]


def _has_empty_corner(header: list[str], width: int) -> bool:
    return len(header) >= width and header[0] in ("", "Unnamed: 0") and all(header[1:width])


def _by_flag(flag: bool, cells: Sequence[str]) -> Certainty:
    """The flags hold for all of a command's files, and must not cost a clean one its first row or column."""
    return Certainty.YES if flag and not _is_plainly_data(cells) else Certainty.NO


def _all_have_decimals(rows: Sequence[Row]) -> bool:
    """Whether, the first column apart, no cell is spelled as a bare integer."""
    cells = (cell for row in rows[:SAMPLE_SIDE] for cell in row.cells[1:SAMPLE_SIDE])
    return not any(cell.lstrip("-").isdecimal() for cell in cells)


def _is_plainly_data(cells: Sequence[str]) -> bool:
    """Complex numbers; or real ones in no order that are fractions or take only two values."""
    values = [to_number(cell.replace(",", "."), ".") for cell in cells]
    if None in values:
        return False
    reals = [value for value in values if isinstance(value, float)]
    if len(reals) < len(values):
        return True
    rises = all(a < b for a, b in pairwise(reals))
    falls = all(a > b for a, b in pairwise(reals))
    if len(reals) > 1 and (rises or falls):
        return False
    has_fractions = not all(value.is_integer() for value in reals)
    return has_fractions or len(set(reals)) <= 2 < len(reals)
