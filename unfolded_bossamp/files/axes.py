"""Evidence that a column or a row is an axis, such as time or an id, rather than data."""

import re
import unicodedata
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

_IDS = re.compile(r"ids?|idx|index|indice|indeks|nr|unnamed|序号|编号|番号|номер")
_AXES = re.compile(
    r"time(stamp|s)?|datetime|date|elapsed|seconds?|zeit(punkt|stempel)?|datum|temps|tiempo|fecha|tempo|tijd|tid|czas"
    r"|время|时间|時間|時刻|시간|freq(uency|uenz|uence|uenza|uencia)?|frecuencia|частота|频率|周波数"
    r"|wave(length|number)|wellen(lange|zahl)|波长|波長"
)
# These name data as often as they name an axis.
_MAYBE_AXES = re.compile(
    r"[tfxnk#λ]|no|num(ber|ero)?|row|samples?|step|frame|point|pixel|channel|lambda|nm|hz|[mn]?s|sec"
    r"|(minute|hour|day|week|month|year)s?|epoch|jd|mjd|depth"
)
_LONG = 8  # So many random values are in order once in 20,000 times.
_VERY_LONG = 12  # And so many once in 240 million times.
# How far an even line may be off, in steps. A long one is allowed what rounding and a clock's jitter do.
_JITTER, _ROUNDING = 0.3, 1e-6
_MOST_RAMPS = 2  # An index and a time. More different ramps are data.
SAMPLE_SIDE = 100  # So many rows and columns are looked at for whole numbers.


class Certainty(IntEnum):
    """How sure it is that a row or a column is to be set aside."""

    NO = 0
    UNLIKELY = 1  # It is set aside only if the table's shape does not fit with it.
    EITHER = 2  # If the shape fits both ways, the user has to say.
    LIKELY = 3  # It is kept only if the table's shape does not fit without it.
    YES = 4


class AxisEvidence(NamedTuple):
    certainty: Certainty
    reason: str
    warn_if_kept: bool = True


