"""What every format yields, named arrays, and choosing one of them before any is loaded."""

import contextlib
import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._limits import check_size, require_memory
from .axes import names_an_axis
from .notes import listed
from .text.options import TextOptions

Shape = tuple[int, ...]
Fits = Callable[[Shape], bool]

# By role, the names that decide between variables of a fitting shape.
_USUAL_NAMES = {
    "A": "a|phi|matrix|operator",
    "basis": "basis|psi|dictionary",
    "y": "y|b|measurements?",
    "measurements": "y|b|measurements?",
    "signals": "x|signals?",
    "truth": "x|x0|x_?true|truth",
    "mask": "mask|sampling|pattern",
    "k-space": "y|b|measurements?|k|k_?space|k_?data|samples",
    "picture": "y|b|measurements?|picture|image|img",
    "thresholds": "thresholds?",
    "noise covariance": "(noise_?)?cov(ariance)?",
    "labels": "groups?|labels?",
}
_MATRICES = ("A", "basis", "mask", "noise covariance")


class Unreadable(ValueError):
    """A complaint that already names the file and the cause, unlike a library's own."""


@dataclass(frozen=True)
class Request:
    """What a caller wants from a file."""

    role: str
    options: TextOptions
    fits: Fits
    name: str | None = None  # What follows the colon in the source.
    memory_map: bool = False
    missing: bool = False
    second: bool = False
    labels: bool = False
    length: int | None = None  # Of the labels.

    @property
    def for_matrix(self) -> bool:
        return self.role in _MATRICES


@dataclass(frozen=True)
class Variable:
    shape: Shape
    load: Callable[[], Any]
    numeric: bool = True  # Otherwise it holds strings, which only labels may be.
    depth: int = 0  # How deep in cells it lies. The shallowest that fits is taken.
    origin: str | None = None  # Where it is in the file, if that is not just a variable of this name.
    table: bool = False  # Its margins are already set aside.


Variables = dict[str, Variable]


def loaded(array: Any, **details: Any) -> Variable:
    return Variable(array.shape, lambda: array, **details)


def dense(array: Any) -> np.ndarray:
    return array if isinstance(array, np.ndarray) else array.toarray()


def choose(path: Path, variables: Variables, request: Request) -> tuple[str, Variable]:
    """The variable of that name, or the only one, or the only one that fits, or the one with the usual name."""
    variables = {key: variable for key, variable in variables.items() if variable.numeric or request.labels}
    if not variables:
        raise Unreadable(f"{path} holds no numeric array.")
    if request.second and len(variables) == 1:
        raise Unreadable(f"{path} holds one array.")
    if request.name is not None:
        return _named(path, variables, request.name)
    fitting = {key: v for key, v in variables.items() if len(variables) == 1 or request.fits(v.shape)}
    offered, depth = fitting or variables, min((variable.depth for variable in fitting.values()), default=0)
    keys = [key for key, variable in fitting.items() if variable.depth == depth]
    if len(keys) > 1:
        usual = [key for key in keys if re.fullmatch(_USUAL_NAMES.get(request.role, ""), _last_part(key), re.I)]
        keys = usual or [key for key in keys if request.for_matrix or not _is_time(_last_part(key))]
    if len(keys) == 1:
        return keys[0], variables[keys[0]]
    problem = "several variables that fit" if fitting else "no variable of a fitting shape"
    raise Unreadable(
        f"{path} holds {problem}: {_listing(offered)}. Pick one for {request.role}, as in {path}:{next(iter(offered))}"
    )


def numbered_columns(where: object, text: str, width: int) -> list[int] | None:
    """The places of "3" or "2-5", which count from 1. None if the text is no number or range."""
    if not (match := re.fullmatch(r"(\d{1,18})(-(\d{0,18}))?", text)):
        return None
    first, last = int(match[1]), int(match[3] or width) if match[2] else int(match[1])
    if not 1 <= first <= last <= width:
        raise Unreadable(f"{where} has no column {text}. Its columns count from 1 to {width}.")
    return list(range(first - 1, last))


def require_room(path: Path, shape: Shape, itemsize: int, remedy: str = "Save a smaller part of it.") -> None:
    """Refuse what a header announces if memory cannot hold it."""
    with _as_unreadable():
        require_memory(math.prod(shape) * itemsize, f"Reading {path}", remedy)


def require_sides(path: Path, shape: Shape) -> None:
    with _as_unreadable():
        check_size(max(shape, default=0), f"The longest side of {path}", "entries")


@contextlib.contextmanager
def blaming(path: Path) -> Iterator[None]:
    """On damaged input the libraries raise anything from KeyError to zlib.error. This names the file instead."""
    try:
        yield
    except (Unreadable, ModuleNotFoundError, Warning):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:100] or type(error).__name__
        raise Unreadable(f"{path} is damaged, truncated or not a {path.suffix} file ({cause}).") from error


@contextlib.contextmanager
def _as_unreadable() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise Unreadable(str(error)) from None


def _named(path: Path, variables: Variables, name: str) -> tuple[str, Variable]:
    """By its whole name or its last part; "name:2-5" and, where there is one variable, "2-5" pick columns."""
    if found := _find(variables, name):
        return found, variables[found]
    stem, _, columns = name.rpartition(":")
    key = _find(variables, stem) if stem or len(variables) > 1 else next(iter(variables))
    if key is not None and len(shape := variables[key].shape) == 2:
        parts = [numbered_columns(path, part.strip(), shape[1]) for part in columns.split(",")]
        if all(parts):
            places, load = [place for part in parts for place in part or ()], variables[key].load
            origin = f"variable {key}, " * bool(key) + f"column{'s' * (len(places) > 1)} {columns}"
            return key, Variable((shape[0], len(places)), lambda: _columns(load(), places), origin=origin, table=True)
    raise Unreadable(f"{path} has no numeric variable {name!r}. It holds {_listing(variables)}.")


def _find(variables: Variables, name: str) -> str | None:
    keys = [key for key in (name, name.lstrip("/")) if key in variables][:1]
    keys = keys or [key for key in variables if _last_part(key) == name]
    return keys[0] if len(keys) == 1 else None


def _columns(array: Any, places: list[int]) -> Any:
    return (array if isinstance(array, np.ndarray) else array.tocsc())[:, places]


def _last_part(key: str) -> str:
    return re.split(r"[./]", key)[-1]


def _is_time(name: str) -> bool:
    return name == "t" or names_an_axis(name, surely=True)


def _listing(variables: Mapping[str, Variable]) -> str:
    return listed([f"{name or 'one unnamed array'} {variable.shape}" for name, variable in variables.items()], 20)
