"""The ways in which a grid can be meant: with or without a header of numbers, and with which columns as data."""

from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from ..axes import EITHER, NO, YES, Answers, Verdict, find_axes
from ..notes import counted, listed
from ..variables import Request
from .columns import complex_pairs, polar_pair
from .grid import Grid
from .margins import header_answers, index_answers


class Reading(NamedTuple):
    values: np.ndarray
    rank: int  # As in Answers.
    header: bool
    kept: list[str]  # The labels of the columns.
    origin: str
    aside: list[str]
    doubts: list[str]


def readings_of(grid: Grid, request: Request) -> Iterator[Reading]:
    """One for each answer that the file allows. A bad cell is an error, unless the reading was only a fallback."""
    top = _header_verdict(grid, request)
    for header, header_rank in top.answers.items():
        verdicts = {} if request.name is not None else _column_verdicts(grid, header, request)
        for dropped, column_rank in _choices(verdicts):
            kept = [n for n in range(len(grid.columns)) if n not in dropped]
            if not kept:  # Only a fallback goes so far.
                continue
            if error := grid.complaint(header, kept, whole_rows=request.name is None and not grid.text):
                if header_rank + column_rank:
                    continue
                raise error
            labels = [grid.label(grid.columns[n]) for n in kept]
            aside, doubts = _remarks(grid, header, top, verdicts, dropped)
            if request.name is None and (polar := polar_pair(labels)):
                doubts.append(
                    f"columns {polar[0]} and {polar[1]} look like a magnitude and a phase, but are read as real "
                    "values of their own. For complex values, save columns named real and imag."
                )
            for values, rank, origin in _forms(grid, header, kept, labels, request):
                yield Reading(values, header_rank + column_rank + rank, header, labels, origin, aside, doubts)


def _header_verdict(grid: Grid, request: Request) -> Verdict:
    told = request.options.header
    answers = NO if grid.named else header_answers(grid.body, told)
    found: list[Verdict] = []
    if not grid.named and told is None and answers is not YES:
        corner = grid.body[0].cells[0] if 0 in grid.text or grid.bad[0, 0] else ""
        for skip in (0, 1) if grid.values.shape[1] > 3 or grid.bad[0, 0] else (0,):  # The corner may be no part of it.
            if not grid.bad[0, skip:].any():
                found += [v for n, v in find_axes(grid.values[:, skip:], [corner], request.for_matrix).items() if not n]
    strongest = min(found, key=lambda verdict: (verdict.answers[True], not verdict.striking), default=None)
    return _combined(answers, strongest, "it is a header")


def _column_verdicts(grid: Grid, header: bool, request: Request) -> dict[int, Verdict]:
    """By the place among the parsed columns."""
    told, found = request.options.index_column, {}
    if told is not False:
        names = [grid.body[0].cell(n) if header else grid.names[n] for n in grid.columns]
        found = find_axes(grid.values[header:].T, names, request.for_matrix)
    if grid.columns[0] == 0 and len(grid.columns) > 1:
        answers = index_answers(grid.body[0].cells if header else grid.heading, grid.body[header:], told)
        found[0] = _combined(answers, found.get(0), "it is an index")
    if sum(verdict.answers.get(True) == 0 for verdict in found.values()) == len(grid.columns):
        del found[max(found)]  # Something must be the data.
    return found


def _combined(answers: Answers, evidence: Verdict | None, reason: str) -> Verdict:
    """What the layout says, unless it leaves open what the numbers settle."""
    if evidence and (answers is NO or (answers is EITHER and evidence.answers[True] == 0)):
        return evidence
    return Verdict(answers, reason, striking=False)


def _choices(verdicts: dict[int, Verdict]) -> list[tuple[set[int], int]]:
    """The sets of columns to drop, and their ranks: the likeliest, and each kind of doubt taken the other way."""
    likeliest = {n for n, verdict in verdicts.items() if next(iter(verdict.answers))}
    doubts: dict[tuple[bool, int], set[int]] = {}
    for n, verdict in verdicts.items():
        for other in list(verdict.answers.items())[1:]:
            doubts.setdefault(other, set()).add(n)
    return [(likeliest, 0), *((likeliest ^ columns, rank) for (_, rank), columns in doubts.items())]


def _forms(
    grid: Grid, header: bool, kept: list[int], labels: list[str], request: Request
) -> Iterator[tuple[np.ndarray, int, str]]:
    """The values with real and imaginary parts joined or apart, and with or without empty lines as missing rows."""
    values = grid.values[header:] if len(kept) == len(grid.columns) else grid.values[header:].take(kept, 1)
    pairs = [] if np.iscomplexobj(values) else complex_pairs(labels)
    forms = [(values, int(bool(pairs)), f"column{'s' * (len(kept) > 1)} {listed(labels)}")]
    if not any(grid.names) and len(kept) == len(grid.names):
        forms = [(values, 0, "")]
    if pairs:
        real, imaginary = map(list, zip(*pairs, strict=True))
        joined = values.take(real, 1).astype(complex)
        joined.imag = values[:, imaginary]
        forms.append((joined, 0, "columns " + listed([f"{labels[a]} + i {labels[b]}" for a, b in pairs])))
    yield from forms
    lines = np.array([row.line for row in grid.body[header:]] if request.missing else [])
    for start, size, penalty in _spans(grid, lines) if len(lines) else ():
        for values, rank, origin in forms:
            if request.fits((size, values.shape[1])):
                spread = np.full((size, values.shape[1]), np.nan, values.dtype)
                spread[lines - start] = values
                yield spread, rank + penalty, origin


def _spans(grid: Grid, lines: np.ndarray) -> Iterator[tuple[int, int, int]]:
    """The first line, the number of lines and the rank of each way to count empty lines as rows.

    Those around a single column count all together, since a part of them would leave open where it starts.
    """
    first, last = int(lines[0]), int(lines[-1])
    if last - first >= len(lines):
        yield first, last - first + 1, 1
    if len(grid.names) == 1:
        above, below = (
            next(n for n in count() if end + step * (n + 1) not in grid.blank) for end, step in ((first, -1), (last, 1))
        )
        for after in [below] if above else range(1, below + 1):
            yield first - above, above + last - first + 1 + after, 2


def _remarks(
    grid: Grid, header: bool, top: Verdict, verdicts: dict[int, Verdict], dropped: set[int]
) -> tuple[list[str], list[str]]:
    """What is set aside, and what is kept although it looks like an axis."""
    ends = ((grid.above, "above"), (grid.below, "below"))
    aside = [f"{counted(len(rows), 'row')} {side} the table" for rows, side in ends if rows]
    doubts, row = [], f"row {grid.body[0].line}"
    if header:
        aside.append(f"{row} ({top.reason})")
    elif top.striking:
        doubts.append(f"{row} is kept as data, though {top.reason}. If it is a header, add --header true.")
    aside += [f"column {grid.label(column)} (it holds text or dates)" for column in grid.text]
    for n, verdict in sorted(verdicts.items()):
        column = f"column {grid.label(grid.columns[n])}"
        if n in dropped:
            aside.append(f"{column} ({verdict.reason})")
        elif verdict.striking:
            doubts.append(
                f"{column} is kept as data, though {verdict.reason}. "
                f"If it is not data, pick the others, as in {grid.where}:{grid.left + grid.columns[n] + 2}-"
            )
    return aside, doubts
