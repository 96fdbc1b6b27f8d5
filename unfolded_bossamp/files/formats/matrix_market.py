"""Matrix Market files."""

import io
import re
from pathlib import Path

from ..errors import Unreadable, require_room, require_sides
from ..text.decoding import read_lines
from ..variables import Request, Variable, Variables

_INTEGER = r"[-+]?\d+"
_REAL = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|inf(?:inity)?|nan)"
_VALUES = {"pattern": [], "integer": [_INTEGER], "unsigned-integer": [_INTEGER], "complex": [_REAL, _REAL]}
_BYTES_PER_ENTRY = 16


def market_variables(path: Path, request: Request) -> Variables:
    import scipy.io

    lines = [line.strip() for line in read_lines(path, request.options.encoding)]
    content = "".join(f"{line}\n" for line in lines if line).encode()
    rows, columns, entries, layout, field, _ = scipy.io.mminfo(io.BytesIO(content))
    require_sides(path, (rows, columns))
    if entries > 2 * len(content):
        raise Unreadable(f"{path} is truncated: it is too short for the {entries:,} entries that it announces.")
    require_room(path, (entries,), _BYTES_PER_ENTRY)
    _check_entries(path, lines, layout, field)
    return {"": Variable((rows, columns), lambda: scipy.io.mmread(io.BytesIO(content)))}


def _check_entries(path: Path, lines: list[str], layout: str, field: str) -> None:
    """SciPy stops at the first character that it does not expect, and so would read "1,5" as 1."""
    indices = [_INTEGER, _INTEGER] if layout == "coordinate" else []
    values = _VALUES.get(field, [_REAL])
    entry = re.compile(r"\s+".join(indices + values), re.I)
    body = ((row, line) for row, line in enumerate(lines, 1) if line and not line.startswith("%"))
    next(body)  # The sizes.
    for row, line in body:
        if not entry.fullmatch(line):
            raise Unreadable(f"{path}, row {row}: {line[:40]!r} is no entry of a Matrix Market {field} {layout} file.")
