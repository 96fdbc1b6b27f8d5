"""From cells to numbers."""

import contextlib
import re

Number = float | complex

_GROUPING = " '\u2019\xa0\u202f\u2009"  # Between thousands, with either decimal mark.
_WORDS = {"true": 1.0, "false": 0.0}


def _spelling(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands}{_GROUPING}]\d{{3}}){{1,3}})"
    digits = rf"(?:{whole}(?:\.\d*)?|\.\d+)" if decimal == "." else rf"{whole}(?:,\d+)?"
    real = rf"(?:{digits}(?:[ed][-+]?\d+)?|inf(?:inity)?|nan)"
    imaginary = rf"(?:[-+]?{real} *(?:\+-|[-+]) *(?:{real}\*?)?|[-+]?{real}\*?)[ij]"
    # Brackets go with complex numbers only: around a real one they are an accountant's minus.
    return re.compile(rf"(?P<real>[-+]?{real})|{imaginary}|\({imaginary}\)", re.ASCII)


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}
_TO_PYTHON = {
    decimal: str.maketrans({"d": "e", decimal: "."} | dict.fromkeys(f"{thousands}{_GROUPING}*"))
    for decimal, thousands in (".,", ",.")
}


def to_number(cell: str, decimal: str) -> Number | None:
    """The value of a cell, or None if it is no number with this decimal mark."""
    text = cell.lower().replace("\u2212", "-").removeprefix("'")
    if not (match := _SPELLINGS[decimal].fullmatch(text)):
        return _WORDS.get(text)
    text = text.translate(_TO_PYTHON[decimal])
    return float(text) if match["real"] else complex(text.strip("()")[:-1].replace("+-", "-") + "j")


def to_numbers(cells: list[str], decimal: str) -> list[Number | None]:
    """`to_number` for a row, several times faster if all its cells are plain real numbers."""
    joined = "".join(cells)
    with contextlib.suppress(ValueError):
        if "_" not in joined and decimal == ".":
            return list(map(float, cells))
        if "_" not in joined and "." not in joined and all(cell[:1] != "," != cell[-1:] for cell in cells):
            return [float(cell.replace(",", ".")) for cell in cells]
    return [to_number(cell, decimal) for cell in cells]


def is_number(cell: str) -> bool:
    """With either decimal mark."""
    return any(to_number(cell, decimal) is not None for decimal in _SPELLINGS)
