"""From the realizations to one row for each curve and point."""

from typing import Any

import numpy as np

from .comparison import Comparison
from .settings import count_of, points_of
from .store import Store

_SUCCESS = 1e-4  # The paper's bound on the NMSE.


def summarize(comparison: Comparison, store: Store) -> list[dict[str, Any]]:
    sweep = comparison.sweep
    scores = {m: _scores(comparison, store, m) for m in sweep.measurements}
    rows = []
    for curve, (method, case) in enumerate(comparison.curves):
        for m in sweep.measurements:
            for place, point in enumerate(points_of(sweep, m, case.group_size)):
                nmse, fanmse, iterations = scores[m][:, curve, :, place].T
                row = {"method": method, **case._asdict(), **point._asdict(), "realizations": len(nmse)}
                row |= _statistics("nmse", nmse)
                row |= _statistics("fanmse", fanmse)
                row |= {"iterations": _mean(iterations), "success": _mean(nmse < _SUCCESS)}
                rows.append(row)
    return rows


def _scores(comparison: Comparison, store: Store, m: int) -> np.ndarray:
    """(realizations, curves, 3, points), where the three are the NMSE, the FANMSE and the iterations."""
    count = count_of(comparison.sweep)
    points = points_of(comparison.sweep, m, 1)
    scores = np.empty((count, len(comparison.curves), 3, len(points)))
    for index, found in store.read(m, count):
        scores[index] = found
    return scores


def _mean(values: np.ndarray) -> float:
    return round(float(values.mean()), 4)


def _statistics(name: str, errors: np.ndarray) -> dict[str, float]:
    """The mean, the median, and the interval that holds the central 90% of the realizations, in dB."""
    with np.errstate(divide="ignore", invalid="ignore"):
        values = 10 * np.log10([errors.mean(), *np.quantile(errors, [0.5, 0.05, 0.95])])
    kinds = ("", "median_", "low_", "high_")
    return {f"{kind}{name}_db": round(float(value), 2) for kind, value in zip(kinds, values, strict=True)}
