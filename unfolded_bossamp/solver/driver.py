from types import SimpleNamespace
from typing import Any

from . import loop
from .loop import chunk_size

__all__ = ["Driver", "chunk_size"]


class Driver(loop.Driver):
    def run(self, *arguments: Any) -> Any:
        result = super().run(*arguments)
        return SimpleNamespace(estimate=result, iterations=result.iterations)
