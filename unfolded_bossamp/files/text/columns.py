"""A table's columns: picking them, and finding those that hold text or the halves of complex numbers."""

import re
import unicodedata
from collections.abc import Sequence

from ...utilities.arguments import did_you_mean
from ..axes import words_of
from ..errors import Unreadable
from ..notes import listed
from ..sources import numbered_places
from .cells import Row, is_missing, is_number, is_text

_REAL = re.compile(r"re|real|realteil|reel|reelle|reale|i")
_IMAGINARY = re.compile(r"im|imag|imaginary|imaginar(teil|io|ia)?|imaginaire|immaginaria|q")
_MAGNITUDE = re.compile(r"mag|magnitude|abs|amp|ampl|amplitude|modulus|module|betrag|gain")
_PHASE = re.compile(r"phase|pha|angle|ang|arg|fase|winkel")
_UNIT = re.compile(r"[pnuµμmkMG]?(?P<base>V|A|W|s|Hz|m|g|Pa|T|Ω|Ohm)")

Headings = Sequence[Sequence[str]]  # The names of the columns, and maybe further rows such as their units.


def pick_columns(where: str, text: str, headings: Headings, width: int) -> list[int]:
    """The places of the columns in `text`: names, numbers from 1 or ranges, with commas between them."""
    if "," in text and (whole := _named(where, text, headings, width)):
        return whole
    places = []
    for part in map(str.strip, text.split(",")):
        found = numbered_places(where, part, width) or _named(where, part, headings, width)
        if not found:
            raise _no_such_column(where, part, headings, width)
        places += found
    return places


def text_columns(where: str, body: Sequence[Row], width: int) -> list[int]:
    """Those that hold words or dates, and no number."""
    found = []
    for column in range(width):
        cells = (row.cell(column) for row in body)
        if any(map(is_number, cells)):
            continue
        filled = [row.cell(column) for row in body if not is_missing(row.cell(column))]
        if 2 * sum(map(_is_remark, filled)) <= len(filled):  # A few remarks may look like mistyped numbers.
            continue
        remarks = set(filled)
        if column and _are_mixed_units(remarks):
            raise Unreadable(
                f"{where}, column {column + 1}: the units differ ({listed(sorted(remarks))}). Convert them to one."
            )
        found.append(column)
    return found


def complex_pairs(names: Sequence[str]) -> list[tuple[int, int]]:
    """The places of each real part and its imaginary part, if the names pair all columns up."""
    # By the other words of their names: "Re(S21)" goes with "Im(S21)".
    real: dict[tuple[str, ...], list[int]] = {}
    imaginary: dict[tuple[str, ...], list[int]] = {}
    for place, name in enumerate(names):
        words = words_of(name)
        marks = [n for n, word in enumerate(words) if _REAL.fullmatch(word) or _IMAGINARY.fullmatch(word)]
        if not marks:
            return []
        _, position = max((len(words[n]), n) for n in marks)  # In "I_real", the longer word is the mark.
        parts = real if _REAL.fullmatch(words.pop(position)) else imaginary
        parts.setdefault(tuple(words), []).append(place)
    if real.keys() != imaginary.keys() or any(len(real[key]) != len(imaginary[key]) for key in real):
        return []
    return sorted(pair for key in real for pair in zip(real[key], imaginary[key], strict=True))


def polar_pair(names: Sequence[str]) -> tuple[str, str] | None:
    """The first names of a magnitude and of a phase, if there are both."""
    magnitude = _first_with_word(names, _MAGNITUDE)
    phase = _first_with_word(names, _PHASE)
    if magnitude and phase and magnitude != phase:
        return magnitude, phase
    return None


def _named(where: str, wanted: str, headings: Headings, width: int) -> list[int]:
    """The one column of that name, or none. An exact spelling goes before a looser one."""
    for simplified in (str.strip, _without_case, _without_unit):
        key = simplified(wanted)
        if not key:
            continue
        places = {n for names in headings for n, name in enumerate(names[:width]) if simplified(name) == key}
        if len(places) > 1:
            raise Unreadable(f"{where} has {len(places)} columns named {wanted!r}. Pick one by its number.")
        if places:
            return list(places)
    return []


def _no_such_column(where: str, wanted: str, headings: Headings, width: int) -> Unreadable:
    names = list(filter(None, headings[0])) if headings else []
    offer = f"It has {listed(names, 20)}." if names else f"Its columns have no names, but count from 1 to {width}."
    return Unreadable(f"{where} has no column {wanted!r}. {offer}{did_you_mean(wanted, names)}")


def _without_case(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold().strip()


def _without_unit(name: str) -> str:
    return _without_case(re.split(r"[(\[]", name)[0])


def _first_with_word(names: Sequence[str], word: re.Pattern[str]) -> str | None:
    return next((name for name in names if any(map(word.fullmatch, words_of(name)))), None)


def _is_remark(cell: str) -> bool:
    """Text, but no piece of a complex number that spaces have split."""
    return is_text(cell) and cell not in ("i", "j") and any(map(str.isalnum, cell))


def _are_mixed_units(cells: set[str]) -> bool:
    """Such as V and mV."""
    units = [match["base"] for cell in cells if (match := _UNIT.fullmatch(cell))]
    return len(units) == len(cells) > 1 and len(set(units)) == 1
