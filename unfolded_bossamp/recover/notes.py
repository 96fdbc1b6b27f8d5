"""What the checks say in words: the noise, the cause of a doubt, and what the measurements themselves give away."""

import math
from collections.abc import Sequence
from enum import IntEnum

import torch
from torch import Tensor

from ..operators import Operator
from ..solver import Result
from ..utilities.tensors import abs2, median_of_positive, with_precision
from .methods import Method
from .problem import InverseProblem, measured_power, noise_of
from .validation import row_classes


class Doubt(IntEnum):
    NONE = 0
    DIVERGED = 1
    NO_SIGNAL = 2
    NOISY = 3
    ALIKE = 4
    UNSEEN = 5
    BEHIND_LINEAR = 6
    FEW = 7
    OPERATOR = 8
    VALUES = 9  # Only they are in doubt, and not the support.


OFFSET = "y has an offset that the columns may not explain. Pass intercept=True."

_CAUSES = {
    Doubt.DIVERGED: "the iteration diverged, and no other stage did better",
    Doubt.NO_SIGNAL: (
        "they predict unseen measurements no better than zero does. Either y is noise, or it was measured with "
        "another matrix, or the measurements are far too few"
    ),
    Doubt.NOISY: "the noise is too strong for these measurements. Measure more, or with less noise",
    Doubt.ALIKE: "they fit, but so do quite different ones. The columns are too much alike to tell which are active",
    Doubt.UNSEEN: (
        "they fit, but the measurements miss part of the signal, such as a gap or some frequencies, and this prior "
        "cannot fill it in. Measure that part, or try another prior"
    ),
    Doubt.BEHIND_LINEAR: "the plain linear estimate does as well, so this prior does not suit the signal",
    Doubt.OPERATOR: "see the note above on the operator",
    Doubt.FEW: "the measurements are too few or too noisy for this prior. Measure more, or say more of the signal: {}",
}

_WHAT_TO_SAY = {"groups": "groups", "joint": "joint", "basis": "a basis"}

_VECTORS = 8  # So many are looked at for symptoms.
_LEAST_ROWS = 24
_MOST_READINGS = 2**15  # Of each, to look for an instrument's marks.
_WILD = 8  # A residual, over the median one.
_MATERIAL = 0.5  # A wild residual, over the size of y. A nearly exact fit has residuals of all sizes below that.


def doubts(doubt: Tensor, symptoms: tuple[str, ...], method: Method) -> tuple[str, ...]:
    """A note on the answers that failed, and one on those whose support holds."""
    causes = [Doubt(cause) for cause in doubt.flatten().tolist()]
    failures = [cause for cause in causes if cause not in (Doubt.NONE, Doubt.VALUES)]
    found = []
    if failures:
        found.append(f"Do not trust {len(failures)} of {len(causes)} answers: {_cause(failures, symptoms, method)}.")
    if count := causes.count(Doubt.VALUES):
        found.append(
            f"For {count} of {len(causes)} answers, rely on support_probability but not on x: the measurements show "
            "which entries are nonzero, but are too few or too noisy for their values."
        )
    return tuple(found)


def _cause(failures: Sequence[Doubt], symptoms: tuple[str, ...], method: Method) -> str:
    """A symptom of the measurements is a likelier cause than any that the answer shows."""
    commonest = max(Doubt, key=failures.count)
    if symptoms and commonest != Doubt.OPERATOR:
        return "see the note above on y"
    options = [words for name, words in _WHAT_TO_SAY.items() if name in method.uses]
    return _CAUSES[commonest].format(", ".join([*options, "the noise_variance", "or another prior"]))


def estimates(result: Result, given: InverseProblem) -> tuple[str, ...]:
    noise, y = noise_of(result), given.y
    if given.noise is not None or given.likelihood is not None or result.noise_variance is None or not y.numel():
        return ()
    ratio = float((abs2(y).mean(given.own_axes) / noise.mean(given.own_axes)).nanmedian())
    snr_db = 10 * math.log10(max(ratio - 1, 1e-3))
    # A noise near the rounding of y only means that none was told from the signal.
    rounding_db = -20 * math.log10(30 * torch.finfo(noise.dtype).eps)
    return (f"Estimated a median SNR of {snr_db:.0f} dB.",) if snr_db < rounding_db else ()


