"""A sign of life during work whose length is not known."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

_FIRST_PAUSE, _LONGEST_PAUSE = 10.0, 300.0  # Seconds.


@contextlib.contextmanager
def waiting(title: str) -> Iterator[None]:
    """On a terminal a spinner with the elapsed time, and elsewhere a line at growing intervals."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress, SpinnerColumn, TimeElapsedColumn

        columns = SpinnerColumn("line"), title, TimeElapsedColumn()
        with Progress(*columns, console=Console(file=sys.stderr), transient=True, redirect_stdout=False) as spinner:
            spinner.add_task(title, total=None)
            yield
        return
    done, start = threading.Event(), time.monotonic()

    def report() -> None:
        pause = _FIRST_PAUSE
        while not done.wait(pause):
            print(f"{title}: {time.monotonic() - start:.0f} s so far", file=sys.stderr, flush=True)
            pause = min(2 * pause, _LONGEST_PAUSE)

    (reporter := threading.Thread(target=report, daemon=True)).start()
    try:
        yield
    finally:
        done.set()
        reporter.join()
