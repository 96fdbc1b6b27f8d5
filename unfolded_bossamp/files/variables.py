"""The arrays that a file offers, and choosing one before any is loaded."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._limits import require_memory

Shape = tuple[int, ...]
Fits = Callable[[Shape], bool]


class Unreadable(ValueError):
    """A complaint that already names the file and the cause, unlike a library's own."""


@dataclass(frozen=True)
class Variable:
    shape: Shape
    load: Callable[[], Any]
    numeric: bool = True  # Otherwise it holds strings, which only labels may be.


def choose(path: Path, variables: Mapping[str, Variable], name: str | None, fits: Fits | None) -> Variable:
    """The variable of that name, or the only one, or the only one that fits."""
    if not variables:
        raise Unreadable(f"{path} holds no numeric array.")
    if name is not None:
        if name not in variables:
            raise Unreadable(f"{path} has no numeric variable {name!r}. It holds {_listing(variables)}.")
        return variables[name]
    fitting = {key: v for key, v in variables.items() if len(variables) == 1 or fits is None or fits(v.shape)}
    if len(fitting) == 1:
        return fitting.popitem()[1]
    problem = "several variables that fit" if fitting else "no variable of a fitting shape"
    offered = fitting or variables
    raise Unreadable(f"{path} holds {problem}: {_listing(offered)}. Pick one, as in {path}:{next(iter(offered))}")


def require_room(path: Path, shape: Shape, itemsize: int, remedy: str = "Save a smaller part of it.") -> None:
    """Refuse what a header announces if memory cannot hold it."""
    try:
        require_memory(math.prod(shape) * itemsize, f"Reading {path}", remedy)
    except ValueError as error:
        raise Unreadable(str(error)) from None


@contextlib.contextmanager
def blaming(path: Path) -> Iterator[None]:
    """On damaged input the libraries raise anything from KeyError to zlib.error. This names the file instead."""
    try:
        yield
    except Unreadable:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:100] or type(error).__name__
        raise Unreadable(f"{path} is damaged, truncated or not a {path.suffix} file ({cause}).") from error


def _listing(variables: Mapping[str, Variable], most: int = 20) -> str:
    entries = [f"{name or 'one unnamed array'} {variable.shape}" for name, variable in variables.items()]
    return ", ".join(entries[:most]) + (f" and {len(entries) - most} more" if len(entries) > most else "")
