"""The one judge of `recover`'s answers: whether to trust each, why not, and how large its error really is."""

import dataclasses
from enum import IntEnum

import torch
from torch import Tensor

from .._tensors import abs2, with_precision
from ..solver import Result, Status
from .request import Data, Evidence, Verdict, as_seen

_MOST_ERROR = 0.09  # Of the signal's energy.
_MOST_UNEXPLAINED = 0.17  # Likewise, for error and estimated noise together: part of that may be signal.
_NOTHING_EXPLAINED = 0.85
_MOST_TAIL = 0.6  # Of the variance. Truly sparse signals then stay within a factor of two as well.
_CHANCE_GAIN = 5.0  # In log-likelihood over an answer of zero, what tuning gains on noise alone.


class Doubt(IntEnum):
    NONE = 0
    DIVERGED = 1
    UNEXPLAINED = 2
    NOISY = 3
    AMBIGUOUS = 4
    FEW = 5


CAUSES = {
    Doubt.DIVERGED: "the iteration diverged, and no other stage did better",
    Doubt.UNEXPLAINED: (
        "they predict unseen measurements hardly better than zero does. Either y is noise, or it was measured with "
        "another matrix, or the measurements are far too few"
    ),
    Doubt.NOISY: "the noise is too strong for these measurements. Measure more, or with less noise",
    Doubt.AMBIGUOUS: (
        "they fit, but so do quite different ones. The columns are too much alike to tell which are active"
    ),
    Doubt.FEW: (
        "the measurements are too few or too noisy for how sparse the signal is. Measure more, or say more of it: "
        'groups, joint, a basis, the noise_variance, or prior="learn"'
    ),
}


def judge(
    result: Result, evidence: Evidence, data: Data, own: tuple[int, ...], calibrated: bool = True, offset: bool = False
) -> Verdict:
    """Unless the answer's variance is `calibrated`, it has no say, and may be lowered as well as raised.

    If y has an `offset` that may be none of the signal's, the answer must predict y much better than its mean does.
    """
    error, expected, noise, power, drift, rows = (values.sum(own) for values in evidence[:6])
    (m, n), tiny = data.operator.shape, torch.finfo(error.dtype).tiny
    energy, claimed = (
        as_seen(data.operator, with_precision(v, error.dtype)).sum(own) for v in (abs2(result.x), result.variance)
    )
    # A mean of few squares scatters, so only a clear excess counts against the answer.
    due = (expected + noise) * (1 if evidence.known_excess is None else evidence.known_excess.mean(own))
    excess = error > due * (1 + (2 / rows).sqrt()) ** 2.5
    ratio = (error - noise).clamp(min=0.1 * error) / (expected + tiny)
    inflation = (
        torch.where(
            excess, ratio, ((due - noise) / (expected + tiny)).clamp(1, 3) ** (evidence.known_excess is not None)
        )
        if calibrated
        else ratio
    )
    missed = (claimed * inflation).nan_to_num(torch.inf)
    noise_is_known = data.noise is not None or m >= 2 * n

    too_large = missed > _MOST_ERROR * (energy + missed).nan_to_num(posinf=0.0)
    unexplained = (error > _MOST_UNEXPLAINED * (energy + error)) & (not noise_is_known)
    if offset:
        unexplained |= error > _MOST_UNEXPLAINED * data.y.var(-1, keepdim=True).sum(own)
    drifts = drift > 2 * _MOST_ERROR * energy
    doubt = torch.zeros_like(result.status)
    for holds, cause in (
        (drifts, Doubt.AMBIGUOUS),
        (too_large | unexplained, Doubt.FEW),
        (too_large & (error < 2 * noise) & noise_is_known, Doubt.NOISY),
        (too_large & (missed > 2 * error), Doubt.AMBIGUOUS),
        (
            (too_large | unexplained) & (error > (1 if noise_is_known else _NOTHING_EXPLAINED) * power),
            Doubt.UNEXPLAINED,
        ),
        ((result.status == Status.DIVERGED) | ~(error + energy).isfinite(), Doubt.DIVERGED),
        ((data.y == 0).all(own), Doubt.NONE),
    ):
        doubt = doubt.masked_fill(holds, cause)
    gain = rows / 2 * ((power + tiny) / (error + tiny)).log()
    signal = torch.where(doubt == Doubt.NONE, 1.0, (gain - _CHANCE_GAIN).sigmoid().nan_to_num(0.0))
    return Verdict(doubt, error.nan_to_num(torch.inf), inflation.nan_to_num(1.0, 1.0), signal)


def with_tail(verdict: Verdict, evidence: Evidence, own: tuple[int, ...]) -> Verdict:
    """Real signals trail off in coefficients too small to tell from noise. So some of that counts as error."""
    tail = (evidence.noise.sum(own) / evidence.expected.sum(own)).nan_to_num(0.0).clamp(max=_MOST_TAIL)
    return verdict._replace(inflation=verdict.inflation.maximum(1 + tail))


def judged(result: Result, verdict: Verdict, tuned: bool) -> Result:
    """The result with its verdict. A `tuned` prior explains pure noise by many tiny nonzeros, which this takes back."""

    def each(values: Tensor) -> Tensor:
        return values.reshape(*values.shape, *(1,) * (result.x.ndim - values.ndim)).to(result.variance.dtype)

    support = result.support_probability * each(verdict.signal.clamp(min=0.1)) if tuned else result.support_probability
    variance = result.variance * each(verdict.inflation)
    return dataclasses.replace(
        result, variance=variance, support_probability=support, trusted=verdict.doubt == Doubt.NONE
    )


def doubts(verdict: Verdict, symptoms: list[str]) -> list[str]:
    """One note, or none. A symptom of the measurements is a likelier cause than any that the answer shows."""
    found = verdict.doubt[verdict.doubt != Doubt.NONE]
    if not len(found):
        return []
    cause = "see the note above on y" if symptoms else CAUSES[Doubt(int(found.cpu().mode().values))]
    return [f"Do not trust {len(found)} of {verdict.doubt.numel()} answers: {cause}."]
