"""What a cell holds if it is no plain number: a name, a date, a mark for a missing value, or a counter."""

import re
from collections.abc import Sequence

from .numbers import is_number

_MISSING = re.compile(r"|[-?.\u2013\u2014]+|n/?a|<na>|nat|null|none|missing|err:\d+|#(n/?[avd]|#+|\S+[!?])", re.I)
_DATE_OR_TIME = re.compile(
    r"\d{1,4}([-/])\d\d?\1\d{1,4}(\b|T).*|\d\d?\.\d\d?\.\d{4}\b.*|\d+:\d\d.*"
    r"|\d\d?\.?[- ][^\W\d_]{3,9}\.?[- ]\d{2,4}\b.*|\d{4}年.*"
)
# Starts with a digit, as "1.2.3", or ends in a value, as "about 0.5" and the unsplit "oops,2".
_MISTYPED_NUMBER = re.compile(r"^[^\w#]*\d|[ ~<>][-+]?\d+[.,]\d+$|[,;|\t][-+]?[\d.]+$")


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def is_date(cell: str) -> bool:
    """Or a time of day."""
    return bool(_DATE_OR_TIME.fullmatch(cell))


def is_name(cell: str) -> bool:
    """Whether a cell is a word or a date, rather than a number, a mistyped number or a missing one."""
    if is_date(cell):
        return True
    return not (_MISTYPED_NUMBER.search(cell) or is_missing(cell) or is_number(cell))


def is_text(cell: str) -> bool:
    """A name, and not several cells that the wrong delimiter left together."""
    return is_name(cell) and not re.search(r"[;\t|]", cell)


def counts_from(start: int, cells: Sequence[str]) -> bool:
    """Whether the cells count up in bare integers, as generated headers and indices do."""
    return bool(cells) and all(cell == str(number) for number, cell in enumerate(cells, start))


def is_counter(cells: Sequence[str]) -> bool:
    return counts_from(0, cells) or counts_from(1, cells)
