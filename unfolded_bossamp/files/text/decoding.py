"""From bytes to lines."""

import codecs
import contextlib
import re
from pathlib import Path

from ..variables import Unreadable, require_room

# UTF-32 comes first, as its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_STRAY_BYTES_AS_CP1252 = {0xDC00 + n: bytes([n]).decode("cp1252", "ignore") or chr(n) for n in range(128, 256)}
TEXT_GROWTH = 10  # Bytes in memory for each byte of text.


def read_lines(path: Path, encoding: str | None) -> list[str]:
    """The lines of a text file, whatever ends them."""
    require_room(path, (path.stat().st_size,), TEXT_GROWTH, "Save it as .npy, which is far leaner.")
    text = _decode(path, path.read_bytes(), encoding).rstrip("\x1a")  # DOS ends a file with Ctrl-Z.
    if "\0" in text or re.search("[\x01-\x08\x0e-\x1f]", text[:10_000]):
        raise Unreadable(f"{path} is not text. Other formats need their suffix, such as .npy, .mat, .h5 or .pt.")
    for invisible in "\ufeff\u200b\u200e\u200f":
        text = text.replace(invisible, "")
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def _decode(path: Path, data: bytes, told: str | None) -> str:
    known = next((name for mark, name in _MARKS.items() if data.startswith(mark)), told)
    even, odd = data[:4000:2].count(0), data[1:4000:2].count(0)
    if known is None and abs(even - odd) > len(data[:4000]) / 8:  # In UTF-16, every other byte of a number is zero.
        with contextlib.suppress(UnicodeError):
            return data.decode("utf-16-be" if even > odd else "utf-16-le")
    try:
        return data.decode(known or "utf-8")
    except UnicodeError:
        if known:
            raise Unreadable(f"{path} is not valid {known}. It is damaged, or needs another --encoding.") from None
    # Digits are the same in every code page, and a wrong one still keeps different labels apart.
    return data.decode("utf-8", "surrogateescape").translate(_STRAY_BYTES_AS_CP1252)
