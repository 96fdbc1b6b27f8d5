"""How `recover` was asked to solve. What was measured is in `problem.py`."""

import warnings
from collections.abc import Collection
from dataclasses import dataclass, fields
from typing import Any

DEFAULT_MAX_ITER = 200
DEFAULT_TOL = 1e-4


@dataclass(frozen=True)
class Options:
    """`recover`'s arguments of the same names. `parse` turns `groups` into a structure and `basis` into an operator."""

    groups: Any = None
    joint: bool = False
    basis: Any = None
    prior: Any = None
    linear: Any = None
    max_iter: int = DEFAULT_MAX_ITER
    tol: float = DEFAULT_TOL
    real: bool = False
    nonnegative: bool = False
    adapt: bool = False
    progress: bool | None = None

    @property
    def stage_name(self) -> str | None:
        """Of the stage that was asked for, by its name or as an object."""
        if self.linear is None or isinstance(self.linear, str):
            return self.linear
        return self.linear.name

    def is_given(self, name: str) -> bool:
        """Whether the option asks for something. `progress=False` does not."""
        value = getattr(self, name)
        if value is None or value is False:
            return False
        return not (isinstance(value, int | float) and value == getattr(Options, name))


_NAMES = tuple(field.name for field in fields(Options))


def warn_of_unused(options: Options, used: Collection[str], method: str, stacklevel: int = 3) -> None:
    unused = [name for name in _NAMES if name not in used and options.is_given(name)]
    if unused:
        warnings.warn(f"{' and '.join(unused)} had no effect, since {method} has no use for it.", stacklevel=stacklevel)