def words_of(name: str) -> list[str]:
    """A name's words in lower case and without accents: "Fréquence (Hz)" and "frequenceHz" give the same."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    decomposed = unicodedata.normalize("NFD", spaced)
    without_accents = re.sub("[\u0300-\u036f]", "", decomposed)
    plain = unicodedata.normalize("NFC", without_accents).lower()
    return re.findall(r"[^\W\d_]+|\d+|^#$", plain)


def is_axis_name(name: str) -> bool:
    """Whether a name starts with a word that only an axis or an id has."""
    words = words_of(name)
    return bool(words) and any(pattern.fullmatch(words[0]) for pattern in (_IDS, _AXES))


def may_be_time_name(name: str) -> bool:
    """The same, or with a word such as "t" or "day", which names data as often."""
    words = words_of(name)
    return is_axis_name(name) or (bool(words) and _MAYBE_AXES.fullmatch(words[0]) is not None)


def find_axes(lines: np.ndarray, names: Sequence[str], in_matrix: bool) -> dict[int, AxisEvidence]:
    """Which rows of `lines` may be an axis. In a matrix a ramp may well be a regressor, so it takes more evidence."""
    count, length = lines.shape
    if count < 2 or not length:
        return {}
    ordered = _ordered_lines(lines)
    candidates = ordered if length >= _LONG else ordered[:1]
    ramps = [n for n in candidates if _rises_evenly(lines[n])]
    found = _by_values(lines, ordered, ramps, in_matrix)

    is_leading = True  # Only axes come before this line.
    for n, name in enumerate(names):
        if in_matrix and not is_leading:
            break
        named = _by_name(lines[n], name, is_leading, in_matrix)
        is_known_ramp = n in ramps and n in found
        if named and (named.certainty is Certainty.YES or not is_known_ramp):
            found[n] = named
        is_leading = is_leading and n in found
    return found


def _by_values(lines: np.ndarray, ordered: list[int], ramps: list[int], in_matrix: bool) -> dict[int, AxisEvidence]:
    count, length = lines.shape
    found = {}
    only_first_is_ordered = ordered == [0] and length >= _LONG
    if only_first_is_ordered and length >= _VERY_LONG:
        found[0] = AxisEvidence(Certainty.UNLIKELY if in_matrix else Certainty.EITHER, "it is sorted")
    elif only_first_is_ordered or 0 in ramps or _only_first_is_whole(lines):
        found[0] = AxisEvidence(Certainty.UNLIKELY, "the shape fits only without it", warn_if_kept=False)

    different_ramps = len({lines[n].tobytes() for n in ramps})  # Each channel may repeat the time.
    if length < _LONG or len(ramps) == count or different_ramps > _MOST_RAMPS:
        return found
    for n in ramps:
        if not in_matrix:
            found[n] = AxisEvidence(Certainty.LIKELY, "it rises evenly")
        elif n == 0:
            found[n] = AxisEvidence(Certainty.UNLIKELY, "it rises evenly")
    return found


def _by_name(line: np.ndarray, name: str, is_leading: bool, in_matrix: bool) -> AxisEvidence | None:
    words = words_of(name)
    if not words or len(line) < 2:
        return None
    if _is_id(line, words, in_matrix):
        return AxisEvidence(Certainty.YES, "its name marks an id")
    if not may_be_time_name(name):
        return None

    is_clear = bool(_AXES.fullmatch(words[0]))
    is_numbered = words[-1].isdecimal()  # As the channels "t1" and "t2".
    is_even = _rises_evenly(line)
    if len(line) < _LONG:  # It may be in order by chance.
        is_convincing = is_clear or (is_even and len(line) > 3)
        if is_numbered or not is_leading or not is_convincing:
            return None

    if in_matrix:
        return _named_axis_in_matrix(line) if is_clear else None
    leads_without_repeats = is_leading and _is_distinct(line.real)
    if _is_sorted(line) and (is_clear or is_even or leads_without_repeats):
        return AxisEvidence(Certainty.YES, "it is named like an axis and is in order")
    if is_clear and not is_numbered:
        return AxisEvidence(Certainty.EITHER, "it is named like an axis")
    return None


def _named_axis_in_matrix(line: np.ndarray) -> AxisEvidence | None:
    if _rises_evenly(line):
        return AxisEvidence(Certainty.YES, "it is named like an axis and rises evenly")
    if _is_sorted(line):
        return AxisEvidence(Certainty.UNLIKELY, "it is named like an axis")
    return None


def _is_id(line: np.ndarray, words: list[str], in_matrix: bool) -> bool:
    is_named_so = _IDS.fullmatch(words[0]) or _IDS.fullmatch(words[-1])
    if not is_named_so or not _are_whole(line):
        return False
    return _is_distinct(line) if in_matrix else True


def _ordered_lines(lines: np.ndarray) -> list[int]:
    starts_in_order = np.flatnonzero(_are_ordered(lines[:, :_LONG]))  # Spares reading the whole of a mapped file.
    return starts_in_order[_are_ordered(lines[starts_in_order])].tolist()


def _are_ordered(lines: np.ndarray) -> np.ndarray:
    """Whether each line is real, and strictly rises or strictly falls."""
    before = lines.real[..., :-1]
    after = lines.real[..., 1:]
    rises = (before < after).all(-1)
    falls = (before > after).all(-1)
    is_real = (np.isreal(lines) & np.isfinite(lines)).all(-1)
    return (rises | falls) & is_real


def _is_sorted(line: np.ndarray) -> bool:
    """Up or down. Values may repeat, but not all of them, and a few may be missing."""
    known = line[~np.isnan(line)]
    if 2 * len(known) <= len(line) or not np.isfinite(known).all():
        return False
    signs = np.sign(np.diff(known.real))
    return len(np.unique(signs[signs != 0])) == 1


def _rises_evenly(line: np.ndarray) -> bool:
    """Or falls evenly."""
    if len(line) < 3 or not _are_ordered(line):
        return False
    even, step = np.linspace(float(line[0].real), float(line[-1].real), len(line), retstep=True)
    tolerance = _JITTER if len(line) >= _LONG else _ROUNDING
    return bool(abs(line - even).max() <= tolerance * abs(step))


def _only_first_is_whole(lines: np.ndarray) -> bool:
    others = lines[1:SAMPLE_SIDE, :SAMPLE_SIDE]
    return bool(_are_whole(lines[0]) and not _are_whole(others).any())


def _are_whole(lines: np.ndarray) -> np.ndarray:
    return (lines == lines.real.round()).all(-1)


def _is_distinct(line: np.ndarray) -> bool:
    return len(np.unique(line)) == len(line)
