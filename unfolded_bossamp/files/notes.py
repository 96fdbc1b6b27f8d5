"""Telling the user what was chosen or set aside in a file. The commands print all of it."""

import contextlib
import logging
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from typing import NamedTuple

LOG = logging.getLogger("unfolded_bossamp.files")


class Note(NamedTuple):
    text: str
    channel: Callable[[str], None]


_collected: ContextVar[list[Note] | None] = ContextVar("collected", default=None)


def tell(text: str) -> None:
    """A choice that leaves nothing out."""
    send([Note(text, LOG.info)])


def tell_aside(text: str) -> None:
    """Something was left out or changed. At this level it shows even in a program that never set up logging."""
    send([Note(text, LOG.warning)])


def caution(text: str) -> None:
    """Something was taken as it is, but may be a mistake."""
    send([Note(text, warnings.warn)])


def send(notes: Iterable[Note]) -> None:
    collected = _collected.get()
    for note in notes:
        if collected is None:
            note.channel(note.text)
        else:
            collected.append(note)


@contextlib.contextmanager
def collecting_notes() -> Iterator[list[Note]]:
    """Collect the notes of a trial reading. The caller sends them if it keeps that reading."""
    notes: list[Note] = []
    token = _collected.set(notes)
    try:
        yield notes
    finally:
        _collected.reset(token)


def listed(items: Sequence[str], most: int = 6) -> str:
    shown = ", ".join(items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def plural(noun: str, count: int) -> str:
    return noun if count == 1 else f"{noun}s"


def counted(count: int, noun: str) -> str:
    return f"{count} {plural(noun, count)}"


def spelled_shape(sides: Sequence[int]) -> str:
    """A shape as "40 x 3"."""
    return " x ".join(map(str, sides)) or "1"
