"""A source is a path, or "path:name" for one variable of a file that holds several."""

import os
from pathlib import Path

StrPath = str | os.PathLike[str]


def split_source(source: StrPath) -> tuple[Path, str | None]:
    """The file and the variable's name. What exists decides, since paths and names may hold colons too."""
    text = os.path.expanduser(source)
    if not os.path.exists(text):
        for colon in reversed(range(len(text))):
            if text[colon] == ":" and os.path.isfile(text[:colon]):
                return Path(text[:colon]), text[colon + 1 :] or None
    return Path(text), None
