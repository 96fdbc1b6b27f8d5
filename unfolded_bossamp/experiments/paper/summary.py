"""From the realizations to one row for each curve and point."""

from typing import Any

import numpy as np

from .comparison import Comparison
from .settings import count_of, points_of
from .store import Store

_SUCCESS = 1e-4  # The paper's bound on the NMSE.


def summarize(comparison: Comparison, store: Store) -> list[dict[str, Any]]:
    sweep, count = comparison.sweep, count_of(comparison.sweep)
    rows: list[list[dict[str, Any]]] = [[] for _ in comparison.curves]
    for m in sweep.measurements:
        scores = np.empty((count, len(rows), 3, len(points_of(sweep, m, 1))))
        for index, found in store.read(m, count):
            scores[index] = found
        for curve, (method, case), by_point in zip(rows, comparison.curves, scores.transpose(1, 3, 2, 0), strict=True):
            for point, (nmse, fanmse, iterations) in zip(points_of(sweep, m, case.group_size), by_point, strict=True):
                place = {"method": method, **case._asdict(), **point._asdict(), "realizations": count}
                means = {"iterations": _mean(iterations), "success": _mean(nmse < _SUCCESS)}
                curve.append(place | _statistics("nmse", nmse) | _statistics("fanmse", fanmse) | means)
    return [row for curve in rows for row in curve]


def _mean(values: np.ndarray) -> float:
    return round(float(values.mean()), 4)


def _statistics(name: str, errors: np.ndarray) -> dict[str, float]:
    """The mean, the median, and the interval that holds the central 90% of the realizations, in dB."""
    with np.errstate(divide="ignore", invalid="ignore"):
        values = 10 * np.log10([errors.mean(), *np.quantile(errors, [0.5, 0.05, 0.95])])
    kinds = ("", "median_", "low_", "high_")
    return {f"{kind}{name}_db": round(float(value), 2) for kind, value in zip(kinds, values, strict=True)}
