"""Evidence that a column or a row is an axis, such as time or an id, rather than data."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

# The answers that a file allows to "is this a margin?", each with its rank. A later rank serves only where no earlier
# one gives a usable shape, and two answers of one rank are an ambiguity.
Answers = Mapping[bool, int]
YES: Answers = {True: 0}
LIKELY: Answers = {True: 0, False: 1}
EITHER: Answers = {False: 0, True: 0}
UNLIKELY: Answers = {False: 0, True: 1}
NO: Answers = {False: 0}

_IDS = re.compile(r"ids?|idx|index|indice|indeks|nr|unnamed|序号|编号|番号|номер")
_AXES = re.compile(
    r"time(stamp|s)?|datetime|date|elapsed|seconds?|zeit(punkt|stempel)?|datum|temps|tiempo|fecha|tempo|tijd|tid|czas"
    r"|время|时间|時間|時刻|시간|freq(uency|uenz|uence|uenza|uencia)?|frecuencia|частота|频率|周波数"
    r"|wave(length|number)|wellen(lange|zahl)|波长|波長"
)
# These name data as often as they name an axis.
_MAYBE_AXES = re.compile(
    r"[tfxnk#λ]|no|num(ber|ero)?|row|samples?|step|frame|point|pixel|channel|lambda|nm|hz|[mn]?s|sec"
)
_NO_CHANCE = 8  # So many random values are in order once in 20,000 times.


class Verdict(NamedTuple):
    answers: Answers
    reason: str
    striking: bool = True  # Worth a warning if the line is kept all the same.


def words_of(name: str) -> list[str]:
    """A name's words in lower case and without accents: "Fréquence (Hz)" and "frequenceHz" give the same."""
    spaced = unicodedata.normalize("NFD", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
    return re.findall(r"[^\W\d_]+|\d+|^#$", unicodedata.normalize("NFC", re.sub("[\u0300-\u036f]", "", spaced)).lower())


def names_an_axis(name: str, surely: bool = False) -> bool:
    patterns = (_IDS, _AXES) if surely else (_IDS, _AXES, _MAYBE_AXES)
    return any(pattern.fullmatch(word) for word in words_of(name)[:1] for pattern in patterns)


def rises_evenly(line: np.ndarray) -> bool:
    """Or falls evenly. A long line may be off by what rounding and a clock's jitter do."""
    if len(line) < 3 or not _ordered(line):
        return False
    even, step = np.linspace(float(line[0].real), float(line[-1].real), len(line), retstep=True)
    return bool(abs(line - even).max() <= abs(step) * (0.3 if len(line) >= _NO_CHANCE else 1e-6))


def find_axes(lines: np.ndarray, names: Sequence[str], cautious: bool) -> dict[int, Verdict]:
    """Which rows of `lines` may be an axis. `cautious` is for a matrix, where a ramp may well be a regressor."""
    count, length = lines.shape
    if count < 2 or not length:
        return {}
    hopeful = np.flatnonzero(_ordered(lines[:, :_NO_CHANCE]))  # Spares reading the whole of a mapped file.
    ordered = hopeful[_ordered(lines[hopeful])].tolist()
    even = [n for n in (ordered if length >= _NO_CHANCE else ordered[:1]) if rises_evenly(lines[n])]
    found = {}
    first_alone = ordered == [0] and length >= _NO_CHANCE
    if even[:1] == [0] or first_alone or (_whole(lines[0]) and not _whole(lines[1:100, :100], axis=1).any()):
        found[0] = Verdict(UNLIKELY, "the shape fits only without it", striking=False)
    if first_alone and length >= 12:
        found[0] = Verdict(UNLIKELY if cautious else EITHER, "it is sorted")
    # Several different ramps are data: an index and a time make two, and each channel may repeat the time.
    if length >= _NO_CHANCE and len(even) < count and len({lines[n].tobytes() for n in even}) <= 2:
        found |= {n: Verdict(UNLIKELY if cautious else LIKELY, "it rises evenly") for n in even if not (cautious and n)}
    leading = True
    for n, name in enumerate(names):
        if name and (leading or not cautious) and (verdict := _by_name(lines[n], name, leading, cautious)):
            found[n] = found[n] if verdict.answers is not YES and n in even and n in found else verdict
        leading &= n in found
    return found


def _by_name(line: np.ndarray, name: str, leading: bool, cautious: bool) -> Verdict | None:
    words = words_of(name)
    if not words or len(line) < 2:
        return None
    long, numbered = len(line) >= _NO_CHANCE, words[-1].isdecimal()
    if any(map(_IDS.fullmatch, (words[0], words[-1]))) and _whole(line) and (not cautious or _distinct(line)):
        return Verdict(YES, "its name marks an id")
    clear = bool(_AXES.fullmatch(words[0]))
    telling = long or (leading and not numbered and (clear or (len(line) > 3 and rises_evenly(line))))
    if not (telling and names_an_axis(name)):
        return None
    steps = np.diff(line.real) if np.isfinite(line).all() else np.zeros(1)
    in_order = steps.any() and ((steps >= 0).all() or (steps <= 0).all())
    if cautious:
        if clear and rises_evenly(line):
            return Verdict(YES, "it is named like an axis and rises evenly")
        return Verdict(UNLIKELY, "it is named like an axis") if clear and in_order else None
    if in_order and (clear or rises_evenly(line) or (leading and steps.all())):
        return Verdict(YES, "it is named like an axis and is in order")
    return Verdict(EITHER, "it is named like an axis") if clear and not numbered else None


def _ordered(lines: np.ndarray) -> np.ndarray:
    """Whether each line is real, and strictly rises or strictly falls."""
    before, after = lines.real[..., :-1], lines.real[..., 1:]
    return ((before < after).all(-1) | (before > after).all(-1)) & (np.isreal(lines) & np.isfinite(lines)).all(-1)


def _whole(lines: np.ndarray, axis: int | None = None) -> np.ndarray:
    return (lines == lines.real.round()).all(axis)


def _distinct(line: np.ndarray) -> bool:
    return len(np.unique(line)) == len(line)
