"""Errors that name the user's file and the cause."""

import contextlib
import errno
import math
import re
from collections.abc import Iterator
from pathlib import Path

from ..utilities.limits import check_size, require_memory

_OUT_OF_MEMORY = re.compile(
    r"(can't|cannot|unable to|tried to) allocate|allocation failed|(out of|not enough) memory", re.I
)
_LONGEST_CAUSE = 100  # Characters of a library's message, which may quote the file.


class Unreadable(ValueError):
    """An error that already names the file and the cause, unlike a library's own."""


@contextlib.contextmanager
def naming_file(path: Path) -> Iterator[None]:
    """On damaged input the libraries raise anything from KeyError to zlib.error. This names the file instead."""
    try:
        yield
    except (Unreadable, ModuleNotFoundError, Warning):
        raise
    except Exception as error:
        if is_out_of_memory(error):
            advice = "Close other programs, or save a smaller part of it."
            raise Unreadable(f"Memory ran out while reading {path}. {advice}") from error
        message = " ".join(str(error).split())
        cause = message[:_LONGEST_CAUSE] or type(error).__name__
        raise Unreadable(f"{path} is damaged, truncated or not a {path.suffix} file ({cause}).") from error


def is_out_of_memory(error: Exception) -> bool:
    """Torch, HDF5, Pillow and the system each report it in their own way."""
    if isinstance(error, MemoryError):
        return True
    if isinstance(error, OSError) and error.errno == errno.ENOMEM:
        return True
    return isinstance(error, RuntimeError | OSError) and _OUT_OF_MEMORY.search(str(error)) is not None


def require_room(path: Path, shape: tuple[int, ...], itemsize: int, remedy: str = "Save a smaller part of it.") -> None:
    """Refuse what a header announces if memory cannot hold it."""
    try:
        require_memory(math.prod(shape) * itemsize, f"Reading {path}", remedy)
    except ValueError as error:
        raise Unreadable(str(error)) from None


def require_sides(path: Path, shape: tuple[int, ...]) -> None:
    try:
        check_size(max(shape, default=0), f"The longest side of {path}", "entries")
    except ValueError as error:
        raise Unreadable(str(error)) from None
