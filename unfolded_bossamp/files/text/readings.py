"""The ways in which a grid can be meant: with or without a header of numbers, and with which columns as data."""

from collections.abc import Iterator, Sequence
from itertools import count, pairwise
from typing import NamedTuple

import numpy as np

from ..axes import SAMPLE_SIDE, AxisEvidence, Certainty, find_axes
from ..notes import counted, listed, plural
from ..variables import Request
from .cells import Row, counts_from, is_counter, is_name, is_text, to_number
from .columns import complex_pairs, polar_pair
from .grid import CellGrid, count_leading, first_error, holds_no_value


class Interpretation(NamedTuple):
    values: np.ndarray
    # How far-fetched it is. A reading serves only if none with a lower penalty has a usable shape, and two that differ
    # but have the same penalty are an ambiguity.
    penalty: int
    header: bool  # Whether the first row of numbers is set aside.
    kept: list[str]  # The labels of the columns.
    origin: str
    aside: list[str]
    doubts: list[str]
    columns: list[tuple[int, ...]]  # As in Table.


class _Choice(NamedTuple):
    set_aside: bool
    penalty: int


class _Form(NamedTuple):
    values: np.ndarray
    penalty: int
    origin: str
    columns: list[tuple[int, ...]]


# What may be done with a row or a column, with the likeliest first.
_CHOICES = {
    Certainty.NO: [_Choice(False, 0)],
    Certainty.UNLIKELY: [_Choice(False, 0), _Choice(True, 1)],
    Certainty.EITHER: [_Choice(False, 0), _Choice(True, 0)],
    Certainty.LIKELY: [_Choice(True, 0), _Choice(False, 1)],
    Certainty.YES: [_Choice(True, 0)],
}
_INNER_GAPS_PENALTY, _OUTER_GAPS_PENALTY = 1, 2


def readings_of(grid: CellGrid, request: Request) -> Iterator[Interpretation]:
    """One for each choice that the file allows. A bad cell is an error, unless the reading was only a fallback."""
    first_row = _header_evidence(grid, request)
    whole_rows = request.name is None and not grid.text
    for header, header_penalty in _CHOICES[first_row.certainty]:
        evidence = _column_evidence(grid, header, request) if request.name is None else {}
        for dropped, column_penalty in _column_choices(evidence):
            penalty = header_penalty + column_penalty
            kept = [n for n in range(len(grid.columns)) if n not in dropped]
            if not kept:  # Only a fallback goes so far.
                continue
            if error := first_error(grid, int(header), kept, whole_rows):
                if penalty:
                    continue
                raise error

            labels = [grid.label(grid.columns[n]) for n in kept]
            aside, doubts = _remarks(grid, header, first_row, evidence, dropped)
            if request.name is None and (polar := polar_pair(labels)):
                doubts.append(
                    f"columns {polar[0]} and {polar[1]} look like a magnitude and a phase, but are read as real "
                    "values of their own. For complex values, save columns named real and imag."
                )
            forms = _real_and_complex_forms(grid, int(header), kept, labels)
            if request.missing:
                forms += _forms_with_gaps(grid, int(header), forms, request)
            for form in forms:
                total = penalty + form.penalty
                yield Interpretation(form.values, total, header, labels, form.origin, aside, doubts, form.columns)


def _header_evidence(grid: CellGrid, request: Request) -> AxisEvidence:
    if grid.heading is not None and len(grid.body) > 1 and holds_no_value(grid.body[0]):
        is_only_dash = "-" in grid.body[0].cells and not any("-" in row.cells for row in grid.body[1:])
        certainty = Certainty.LIKELY if is_only_dash else Certainty.UNLIKELY  # Otherwise it is a gap.
        return AxisEvidence(certainty, "it holds units or nothing", warn_if_kept=False)
    flag = request.options.header
    certainty = Certainty.NO if grid.has_header else _header_certainty(grid.body, flag)
    is_open = not grid.has_header and flag is None and certainty is not Certainty.YES
    as_axis = _first_row_as_axis(grid, request) if is_open else None
    return _combined(certainty, as_axis, "it is a header")


def _first_row_as_axis(grid: CellGrid, request: Request) -> AxisEvidence | None:
    """The stronger evidence of the row with and without its corner, which may be no part of it."""
    corner_is_word = grid.bad[0, 0]
    name = grid.body[0].cells[0] if corner_is_word or 0 in grid.text else ""
    starts = (0, 1) if corner_is_word or grid.values.shape[1] > 3 else (0,)
    found = []
    for start in starts:
        if grid.bad[0, start:].any():
            continue
        axes = find_axes(grid.values[:, start:], [name], request.for_matrix)
        if 0 in axes:
            found.append(axes[0])
    return max(found, key=lambda one: (one.certainty >= Certainty.EITHER, one.warn_if_kept), default=None)


def _column_evidence(grid: CellGrid, header: bool, request: Request) -> dict[int, AxisEvidence]:
    """By the place among the parsed columns."""
    flag = request.options.index_column
    first_row = int(header)
    found = {}
    if flag is not False:
        names = [grid.body[0].cell(n) if header and not grid.has_header else grid.names[n] for n in grid.columns]
        found = find_axes(grid.values[first_row:].T, names, request.for_matrix)
    if grid.columns[0] == 0 and len(grid.columns) > 1:
        heading = grid.body[0].cells if header and not grid.has_header else grid.heading
        certainty = _index_certainty(heading, grid.body[first_row:], flag)
        found[0] = _combined(certainty, found.get(0), "it is an index")
    suspects = [n for n, evidence in found.items() if evidence.certainty >= Certainty.EITHER]
    if len(suspects) == len(grid.columns):
        del found[max(suspects)]  # Something must be the data.
    return found


