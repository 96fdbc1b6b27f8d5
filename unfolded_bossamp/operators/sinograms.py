"""What a parallel-beam sinogram (detectors, angles) says of its own scan: the axis, the arc and failing detectors.

While the object is wholly in view, a projection's center of mass moves as `axis + a cos(angle) + b sin(angle)`, and its
second moment as a sinusoid of twice the angle. No residual could show the axis instead: over half a circle, a wrong one
fits the data nearly as well. All this is done once for a scan, on the host.
"""

from typing import NamedTuple

import numpy as np

_END_SHARE = 0.01  # Of the detector, on each side.
_CLEAR_END = 0.15  # The most that an end may read, over a projection's peak, if the object is wholly in view.
_EQUAL_SUMS = 0.01  # Their standard deviation over their mean.
_MOST_ERROR = 0.02  # Of an axis, over the detector's width. A short arc or strong noise leaves it open.
_FAINT = 0.02  # Of the peak. On a real scan, what lay below this moved the axis by 0.7 of 640 detectors.
_RIM = 5  # Detectors. Faint values beside the object still count.
_LEAST_VIEWS = 6  # Twice the numbers of a sinusoid.
_MOST_STEP_TO_OPPOSITE = 6.0  # Degrees, by which two views may miss being opposite.
_MOST_MISMATCH = 0.1  # Of two such views, over that of unrelated ones.

# A better arc must fit so many times as well, and the given one must miss by this share of the object's size.
_BETTER_FIT = 3
_LEAST_MISS = 0.01
_ARC_FACTORS = (2.0, 0.5, 180 / np.pi)

_DEVIATION_FROM_CUBIC = np.array([1, -4, 6, -4, 1]) / 6  # Of a detector, from the cubic through its four neighbors.
_FAILING_VIEWS = 0.75  # An edge of the object can rest on one detector for half of the views.
_SURROUNDINGS = 15
_STANDS_OUT = 3.0  # A failing detector's deviation, over that of its surroundings,
_LEAST_DEVIATION = 0.003  # and over the sinogram's range.


class Axis(NamedTuple):
    center: float  # In detectors, from the first one.
    error: float  # Its standard error.


def survey(stack: np.ndarray, degrees: np.ndarray, assumed_center: float) -> tuple[Axis | None, np.ndarray]:
    """The common axis of sinograms (count, detectors, angles), and each one's failing detectors (count, detectors)."""
    axis = _find_axis(mean_slice(stack), degrees)
    center = assumed_center if axis is None else axis.center
    is_failing = np.stack([_failing_detectors(sinogram, center) for sinogram in stack])
    if is_failing.any():
        axis = _find_axis(mean_slice(np.where(is_failing[..., None], np.nan, stack)), degrees)
    return axis, is_failing & ~np.isnan(stack).all(-1)


def _find_axis(sinogram: np.ndarray, degrees: np.ndarray) -> Axis | None:
    """None if the object overhangs the detector and no two views are opposite."""
    if not _is_in_view(sinogram) or len(degrees) < _LEAST_VIEWS:
        return _axis_of_opposite_views(sinogram, degrees)
    centers, _ = _moments(sinogram)
    center, error, _ = _fit_sinusoid(centers, degrees)
    if not 0 <= center <= len(sinogram) - 1 or error > _MOST_ERROR * len(sinogram):
        return None
    return Axis(round(center, 2), error)


def bounding_radius(sinogram: np.ndarray, degrees: np.ndarray, center: float) -> float:
    """Of a circle about the axis that holds the object. It is infinite unless both ends see past the object."""
    if not _clear_ends(sinogram).all():
        return np.inf
    directions = np.sort(degrees % 180)
    widest_gap = np.diff(directions, append=directions[0] + 180).max()
    return (max(center, len(sinogram) - 1 - center) + 1) / np.cos(np.radians(widest_gap / 2))


def lacks_logarithm(sinogram: np.ndarray) -> bool:
    """Whether both ends are the brightest part, as they are in the intensities behind an object."""
    profile = sinogram.mean(1)
    dimmer_end = min(end.mean() for end in _ends(sinogram))
    if profile.min() < 0 or dimmer_end <= profile.mean():
        return False
    return bool(dimmer_end - profile.min() > (1 - _CLEAR_END) * np.ptp(profile))


def better_arc(sinogram: np.ndarray, degrees: np.ndarray) -> float | None:
    """The factor on the angles with which the projections move as they must, if they do not without one."""
    if not _is_in_view(sinogram) or len(degrees) < _LEAST_VIEWS:
        return None
    centers, variances = _moments(sinogram)
    size = np.sqrt(np.abs(variances).mean())

    def miss(factor: float) -> float:
        of_centers = _fit_sinusoid(centers, factor * degrees)[-1]
        of_variances = _fit_sinusoid(variances, 2 * factor * degrees)[-1]
        return float(np.hypot(of_centers, of_variances / (2 * size)) / size)

    best = min(_ARC_FACTORS, key=miss)
    return best if miss(1) > max(_LEAST_MISS, _BETTER_FIT * miss(best)) else None


