"""Matrix Market files."""

import io
import re
from pathlib import Path

from ..text.decoding import read_lines
from ..variables import Request, Unreadable, Variable, Variables, require_room, require_sides

_INTEGER = r"[-+]?\d+"
_REAL = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|inf(?:inity)?|nan)"
_VALUES = {"pattern": [], "integer": [_INTEGER], "unsigned-integer": [_INTEGER], "complex": [_REAL, _REAL]}


def market_variables(path: Path, request: Request) -> Variables:
    import scipy.io

    lines = [line.strip() for line in read_lines(path, request.options.encoding)]
    content = "".join(f"{line}\n" for line in lines if line).encode()
    rows, columns, entries, layout, field, _ = scipy.io.mminfo(io.BytesIO(content))
    require_sides(path, (rows, columns))
    if entries > 2 * len(content):
        raise Unreadable(f"{path} is truncated: it is too short for the {entries:,} entries that it announces.")
    require_room(path, (entries,), 16)

    # SciPy stops at the first character that it does not expect, and so would read "1,5" as 1.
    entry = re.compile(r"\s+".join([_INTEGER] * 2 * (layout == "coordinate") + _VALUES.get(field, [_REAL])), re.I)
    body = ((row, line) for row, line in enumerate(lines, 1) if line and line[0] != "%")
    next(body)  # The sizes.
    for row, line in body:
        if not entry.fullmatch(line):
            raise Unreadable(f"{path}, row {row}: {line[:40]!r} is no entry of a Matrix Market {field} {layout} file.")
    return {"": Variable((rows, columns), lambda: scipy.io.mmread(io.BytesIO(content)))}