def _combined(by_spelling: Certainty, by_values: AxisEvidence | None, reason: str) -> AxisEvidence:
    """What the spelling says, unless it leaves open what the values settle."""
    if by_values is not None:
        if by_spelling is Certainty.NO:
            return by_values
        if by_spelling is Certainty.EITHER and by_values.certainty >= Certainty.EITHER:
            return by_values
    return AxisEvidence(by_spelling, reason, warn_if_kept=False)


def _column_choices(evidence: dict[int, AxisEvidence]) -> list[tuple[set[int], int]]:
    """The sets of columns to drop, and their penalties: the likeliest, and each degree of doubt taken the other way."""
    likeliest = set()
    alternatives: dict[_Choice, set[int]] = {}
    for column, found in evidence.items():
        first, *others = _CHOICES[found.certainty]
        if first.set_aside:
            likeliest.add(column)
        for choice in others:
            alternatives.setdefault(choice, set()).add(column)
    choices = [(likeliest, 0)]
    for choice, columns in alternatives.items():
        choices.append((likeliest ^ columns, choice.penalty))
    return choices


def _real_and_complex_forms(grid: CellGrid, first_row: int, kept: list[int], labels: list[str]) -> list[_Form]:
    """The values as they are; and as complex numbers, if the columns are named as their parts."""
    values = grid.values[first_row:]
    if len(kept) < len(grid.columns):
        values = values.take(kept, axis=1)
    is_whole_unnamed_table = not any(grid.names) and len(kept) == len(grid.names)
    origin = "" if is_whole_unnamed_table else f"{plural('column', len(kept))} {listed(labels)}"
    pairs = [] if np.iscomplexobj(values) else complex_pairs(labels)
    places = [grid.left + grid.columns[n] for n in kept]
    real_form = _Form(values, 0, origin, [(place,) for place in places])
    if not pairs:
        return [real_form]

    joined = values.take([real for real, _ in pairs], axis=1).astype(complex)
    joined.imag = values[:, [imaginary for _, imaginary in pairs]]
    sums = [f"{labels[real]} + i {labels[imaginary]}" for real, imaginary in pairs]
    paired = [tuple(places[n] for n in pair) for pair in pairs]
    return [real_form._replace(penalty=1), _Form(joined, 0, f"columns {listed(sums)}", paired)]


def _forms_with_gaps(grid: CellGrid, first_row: int, forms: list[_Form], request: Request) -> list[_Form]:
    """With empty lines as rows of NaN, where that gives a usable shape."""
    lines = np.array([row.line for row in grid.body[first_row:]])
    spread_forms = []
    for span, penalty in _line_spans(grid, lines):
        for form in forms:
            shape = (len(span), form.values.shape[1])
            if request.fits(shape):
                spread = np.full(shape, np.nan, form.values.dtype)
                spread[lines - span.start] = form.values
                spread_forms.append(form._replace(values=spread, penalty=form.penalty + penalty))
    return spread_forms


def _line_spans(grid: CellGrid, lines: np.ndarray) -> Iterator[tuple[range, int]]:
    """The lines that the table covers, and the penalty, for each way to count empty lines as rows.

    Those around a single column count all together, since a part of them would leave open where it starts.
    """
    first, last = lines[[0, -1]].tolist()
    if last - first >= len(lines):
        yield range(first, last + 1), _INNER_GAPS_PENALTY
    if len(grid.names) > 1:
        return
    above = count_leading(count(first - 1, -1), grid.blank.__contains__)
    below = count_leading(count(last + 1), grid.blank.__contains__)
    for after in [below] if above else range(1, below + 1):
        yield range(first - above, last + 1 + after), _OUTER_GAPS_PENALTY


def _remarks(
    grid: CellGrid, header: bool, first_row: AxisEvidence, evidence: dict[int, AxisEvidence], dropped: set[int]
) -> tuple[list[str], list[str]]:
    """What is set aside, and what is kept although it looks like an axis."""
    aside = []
    doubts = []
    for rows, side in ((grid.above, "above"), (grid.below, "below")):
        if rows:
            aside.append(f"{counted(len(rows), 'row')} {side} the table")
    row = f"row {grid.body[0].line}"
    if header:
        aside.append(f"{row} ({first_row.reason})")
    elif first_row.warn_if_kept:
        doubts.append(f"{row} is kept as data, though {first_row.reason}. If it is a header, add --header true.")
    aside += [f"column {grid.label(column)} (it holds text or dates)" for column in grid.text]
    for n, found in sorted(evidence.items()):
        column = f"column {grid.label(grid.columns[n])}"
        if n in dropped:
            aside.append(f"{column} ({found.reason})")
        elif found.warn_if_kept:
            next_number = grid.left + grid.columns[n] + 2
            doubts.append(
                f"{column} is kept as data, though {found.reason}. "
                f"If it is not data, pick the others, as in {grid.where}:{next_number}-"
            )
    return aside, doubts


def _header_certainty(body: Sequence[Row], flag: bool | None) -> Certainty:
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


def _index_certainty(header: list[str] | None, body: Sequence[Row], flag: bool | None) -> Certainty:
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
