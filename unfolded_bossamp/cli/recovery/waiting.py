"""A sign of life during work whose length is not known."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

_FIRST_PAUSE, _LONGEST_PAUSE = 10.0, 300.0  # Seconds.


def waiting(title: str) -> contextlib.AbstractContextManager[None]:
    """On a terminal a spinner with the elapsed time, and elsewhere a line at growing intervals."""
    return _spinner(title) if sys.stderr.isatty() else _occasional_lines(title)


@contextlib.contextmanager
def _spinner(title: str) -> Iterator[None]:
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TimeElapsedColumn

    columns = SpinnerColumn("line"), title, TimeElapsedColumn()
    with Progress(*columns, console=Console(file=sys.stderr), transient=True, redirect_stdout=False) as spinner:
        spinner.add_task(title, total=None)
        yield


@contextlib.contextmanager
def _occasional_lines(title: str) -> Iterator[None]:
    done = threading.Event()
    start = time.monotonic()

    def report() -> None:
        pause = _FIRST_PAUSE
        while not done.wait(pause):
            print(f"{title}: {time.monotonic() - start:.0f} s so far", file=sys.stderr, flush=True)
            pause = min(2 * pause, _LONGEST_PAUSE)

    reporter = threading.Thread(target=report, daemon=True)
    reporter.start()
    try:
        yield
    finally:
        done.set()
        reporter.join()
