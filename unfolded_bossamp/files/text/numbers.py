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


def _translation(decimal: str, thousands: str) -> dict[int, str | None]:
    """To Python's spelling. Fortran writes an exponent with d, and MATLAB may put * before i."""
    dropped = dict.fromkeys(f"{thousands}{_GROUPING}*")
    return str.maketrans({"d": "e", decimal: ".", **dropped})


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}
_TO_PYTHON = {".": _translation(".", ","), ",": _translation(",", ".")}


def to_number(cell: str, decimal: str) -> Number | None:
    """The value of a cell, or None if it is no number with this decimal mark."""
    text = cell.lower().replace("\u2212", "-").removeprefix("'")
    match = _SPELLINGS[decimal].fullmatch(text)
    if not match:
        return _WORDS.get(text)
    text = text.translate(_TO_PYTHON[decimal])
    if match["real"]:
        return float(text)
    without_unit = text.strip("()")[:-1]
    return complex(without_unit.replace("+-", "-") + "j")


def to_numbers(cells: list[str], decimal: str) -> list[Number | None]:
    """`to_number` for a row, several times faster if all its cells are plain real numbers."""
    joined = "".join(cells)
    if "_" not in joined:  # Python would read 1_0 as 10.
        with contextlib.suppress(ValueError):
            if decimal == ".":
                return list(map(float, cells))
            if "." not in joined and all(cell == cell.strip(",") for cell in cells):
                return [float(cell.replace(",", ".")) for cell in cells]
    return [to_number(cell, decimal) for cell in cells]


def is_number(cell: str) -> bool:
    """With either decimal mark."""
    return any(to_number(cell, decimal) is not None for decimal in _SPELLINGS)
