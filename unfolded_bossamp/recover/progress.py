"""Showing the progress of long work."""

import itertools
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_LINES = 4  # Where there is no terminal for a bar.


@contextmanager
def progress_bar(title: str, total: int, shown: bool | None, is_long: bool) -> Iterator[Callable[[], None]]:
    """A function to call after each step. Unless told, only long work shows its progress."""
    if shown is False or (shown is None and not is_long):
        yield lambda: None
        return
    from rich.console import Console
    from rich.progress import Progress

    console = Console(file=sys.stderr)
    if console.is_terminal or console.is_jupyter:
        with Progress(console=console, transient=True) as bar:
            task = bar.add_task(title, total=total)
            yield lambda: bar.advance(task)
        return
    counter = itertools.count(1)

    def tick() -> None:
        done = next(counter)
        if _LINES * done // total > _LINES * (done - 1) // total:
            print(f"{title}: {min(done, total)} of {total}", file=sys.stderr)

    yield tick
