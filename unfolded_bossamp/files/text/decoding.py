"""From bytes to lines."""

import codecs
import contextlib
import re
from pathlib import Path

from ..errors import Unreadable, require_room

# UTF-32 comes first, as its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_ESCAPED_BYTES = 0xDC00  # "surrogateescape" puts a byte that is no UTF-8 at this code point plus its value.
_STRAY_BYTES_AS_CP1252 = {
    _ESCAPED_BYTES + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_CONTROL_CHARACTER = re.compile("[\x01-\x08\x0e-\x1f]")
_SAMPLE_BYTES, _SAMPLE_CHARACTERS = 4000, 10_000
TEXT_GROWTH = 10  # Bytes in memory for each byte of text.


def read_lines(path: Path, encoding: str | None) -> list[str]:
    """The lines of a text file, whatever ends them."""
    require_room(path, (path.stat().st_size,), TEXT_GROWTH, "Save it as .npy, which is far leaner.")
    text = _decode(path, path.read_bytes(), encoding).rstrip("\x1a")  # DOS ends a file with Ctrl-Z.
    if "\0" in text or _CONTROL_CHARACTER.search(text[:_SAMPLE_CHARACTERS]):
        raise Unreadable(f"{path} is not text. Other formats need their suffix, such as .npy, .mat, .h5 or .pt.")
    for invisible in "\ufeff\u200b\u200e\u200f":
        text = text.replace(invisible, "")
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def codec_of(data: bytes, encoding: str | None) -> str:
    """A byte-order mark goes before the user's `encoding`. An unknown code page counts as UTF-8 with stray bytes."""
    known = next((name for mark, name in _MARKS.items() if data.startswith(mark)), encoding)
    if known:
        return known
    for guess in _utf_16_if_likely(data[:_SAMPLE_BYTES]):
        with contextlib.suppress(UnicodeError):
            data.decode(guess)
            return guess
    return "utf-8"


def _decode(path: Path, data: bytes, encoding: str | None) -> str:
    codec = codec_of(data, encoding)
    try:
        return data.decode(codec)
    except UnicodeError:
        if data.startswith(tuple(_MARKS)):
            raise Unreadable(f"{path} is damaged: it is marked as {codec}, but is not valid {codec}.") from None
        if encoding:
            raise Unreadable(f"{path} is not valid {codec}. It is damaged, or needs another --encoding.") from None
    # Digits are the same in every code page, and a wrong one still keeps different labels apart.
    return data.decode("utf-8", "surrogateescape").translate(_STRAY_BYTES_AS_CP1252)


def _utf_16_if_likely(sample: bytes) -> list[str]:
    """In UTF-16, every other byte of a number is zero."""
    even_zeros = sample[0::2].count(0)
    odd_zeros = sample[1::2].count(0)
    if abs(even_zeros - odd_zeros) <= len(sample) / 8:
        return []
    return ["utf-16-be" if even_zeros > odd_zeros else "utf-16-le"]
