"""A table's columns: picking them, and finding those that hold text or the halves of complex numbers."""

import re
import unicodedata
from collections.abc import Sequence

from ..._arguments import did_you_mean
from ..axes import words_of
from ..notes import listed
from ..variables import Unreadable, numbered_columns
from .cells import Row, is_missing
from .margins import is_text

_REAL = re.compile(r"re|real|realteil|reel|reelle|reale|i")
_IMAGINARY = re.compile(r"im|imag|imaginary|imaginar(teil|io|ia)?|imaginaire|immaginaria|q")
_MAGNITUDE = re.compile(r"mag|magnitude|abs|amp|ampl|amplitude|modulus|module|betrag|gain")
_PHASE = re.compile(r"phase|pha|angle|ang|arg|fase|winkel")
_UNIT = re.compile(r"([pnuµμmkMG]?)(V|A|W|s|Hz|m|g|Pa|T|Ω|Ohm)")


def pick_columns(where: str, text: str, headings: Sequence[Sequence[str]], width: int) -> list[int]:
    """The places of the columns in `text`: names, numbers from 1 or ranges, with commas between them."""

    def named(wanted: str) -> list[int]:
        for key in (str.strip, _plain, lambda name: _plain(re.split(r"[(\[]", name)[0])):  # The last drops a unit.
            places = {n for names in headings for n, name in enumerate(names[:width]) if key(name) == key(wanted) != ""}
            if len(places) > 1:
                raise Unreadable(f"{where} has {len(places)} columns named {wanted!r}. Pick one by its number.")
            if places:
                return list(places)
        return []

    if "," in text and (whole := named(text)):
        return whole
    places = []
    for part in map(str.strip, text.split(",")):
        if not (found := numbered_columns(where, part, width) or named(part)):
            names = [name for name in (headings[0] if headings else ()) if name]
            offer = (
                f"It has {listed(names, 20)}." if names else f"Its columns have no names, but count from 1 to {width}."
            )
            raise Unreadable(f"{where} has no column {part!r}. {offer}{did_you_mean(part, names)}")
        places += found
    return places


def text_columns(where: str, body: Sequence[Row], columns: Sequence[int]) -> list[int]:
    """Those that hold words or dates, and no number."""
    found = []
    for column in columns:
        if all(_is_remark(cell := row.cell(column)) or is_missing(cell) for row in body):
            cells = {row.cell(column) for row in body if not is_missing(row.cell(column))}
            units = [match for cell in cells if (match := _UNIT.fullmatch(cell))]
            if column and 1 < len(units) == len(cells) and len({unit[2] for unit in units}) == 1:
                raise Unreadable(
                    f"{where}, column {column + 1}: the units differ ({listed(sorted(cells))}). Convert them to one."
                )
            found += [column] * bool(cells)
    return found


def complex_pairs(names: Sequence[str]) -> list[tuple[int, int]]:
    """The places of each real part and its imaginary part, if the names pair all columns up."""
    parts: tuple[dict[tuple[str, ...], list[int]], ...] = ({}, {})
    for place, name in enumerate(names):
        words = words_of(name)
        marks = [(len(word), n, half) for n, word in enumerate(words) for half in (0, 1) if _marks(word, half)]
        if not marks:
            return []
        _, n, half = max(marks)
        parts[half].setdefault((*words[:n], *words[n + 1 :]), []).append(place)
    real, imaginary = parts
    if real.keys() != imaginary.keys() or any(len(real[key]) != len(imaginary[key]) for key in real):
        return []
    return sorted(pair for key in real for pair in zip(real[key], imaginary[key], strict=True))


def polar_pair(names: Sequence[str]) -> list[str]:
    """The first names of a magnitude and of a phase, if there are both."""
    found = [
        next((name for name in names if any(map(kind.fullmatch, words_of(name)))), "") for kind in (_MAGNITUDE, _PHASE)
    ]
    return found if all(found) and found[0] != found[1] else []


def _marks(word: str, half: int) -> bool:
    return bool((_IMAGINARY if half else _REAL).fullmatch(word))


def _is_remark(cell: str) -> bool:
    """Text, but no piece of a complex number that spaces have split."""
    return is_text(cell) and cell not in ("i", "j") and any(map(str.isalnum, cell))


def _plain(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold().strip()
