"""Telling the user what was chosen or set aside in a file. The commands print all of it."""

import contextlib
import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import NamedTuple

LOG = logging.getLogger("unfolded_bossamp.files")


class Note(NamedTuple):
    text: str
    channel: Callable[[str], None]

    def send(self) -> None:
        notes = _held.get()
        if notes is None:
            self.channel(self.text)
        else:
            notes.append(self)


_held: ContextVar[list[Note] | None] = ContextVar("held", default=None)


def tell(text: str) -> None:
    """A choice that leaves nothing out."""
    Note(text, LOG.info).send()


def tell_aside(text: str) -> None:
    """Something was left out or changed. At this level it shows even in a program that never set up logging."""
    Note(text, LOG.warning).send()


def caution(text: str) -> None:
    """Something was taken as it is, but may be a mistake."""
    Note(text, warnings.warn).send()


@contextlib.contextmanager
def held() -> Iterator[list[Note]]:
    """Collect the notes of a trial reading instead of sending them."""
    notes: list[Note] = []
    token = _held.set(notes)
    try:
        yield notes
    finally:
        _held.reset(token)


def listed(items: Sequence[str], most: int = 6) -> str:
    return ", ".join(items[:most]) + (f" and {len(items) - most} more" if len(items) > most else "")


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
