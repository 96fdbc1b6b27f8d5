"""Compressed files, which count at their unpacked size."""

import bz2
import contextlib
import gzip
import lzma
import tempfile
import zipfile
from collections.abc import Callable, Collection, Iterator
from pathlib import Path, PurePosixPath
from typing import Any

from ..notes import held, listed
from ..text.decoding import TEXT_GROWTH
from ..variables import Unreadable, blaming, require_room

_STREAMS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}
_SUFFIXES = (".gz", ".bz2", ".xz")
_DEFLATE_AT_BEST = 1032


def unpacked_size(path: Path) -> int:
    """Of a zip archive's members together, or of any other file as it is."""
    if not zipfile.is_zipfile(path):
        return path.stat().st_size
    with zipfile.ZipFile(path) as archive:
        return sum(member.file_size for member in archive.infolist())


@contextlib.contextmanager
def unpacked(path: Path, name: str | None, binary: Collection[str]) -> Iterator[tuple[Path, str | None]]:
    """The file itself, or a temporary copy of what it packs, and what is left of the name.

    Suffixes other than the `binary` ones mean text. Messages about the copy name the user's file.
    """
    with contextlib.ExitStack() as stack:
        with path.open("rb") as file:
            start = file.read(8)
        opener = next((opener for signature, opener in _STREAMS.items() if start.startswith(signature)), None)
        if opener is None and not (path.suffix.lower() == ".zip" and start.startswith(b"PK")):
            yield path, name
            return
        with blaming(path):
            if opener is None:
                archive = stack.enter_context(zipfile.ZipFile(path))
                member, name = _member(path, archive, name)
                inner, size, stream = member.filename, member.file_size, archive.open(member)
                shown = f"{path}:{inner}"
            else:
                inner, shown = path.stem if path.suffix.lower() in _SUFFIXES else path.name, str(path)
                size, stream = _stated_size(path) if opener is gzip.open else 0, opener(path)
            stack.enter_context(stream)
        suffix = PurePosixPath(inner).suffix.lower()
        suffix, growth = (suffix, 1) if suffix in binary else (".txt", TEXT_GROWTH)
        require_room(path, (size,), growth)
        copy = Path(stack.enter_context(tempfile.TemporaryDirectory()), f"unpacked{suffix}")
        with copy.open("wb") as file:
            while chunk := _next_chunk(path, stream):
                require_room(path, (file.tell() + len(chunk),), growth)
                file.write(chunk)
        try:
            with held() as notes:
                yield copy, name
        except Unreadable as error:
            raise Unreadable(str(error).replace(str(copy), shown)) from None
        for note in notes:
            note._replace(text=note.text.replace(str(copy), shown)).send()


def _next_chunk(path: Path, stream: Any) -> bytes:
    with blaming(path):
        return stream.read(2**20)


def _stated_size(path: Path) -> int:
    """What a gzip file's last bytes say, unless that is impossible, as in a truncated one."""
    with path.open("rb") as file:
        end = file.seek(-4, 2)
        size = int.from_bytes(file.read(4), "little")
    return size if size <= _DEFLATE_AT_BEST * end else 0


def _member(path: Path, archive: zipfile.ZipFile, name: str | None) -> tuple[zipfile.ZipInfo, str | None]:
    members = {
        member.filename: member
        for member in archive.infolist()
        if not member.is_dir() and not PurePosixPath(member.filename).name.startswith(".")
    }
    wanted, _, rest = (name or "").partition(":")
    if wanted in members:
        return members[wanted], rest or None
    if len(members) == 1:
        return members.popitem()[1], name
    if not members:
        raise Unreadable(f"{path} is an empty archive.")
    raise Unreadable(f"{path} holds {listed(list(members), 20)}. Pick one, as in {path}:{next(iter(members))}")
