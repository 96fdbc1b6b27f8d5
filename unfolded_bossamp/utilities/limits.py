"""Refusing work that cannot fit, and naming what is not installed."""

import importlib
import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

# Far above any real use. Past them, work would hang or exhaust the memory before it could fail with a reason.
LIMITS = {
    "entries": 10**8,  # On one axis: a signal's entries, a matrix's rows or columns, a batch's problems.
    "layers": 10**4,
    "iterations": 10**7,  # Of a solver without a tolerance, which runs them all.
    "neighbors": 10**5,  # In a neighborhood's kernel, which is its side to the power of the grid's axes.
    "channels": 4096,
}


def check_size(size: int, name: str, kind: str) -> int:
    """Return `size`, or raise a ValueError if it is past the limit for its `kind`."""
    if size > LIMITS[kind]:
        raise ValueError(f"{name} is {size:,}, over the limit of {LIMITS[kind]:,} {kind}.")
    return size


def memory_limit(device: Any = None) -> int:
    """The bytes that one piece of work may take: BOSSAMP_MEMORY_GB, or else what the device or the process has."""
    if setting := os.environ.get("BOSSAMP_MEMORY_GB"):
        try:
            return int(float(setting) * 1e9)
        except (ValueError, OverflowError):
            raise ValueError(f"BOSSAMP_MEMORY_GB must be a number of gigabytes, not {setting!r}.") from None
    if device is not None and device.type == "cuda":
        import torch

        return torch.cuda.get_device_properties(device).total_memory
    try:
        page = os.sysconf("SC_PAGE_SIZE")
        return min([page * os.sysconf("SC_PHYS_PAGES"), *_process_limits(page), *_container_limits()])
    except (AttributeError, ValueError):  # Windows has no sysconf.
        return 64 * 10**9


def _process_limits(page: int) -> Iterator[int]:
    """What is left under `ulimit -v` and `ulimit -d`. Libraries and threads take much of the first."""
    import resource

    for kind, field in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        limit, _ = resource.getrlimit(kind)
        if limit != resource.RLIM_INFINITY:
            pages = _numbers_in("/proc/self/statm")
            yield max(0, limit - page * pages[field]) if pages else limit


@cache
def _container_limits() -> list[int]:
    return _numbers_in("/sys/fs/cgroup/memory.max") + _numbers_in("/sys/fs/cgroup/memory/memory.limit_in_bytes")


def _numbers_in(path: str) -> list[int]:
    try:
        return [int(word) for word in Path(path).read_text().split()]
    except (OSError, ValueError):  # There is no such file, or it says "max".
        return []


_MEMORY_ALWAYS_THERE = 10**6


def require_memory(size: int, work: str, remedy: str, device: Any = None) -> None:
    """Raise a ValueError if `work`, which needs `size` bytes on `device`, is over the limit."""
    if size > _MEMORY_ALWAYS_THERE and size > (limit := memory_limit(device)):
        raise ValueError(
            f"{work} needs {size / 1e9:,.1f} GB, over the limit of {limit / 1e9:,.1f} GB "
            f"(the memory that it may use where it runs, or BOSSAMP_MEMORY_GB). {remedy}"
        )


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional package, or say which command installs it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        package = (error.name or module).partition(".")[0]
        raise ModuleNotFoundError(
            f'This needs {package}. Run: pip install {package} (or, in a clone, pip install ".[{extra}]").',
            name=package,
        ) from error
