"""BART's pair of files: complex numbers in a .cfl, first axis fastest, and their shape in a .hdr."""

import math
from functools import partial
from pathlib import Path

import numpy as np

from ..errors import Unreadable, require_room
from ..text.decoding import read_lines
from ..variables import Request, Shape, Variable, Variables

_NUMBER = np.dtype("<c8")


def is_bart(path: Path) -> bool:
    """Either file of the pair names it. A .hdr alone is text."""
    suffix = path.suffix.lower()
    return suffix == ".cfl" or (suffix == ".hdr" and _partner(path, ".cfl").is_file())


def bart_variables(path: Path, request: Request) -> Variables:
    """The one array, without the axes of length 1 that fill up its shape."""
    numbers = _partner(path, ".cfl")
    header = _partner(path, ".hdr")
    if not header.is_file():
        raise Unreadable(f"{path} needs its header beside it: the .hdr file of the same name. Unpack both.")
    shape = _shape(header)
    needed = math.prod(shape) * _NUMBER.itemsize
    size = numbers.stat().st_size
    if size != needed:
        raise Unreadable(
            f"{numbers} is truncated, or {header} is not its header: shape {shape} takes {needed:,} bytes, "
            f"but it holds {size:,}."
        )
    return {"": Variable(shape, partial(_load, numbers, shape), all_data=True)}


def _partner(path: Path, suffix: str) -> Path:
    if path.suffix.lower() == suffix:
        return path
    return path.with_suffix(suffix.upper() if path.suffix.isupper() else suffix)


def _shape(header: Path) -> Shape:
    """From the line after "# Dimensions", or else from the first that is no comment."""
    lines = [line.strip() for line in read_lines(header, None)]
    if "# Dimensions" in lines:
        lines = lines[lines.index("# Dimensions") :]
    words = next((line.split() for line in lines if line and not line.startswith("#")), [])
    if not words or not all(word.isdecimal() and int(word) for word in words):
        raise Unreadable(f"{header} gives no dimensions. BART writes '# Dimensions', and then a line of sizes.")
    sides = [int(word) for word in words]
    while len(sides) > 1 and sides[-1] == 1:
        sides.pop()
    return tuple(sides)


def _load(path: Path, shape: Shape) -> np.ndarray:
    require_room(path, shape, _NUMBER.itemsize)
    return np.fromfile(path, _NUMBER).reshape(shape, order="F")