def symptoms(method: Method, result: Result) -> tuple[str, ...]:
    """An offset, a symmetry, or an instrument that is not linear. Each note says what to pass."""
    problem = method.problem
    operator = problem.operator
    m, n = operator.shape
    if not method.is_calibrated or m < _LEAST_ROWS or problem.likelihood or not problem.y.any():
        return ()
    y = problem.y.reshape(-1, m)[:_VECTORS]
    x = with_precision(result.x, y.dtype)
    fitted = operator(x if operator.batch_shape else x.reshape(-1, n)[:_VECTORS])
    residual = y - fitted.reshape(-1, m)[:_VECTORS]

    found = []
    if x.is_complex():
        found.append(_symmetry(operator, y))
    # Nothing is wrong with whole numbers that fit exactly. Rows that were mixed take no likelihood, and show no offset.
    if problem.origin.whitening is None and abs2(residual).sum() > 1e-9 * abs2(y).sum():
        if "intercept" in method.uses:
            found.append(_offset(operator, y))
        found.append(_instrument(operator, _real_parts(y), _real_parts(residual)))
    return tuple(filter(None, found))


def _offset(operator: Operator, y: Tensor) -> str | None:
    m, n = operator.shape
    stands_out = abs2(y.mean(-1)) * m > 36 * y.var(-1)
    if not stands_out.float().mean() > 0.5:
        return None
    # Columns with an offset of their own explain one, unless they are few.
    means = operator.adjoint(torch.ones_like(y[0])) / m
    by_chance = measured_power(operator, torch.ones_like(means.real)).mean() / m
    is_explained = abs2(means).sum(-1).mean() > 4 * by_chance
    return None if is_explained and m < 2 * n else OFFSET


def _symmetry(operator: Operator, y: Tensor) -> str | None:
    if not (operator.is_complex and y.is_complex()):
        return None
    labels, image = row_classes(operator, y)
    labels, order = labels.sort()
    phases = image[order].imag
    is_pair = (labels.diff() == 0) & (phases[1:] * phases[:-1] < 0)
    first = y[:, order[:-1][is_pair]]
    second = y[:, order[1:][is_pair]]
    if is_pair.sum() < 3 or abs2(first - second.conj()).sum() > 0.1 * abs2(first).sum():
        return None
    return "y is conjugate-symmetric, as the spectrum of a real signal is. Pass real=True."


def _instrument(operator: Operator, y: Tensor, residual: Tensor) -> str | None:
    is_measured = y.any(-1)
    stride = 1 + y.shape[-1] // _MOST_READINGS
    y = y[is_measured, ::stride]
    residual = residual[is_measured, ::stride]
    steps = y.sort().values.diff()
    if not steps.all() and (note := _repeated_readings(operator, y, steps)):
        return note

    sizes = residual.abs()
    is_material = sizes > _MATERIAL * y.square().mean(-1, keepdim=True).sqrt()
    if is_material.any() and (is_material & (sizes > _WILD * median_of_positive(sizes))).float().mean() > 0.004:
        return "Some residuals of y are wild. Pass likelihood=ub.Outliers()."
    return None


def _repeated_readings(operator: Operator, y: Tensor, steps: Tensor) -> str | None:
    """`steps` lie between the sorted readings."""
    # Sums of a few nonzeros repeat by themselves, and empty pools read zero. A converter's steps are even, and its own.
    weight = _weight_of_pools(operator, y)
    steps_up = steps[steps > 0]
    is_explained = weight is not None
    if weight is not None and len(steps_up):
        is_explained = _are_whole(steps_up / weight) or not _are_whole(steps_up / steps_up.min())

    levels = int((steps != 0).sum(-1).max()) + 1
    if levels <= y.shape[-1] / 5:
        note = f"y takes only {levels} distinct values. Pass likelihood=ub.Quantized(thresholds)."
        return None if is_explained else note
    low, high = _limit(y, -1), _limit(y, 1)
    if low == "0" and weight is not None:
        low = "None"
    return None if low == high == "None" else f"y piles up at its extremes. Pass likelihood=ub.Clipped({low}, {high})."


def _weight_of_pools(operator: Operator, like: Tensor) -> Tensor | None:
    """Its one nonzero value, if the middle column shows a matrix of zeros and equal positive entries."""
    n = operator.shape[1]
    column = operator((torch.arange(n, device=like.device) == n // 2).to(like.dtype))
    if column.is_complex():
        return None
    weight = column.max()
    members = column[column != 0]
    is_pooled = len(members) > 1 and (members == weight).all()  # With one member, it is a mask.
    return weight if is_pooled and weight > 0 else None


def _are_whole(values: Tensor) -> bool:
    return bool(((values - values.round()).abs() < 1e-3).all())


def _limit(y: Tensor, side: int) -> str:
    """As an argument of `Clipped`. All vectors have one limit, so readings must pile up at the farthest of all."""
    end = side * (side * y).max()
    repeats = ((y == end).sum(-1) - 1).clamp(min=0).float().mean()
    return f"{float(end) + 0.0:.6g}" if repeats > max(2, 0.01 * y.shape[-1]) else "None"


def _real_parts(values: Tensor) -> Tensor:
    return torch.cat([values.real, values.imag], -1) if values.is_complex() else values
