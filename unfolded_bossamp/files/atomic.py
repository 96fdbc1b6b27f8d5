"""Writing a file whole or not at all, and finding out early that it cannot be written."""

import contextlib
import os
import secrets
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

from .sources import StrPath, split_source

_LONGEST_STEM = 40  # Characters, so that the temporary name stays within the file system's limit.


@contextlib.contextmanager
def whole_file(path: StrPath) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` if the block succeeds and is removed if it does not."""
    target = _target(path)
    stem = target.stem[:_LONGEST_STEM]
    temporary = target.with_name(f".{stem}-{secrets.token_hex(4)}{Path(path).suffix}")
    try:
        temporary.touch(exist_ok=False)
        permissions = temporary.stat().st_mode  # Taken now, as some writers put a private file in its place.
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):  # Some network and FAT drives have no permissions.
            temporary.chmod(target.stat().st_mode if target.exists() else permissions)
        temporary.replace(target)
    except OSError as error:
        raise _cannot_write(path, error) from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def check_writable(path: StrPath, inputs: Iterable[StrPath | None] = ()) -> None:
    """Raise now if `path` cannot be written later, or if writing it would destroy one of `inputs`."""
    target = _target(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: there is no folder {target.parent}. Create it first.")
    if target.exists():
        sources = [split_source(given)[0] for given in inputs if given]
        for source in sources:
            if source.exists() and source.samefile(target):
                raise ValueError(f"Cannot write {path}: it is also an input. Choose another name for the output.")
        if not os.access(target, os.W_OK):
            raise PermissionError(f"Cannot write {path}: it is read-only. Choose another name for the output.")
    try:
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise _cannot_write(path, error) from error


def check_folder(path: StrPath) -> None:
    """Create an output folder, and raise now if files cannot be written in it."""
    folder = Path(path).expanduser()
    if folder.is_file():
        raise NotADirectoryError(f"Cannot write in {path}: it is a file. Name a folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise _cannot_write(path, error) from error


def _target(path: StrPath) -> Path:
    """The file behind any symbolic links."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder. Name a file.")
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot write {path}: it is a device or a pipe. Name a file.")
    return target


def _cannot_write(path: StrPath, cause: OSError) -> OSError:
    """The same kind of error, about the user's path rather than a temporary one."""
    error = type(cause)(f"Cannot write {path}: {cause.strerror or cause}.")
    error.errno = cause.errno
    return error
