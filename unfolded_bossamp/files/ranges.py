"""Columns or slices that a user picks by number."""

import re

from .errors import Unreadable

_RANGE = re.compile(r"(?P<first>\d{1,18})(?P<dash>-(?P<last>\d{0,18}))?")


def numbered_places(where: object, text: str, count: int, noun: str = "column") -> list[int] | None:
    """The indices of "3", "2-5" or "2-", which count from 1. None if the text is no number or range."""
    match = _RANGE.fullmatch(text)
    if not match:
        return None
    first = last = int(match["first"])
    if match["dash"]:
        last = int(match["last"] or count)
    if not 1 <= first <= last <= count:
        raise Unreadable(f"{where} has no {noun} {text}. Its {noun}s count from 1 to {count}.")
    return list(range(first - 1, last))
