"""Checks of plain arguments. They need no torch, so that the commands' help does not wait for it."""

import difflib
import math
from collections.abc import Collection, Iterable, Sequence
from numbers import Integral, Real
from typing import Any


def did_you_mean(value: Any, choices: Iterable[str]) -> str:
    nearest = difflib.get_close_matches(str(value).lower(), list(choices), n=1)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


def check_choice(value: Any, name: str, choices: Collection[str]) -> str:
    if isinstance(value, str) and value in choices:
        return value
    raise ValueError(f"{name} takes {', '.join(map(repr, choices))}, not {value!r}.{did_you_mean(value, choices)}")


def check_choices(values: str | Iterable[str], name: str, choices: Collection[str]) -> tuple[str, ...]:
    """Any number of `choices`, in the order of `choices`. One name may stand alone."""
    if not isinstance(values, Iterable):
        raise TypeError(f"{name} takes names, such as {tuple(choices)}, not {values!r}.")
    if isinstance(values, str):
        values = [values]
    chosen = {check_choice(value, name, choices) for value in values}
    return tuple(choice for choice in choices if choice in chosen)


def check_count(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def check_number(value: Any, name: str, least: float = -math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not math.isfinite(value) or value < least:
        bound = f" and at least {least:g}" if math.isfinite(least) else ""
        raise ValueError(f"{name} must be finite{bound}, not {value}.")
    return float(value)


def check_grid(shape: int | Sequence[int], name: str = "shape") -> tuple[int, ...]:
    """The sides of a 1-D, 2-D or 3-D grid."""
    sides = tuple(shape) if isinstance(shape, Iterable) else (shape,)
    if not 1 <= len(sides) <= 3:
        raise ValueError(f"{name} must have one, two or three sides, not {shape!r}.")
    return tuple(check_count(side, f"Each side of {name}") for side in sides)
