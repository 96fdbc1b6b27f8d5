"""A source is a path, or "path:name" for a part of a file: a variable, a sheet, or columns by their numbers."""

import os
import re
from pathlib import Path

from .errors import Unreadable

StrPath = str | os.PathLike[str]

_RANGE = re.compile(r"(?P<first>\d{1,18})(?P<dash>-(?P<last>\d{0,18}))?")


def split_source(source: StrPath) -> tuple[Path, str | None]:
    """The file and the variable's name. What exists decides, since paths and names may hold colons too."""
    text = os.path.expanduser(source)
    if not os.path.exists(text):
        for colon in reversed(range(len(text))):
            if text[colon] == ":" and os.path.isfile(text[:colon]):
                return Path(text[:colon]), text[colon + 1 :] or None
    return Path(text), None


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
