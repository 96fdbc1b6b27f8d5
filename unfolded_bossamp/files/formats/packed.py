"""Compressed files, which count at their unpacked size."""

import bz2
import contextlib
import gzip
import lzma
import tempfile
import zipfile
from collections.abc import Callable, Collection, Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from ..errors import Unreadable, naming_file, require_room
from ..notes import Note, collecting_notes, listed, send
from ..text.decoding import TEXT_GROWTH

# By how a file starts.
_OPENERS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}
_SUFFIXES = (".gz", ".bz2", ".xz")
_DEFLATE_AT_BEST = 1032  # Unpacked bytes for each packed one.
_CHUNK_BYTES = 2**20


class _Content(NamedTuple):
    stream: IO[bytes]
    file_name: str
    stated_size: int  # 0 if the format does not state it.
    shown_as: str  # In messages.
    name: str | None  # What is left of the name after the source's colon.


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
    opener = _opener_for(path)
    if opener is None:
        yield path, name
        return
    with naming_file(path):
        is_zip = opener is zipfile.ZipFile
        content = _zip_content(path, name) if is_zip else _stream_content(path, name, opener)
    with content.stream, tempfile.TemporaryDirectory() as folder:
        copy = _write_copy(path, content, Path(folder), binary)
        with _renaming(str(copy), content.shown_as):
            yield copy, content.name


def _opener_for(path: Path) -> Callable[[Path], Any] | None:
    suffix = path.suffix.lower()
    if suffix == ".cfl":  # Its bare numbers may start with any bytes.
        return None
    with path.open("rb") as file:
        start = file.read(8)
    if suffix == ".zip" and start.startswith(b"PK"):
        return zipfile.ZipFile
    return next((opener for signature, opener in _OPENERS.items() if start.startswith(signature)), None)


def _zip_content(path: Path, name: str | None) -> _Content:
    with zipfile.ZipFile(path) as archive:  # An open member keeps the file open.
        member, rest = _choose_member(path, archive, name)
        return _Content(archive.open(member), member.filename, member.file_size, f"{path}:{member.filename}", rest)


def _choose_member(path: Path, archive: zipfile.ZipFile, name: str | None) -> tuple[zipfile.ZipInfo, str | None]:
    members = {}
    for member in archive.infolist():
        is_hidden = PurePosixPath(member.filename).name.startswith(".")
        if not member.is_dir() and not is_hidden:
            members[member.filename] = member
    wanted, _, rest = (name or "").partition(":")
    if wanted in members:
        return members[wanted], rest or None
    if len(members) == 1:
        return next(iter(members.values())), name
    if not members:
        raise Unreadable(f"{path} is an empty archive.")
    raise Unreadable(f"{path} holds {listed(list(members), 20)}. Pick one, as in {path}:{next(iter(members))}")


def _stream_content(path: Path, name: str | None, opener: Callable[[Path], Any]) -> _Content:
    file_name = path.stem if path.suffix.lower() in _SUFFIXES else path.name
    size = _gzip_size(path) if opener is gzip.open else 0
    return _Content(opener(path), file_name, size, str(path), name)


def _gzip_size(path: Path) -> int:
    """What the file's last bytes say, unless that is impossible, as in a truncated one."""
    with path.open("rb") as file:
        packed_size = file.seek(-4, 2)
        size = int.from_bytes(file.read(4), "little")
    return size if size <= _DEFLATE_AT_BEST * packed_size else 0


def _write_copy(path: Path, content: _Content, folder: Path, binary: Collection[str]) -> Path:
    suffix = PurePosixPath(content.file_name).suffix.lower()
    growth = 1
    if suffix not in binary:
        suffix, growth = ".txt", TEXT_GROWTH
    require_room(path, (content.stated_size,), growth)
    copy = folder / f"unpacked{suffix}"
    with copy.open("wb") as file:
        while chunk := _next_chunk(path, content.stream):
            require_room(path, (file.tell() + len(chunk),), growth)
            file.write(chunk)
    return copy


def _next_chunk(path: Path, stream: IO[bytes]) -> bytes:
    with naming_file(path):
        return stream.read(_CHUNK_BYTES)


@contextlib.contextmanager
def _renaming(old: str, new: str) -> Iterator[None]:
    """In the errors and the notes of the block."""
    try:
        with collecting_notes() as notes:
            yield
    except Unreadable as error:
        raise Unreadable(str(error).replace(old, new)) from None
    send(Note(note.text.replace(old, new), note.channel) for note in notes)
