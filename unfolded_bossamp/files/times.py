"""The times of a series: finding them beside its values, and laying them on an even grid."""

import contextlib
import re
import warnings
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np

from .axes import is_axis_name, may_be_time_name
from .notes import caution, counted, tell
from .text.cells import Table, is_date, is_missing, is_number, to_number

_DAY = 86400.0  # Seconds.
_TIME_OF_DAY = re.compile(r"(?P<first>\d+):(?P<second>\d\d)(?::(?P<third>\d\d))?(?P<fraction>[.,]\d+)?")
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])([0-3]\d(\d{4}|\d{6})?)?")  # As 20240131.
_YEAR = re.compile(r"\b(19|20)\d\d\b")
_COMPACT_FORMATS = {6: "%Y%m", 8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_MOST_REPEATED = 0.1  # Of the times. Clocks repeat an hour in autumn, but more repeats are stations or a coarse clock.
_JITTER = 0.15  # In steps. Times so near to an even grid lie on it.
_FINER = 4  # Other times are rounded to a grid with so many points for each usual step.
_MOST_POINTS_PER_ROW = 16  # Past this, the longest pauses are shortened.


class Times(NamedTuple):
    values: np.ndarray  # One for each sample, in any unit.
    origin: str


def times_in(table: Table, along_rows: bool) -> Times | None:
    """From the dates beside the values, or else from sorted numbers there.

    Args:
        table: What was read.
        along_rows: Each row is a channel, so that the times would be the header.
    """
    margins = _header_of(table) if along_rows else _other_columns(table)
    dated = {name: cells for name, cells in margins.items() if _are_dates(name, _filled(cells))}
    if dated:
        name, cells = _dates_and_clocks(dated)
        times = _from_dates(_filled(cells))
    else:
        name, cells, times = _sorted_numbers(margins, table.decimal)
    origin = name if along_rows else f"column {name}"
    if times is None:
        if dated:
            caution(f"Not all of {origin} can be read as dates, so the samples are taken for even steps.")
        return None
    return Times(_with_gaps_filled(times, cells), origin)


def places_on_grid(times: Times) -> np.ndarray | None:
    """Each sample's index on an even grid, or None if the times tell no more than the order of the samples."""
    distinct, rank = np.unique(times.values, return_inverse=True)
    if len(distinct) < max(2, (1 - _MOST_REPEATED) * len(rank)):
        caution(f"Many times in {times.origin} repeat, so the samples are taken for even steps of one series.")
        return None
    steps = _whole_steps(distinct)
    if steps is None:
        tell(f"The times in {times.origin} are uneven, so each is rounded to 1/{_FINER} of the usual step.")
        step = np.median(np.diff(distinct)) / _FINER
        steps = np.diff(np.round((distinct - distinct[0]) / step))
    elif skipped := int((steps - 1).sum()):
        tell(f"The times in {times.origin} skip {counted(skipped, 'step')}, which count as gaps and get no row.")
    places = np.r_[0, _with_pauses_shortened(steps).cumsum()].astype(int)
    return places[rank]


def _other_columns(table: Table) -> dict[str, list[str]]:
    by_line = {row.line: row for row in table.rows}
    body = [by_line[line] for line in table.lines]
    data = {column for columns in table.columns for column in columns}
    others: dict[str, list[str]] = {}
    for column, name in table.names.items():
        if column not in data:
            others.setdefault(name, [row.cell(column) for row in body])
    return others


def _header_of(table: Table) -> dict[str, list[str]]:
    above = [row for row in table.rows if row.line < table.lines[0]]
    if not above:
        return {}
    return {f"row {above[-1].line}": [above[-1].cell(columns[0]) for columns in table.columns]}


def _filled(cells: Sequence[str]) -> list[str]:
    return [cell for cell in cells if not is_missing(cell)]


def _with_gaps_filled(times: np.ndarray, cells: Sequence[str]) -> np.ndarray:
    """A row without a time lies evenly between its neighbors."""
    from scipy.interpolate import make_interp_spline

    if len(times) == len(cells):
        return times
    rows = [row for row, cell in enumerate(cells) if not is_missing(cell)]
    return make_interp_spline(rows, times, k=1)(np.arange(len(cells)))


def _sorted_numbers(margins: dict[str, list[str]], decimal: str) -> tuple[str, list[str], np.ndarray | None]:
    """The name, the cells and the numbers of a line that is named like a time, or else of the first."""
    for name in [*filter(may_be_time_name, margins), *list(margins)[:1]]:
        numbers = [to_number(cell, decimal) for cell in _filled(margins[name])]
        if all(isinstance(number, float) for number in numbers) and _are_sorted(np.array(numbers)):
            return name, margins[name], np.array(numbers)
    return "", [], None


def _are_dates(name: str, cells: Sequence[str]) -> bool:
    if len(cells) < 2:
        return False
    if all(map(_COMPACT_DATE.fullmatch, cells)):
        return may_be_time_name(name) and len(set(map(len, cells))) == 1
    if is_axis_name(name) and not is_number(cells[0]) and _YEAR.search(cells[0]):
        return True
    return 2 * sum(map(is_date, cells)) > len(cells)


def _dates_and_clocks(columns: dict[str, list[str]]) -> tuple[str, list[str]]:
    """The first column of dates and its name. If it has no time of day, another column may hold that."""
    clocks = [name for name, cells in columns.items() if re.match(r"\d+:", cells[0])]
    days = [name for name in columns if name not in clocks]
    if not clocks or not days or ":" in columns[days[0]][0]:
        name = (days or clocks)[0]
        return name, columns[name]
    pairs = zip(columns[days[0]], columns[clocks[0]], strict=True)
    return f"{days[0]} and {clocks[0]}", [f"{day} {clock}" if day and clock else "" for day, clock in pairs]


def _from_dates(cells: Sequence[str]) -> np.ndarray | None:
    """Read the wrong way round, 01/02/2024 and its neighbors fall months apart and out of order."""
    if all(map(_TIME_OF_DAY.fullmatch, cells)):
        return _seconds_on_a_clock(cells)
    readings = []
    for day_first in (False, True):
        with contextlib.suppress(ValueError, OverflowError):
            readings.append(_as_numbers([_parsed(cell, day_first) for cell in cells]))
    return min(readings, key=_disorder, default=None)


def _parsed(cell: str, day_first: bool) -> datetime:
    from dateutil import parser

    if _COMPACT_DATE.fullmatch(cell):
        return datetime.strptime(cell, _COMPACT_FORMATS[len(cell)])
    with contextlib.suppress(ValueError):
        return datetime.fromisoformat(cell)
    plain = re.sub("[年月]", "-", cell).replace("日", " ").strip("- ")
    if month := re.fullmatch(r"(?P<name>[^\W\d]+)[- ](?P<year>\d\d)", plain):  # A spreadsheet's Jan-24.
        plain = f"1 {month['name']} {month['year']}"
    starts_with_year = re.match(r"\d{4}", plain) is not None
    with warnings.catch_warnings(action="ignore"):  # Of a time zone's name, which is the same in each row.
        return parser.parse(plain, default=datetime(2000, 1, 1), dayfirst=day_first and not starts_with_year)


def _as_numbers(dates: Sequence[datetime]) -> np.ndarray:
    """In months if all fall on the same day of theirs, since months differ in length. Otherwise in seconds."""
    are_last_days = all((date + timedelta(days=1)).day == 1 for date in dates)
    if len({date.time() for date in dates}) == 1 and (are_last_days or len({date.day for date in dates}) == 1):
        return np.array([12.0 * date.year + date.month for date in dates])
    return np.array([date.replace(tzinfo=date.tzinfo or UTC).timestamp() for date in dates])


def _disorder(times: np.ndarray) -> tuple[int, float]:
    """How often the times turn back, and how many of their shortest steps they span."""
    steps = np.diff(times)
    turns = min((steps > 0).sum(), (steps < 0).sum())
    lengths = abs(steps[steps != 0])
    return int(turns), float(np.ptp(times) / lengths.min(initial=np.inf))


def _seconds_on_a_clock(cells: Sequence[str]) -> np.ndarray:
    """From 23:59, 23:59:59.5, or a stopwatch's 59:59.5. A clock that falls back by most of a day passed midnight."""
    seconds = []
    for match in filter(None, map(_TIME_OF_DAY.fullmatch, cells)):
        total = 60.0 * int(match["first"]) + int(match["second"])
        if match["third"] or not match["fraction"]:
            total = 60 * total + int(match["third"] or 0)
        seconds.append(total + float((match["fraction"] or "0").replace(",", ".")))
    midnights = np.r_[0, np.diff(seconds) < -_DAY / 2].cumsum()
    return np.array(seconds) + _DAY * midnights


def _are_sorted(numbers: np.ndarray) -> bool:
    steps = np.diff(numbers)
    return bool(np.isfinite(steps).all() and steps.any() and ((steps >= 0).all() or (steps <= 0).all()))


def _whole_steps(times: np.ndarray) -> np.ndarray | None:
    """From each of the sorted times to the next, if they lie on an even grid."""
    intervals = np.diff(times)
    single = intervals[intervals < 1.5 * np.percentile(intervals, 5)].mean()
    steps = np.round(intervals / single)
    places = np.r_[0, steps.cumsum()]
    elapsed = (times - times[0]) / single
    line = np.polynomial.Polynomial.fit(places, elapsed, 1)
    return steps if steps.all() and abs(elapsed - line(places)).max() <= _JITTER else None


def _with_pauses_shortened(steps: np.ndarray) -> np.ndarray:
    """Sessions that lie months apart would leave a grid that is nearly all gap."""
    longest = steps.max()
    while np.minimum(steps, longest).sum() > _MOST_POINTS_PER_ROW * len(steps):
        longest //= 2
    if longest < steps.max():
        tell(f"Pauses count as no longer than {longest:.0f} steps of the grid.")
    return np.minimum(steps, longest)