def _failing_detectors(sinogram: np.ndarray, center: float) -> np.ndarray:
    """True for those that differ from their neighbors in view after view, which no part of the object does.

    Only a thin tube around the axis would, and that shows on both sides of it.
    """
    from scipy.ndimage import convolve1d, maximum_filter1d, median_filter

    if sinogram.shape[1] < _LEAST_VIEWS:
        return np.zeros(len(sinogram), bool)
    filled = _without_gaps(sinogram)
    deviations = np.abs(convolve1d(filled, _DEVIATION_FROM_CUBIC, 0, mode="nearest"))
    mean = deviations.mean(1)
    is_source = mean == maximum_filter1d(mean, len(_DEVIATION_FROM_CUBIC))  # It makes its neighbors deviate too.
    is_source[:2] = is_source[-2:] = False

    deviations[~np.isfinite(sinogram)] = deviations.max()
    lasting = np.quantile(deviations, 1 - _FAILING_VIEWS, axis=1)
    index = np.arange(len(sinogram))
    opposite = np.interp(2 * center - index, index, maximum_filter1d(lasting, _SURROUNDINGS))
    usual = median_filter(lasting, _SURROUNDINGS, mode="reflect")
    least = _LEAST_DEVIATION * np.ptp(np.median(filled, 1))
    return is_source & (lasting > np.maximum(_STANDS_OUT * np.maximum(usual, opposite), least))


def mean_slice(sinograms: np.ndarray) -> np.ndarray:
    """Of (..., detectors, angles). It is the sinogram of the mean object, and has no gaps."""
    return _without_gaps(sinograms).reshape(-1, *sinograms.shape[-2:]).mean(0)


def _without_gaps(sinograms: np.ndarray) -> np.ndarray:
    """Sinograms (..., detectors, angles) in which the neighboring detectors stand in for what is not finite."""
    filled = np.array(sinograms, float).swapaxes(-1, -2)
    index = np.arange(filled.shape[-1])
    for place in np.argwhere(~np.isfinite(filled).all(-1)):
        view = filled[tuple(place)]
        known = np.isfinite(view)
        view[:] = np.interp(index, index[known], view[known]) if known.any() else 0.0
    return filled.swapaxes(-1, -2)


def _ends(sinogram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What each end of the detector reads in each view."""
    width = max(1, round(_END_SHARE * len(sinogram)))
    return sinogram[:width].mean(0), sinogram[-width:].mean(0)


def _clear_ends(sinogram: np.ndarray) -> np.ndarray:
    return np.quantile(np.abs(_ends(sinogram)), 0.9, axis=1) < _CLEAR_END * sinogram.max(0).mean()


def _is_in_view(sinogram: np.ndarray) -> bool:
    """An object that just fills the field touches one end. Then it must show by the projections' equal sums."""
    sums = sinogram.sum(0)
    if not (sums > 0).all():
        return False
    is_clear = _clear_ends(sinogram)
    return bool(is_clear.all() or (is_clear.any() and sums.std() < _EQUAL_SUMS * sums.mean()))


def _moments(sinogram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each projection's center of mass, and its variance about that. The background is left out of both."""
    from scipy.ndimage import maximum_filter1d

    weights = sinogram - min(np.median(end) for end in _ends(sinogram))
    weights = weights * maximum_filter1d(weights > _FAINT * weights.max(), _RIM, axis=0)
    weights = weights / weights.sum(0)
    index = np.arange(len(sinogram))
    centers = index @ weights
    return centers, index**2 @ weights - centers**2


def _fit_sinusoid(values: np.ndarray, degrees: np.ndarray) -> tuple[float, float, float]:
    """Its offset, the standard error of that, and the standard deviation of the values about it."""
    radians = np.radians(degrees)
    terms = np.stack([np.ones_like(radians), np.cos(radians), np.sin(radians)], 1)
    inverse = np.linalg.pinv(terms)
    fit = inverse @ values
    miss = float(np.sqrt(np.square(values - terms @ fit).sum() / (len(values) - len(fit))))
    return float(fit[0]), miss * float(np.linalg.norm(inverse[0])), miss


def _axis_of_opposite_views(sinogram: np.ndarray, degrees: np.ndarray) -> Axis | None:
    """They are mirror images about the axis, which is looked for in the middle half of the detector."""
    steps = np.abs((degrees[:, None] - degrees) % 360 - 180)
    if steps.min() > _MOST_STEP_TO_OPPOSITE or not np.ptp(sinogram):
        return None
    first, second = np.nonzero(np.isclose(steps, steps.min(), atol=1e-3))
    count = len(sinogram)

    def mismatch(twice_center: int) -> float:
        overlap = np.arange(max(0, twice_center - count + 1), min(count, twice_center + 1))
        left = sinogram[overlap][:, first]
        right = sinogram[twice_center - overlap][:, second]
        return np.square(left - right).mean() / (left.var() + right.var() + np.finfo(float).tiny)

    twice_center = min(range(count // 2, 3 * count // 2), key=mismatch)
    if mismatch(twice_center) > _MOST_MISMATCH:
        return None
    # Between two views that are not quite opposite, the object's rim moves by this much.
    drift = np.radians(steps.min()) * count / 2
    return Axis(twice_center / 2, 0.25 + drift / 4)
