"""The paper's experiments: methods compared on the same random problems, over a grid."""

import importlib
from typing import TYPE_CHECKING, Any

from .settings import Sweep

if TYPE_CHECKING:
    from .methods import Trial
    from .running import run_sweep

__all__ = ["Sweep", "Trial", "run_sweep"]
_LAZY = {"Trial": "methods", "run_sweep": "running"}  # These load torch, which the commands' help does without.


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)
