"""Which delimiter and which decimal mark a text file may have."""

import re
from pathlib import Path
from typing import NamedTuple

from .cells import Text, split
from .numbers import to_number
from .options import TextOptions

# So much of a file is enough to tell its dialect.
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 40, 1000
_HEADER_LINES = 5
_NAMES_AROUND_COMMA = re.compile(r'[^\s,]*[^\W\d][^\s,]*,"?[^\W\d]\S*')


class Dialect(NamedTuple):
    delimiter: str
    decimal: str


def likely_dialects(path: Path, text: Text, options: TextOptions) -> list[Dialect]:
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


def header_has_commas(text: Text) -> bool:
    """A line such as "a,b" shows that commas separate, which "Voltage, mV" does not."""
    return any(map(_NAMES_AROUND_COMMA.fullmatch, text.lines[:_HEADER_LINES]))


def commas_are_decimal(text: Text, has_one_name: bool) -> bool:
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
