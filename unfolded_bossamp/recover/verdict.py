"""The one judge: whether to trust each answer, and if not, why."""

from dataclasses import replace

import torch
from torch import Tensor

from ..solver import Result, Status
from ..solver.base import divergence
from ..solver.batches import choose
from ..utilities.tensors import abs2, with_precision
from . import notes
from .calibration import Errors, bootstrap, calibrated, entry_weights, exceeds
from .diagnosis import MANY_BLOCKS
from .methods import Method
from .notes import Doubt
from .problem import InverseProblem
from .validation import LEAST_ROWS, Evidence, evidence_from_misfit, held_out_evidence, split_rows

_MOST_ERROR = 0.09  # Of the signal's energy.
_MOST_UNEXPLAINED = 0.17  # Likewise, for error and estimated noise together: part of that may be signal.
_NEGLIGIBLE_ERROR = 1e-4  # Likewise. Below it, nobody asks whether the linear estimate is better still.
_CHANCE_GAIN = 5.0  # In log-likelihood over an answer of zero, what tuning gains on noise alone.
_LEAST_SUPPORT_KEPT = 0.1
_MOST_WRONG = 0.08  # Expected wrong decisions, over the size of the support.
_SURE = 0.05  # Where x holds, less than this only stands for nonzeros too small to matter. No data could rule them out.
_TOLERATED = 1.5  # The held-out error over the expected one. It differs so much between rows, whatever the blocks.

_HELD_OUT = 0.1
_FEWER_HELD_OUT = 0.04
_ROWS_ENOUGH = 2000  # More would only make the problem harder than the one that was solved.


def checked(method: Method, result: Result, given: InverseProblem) -> tuple[Result, str]:
    """The result with its variance, `trusted` and notes; and a warning, if there is any doubt.

    `given` is the problem before the method has rounded it or estimated its noise.
    """
    problem = method.problem
    if (stand_in := method.stand_in(result)) is not None:
        return _checked_through(*stand_in, method, result, given)
    own_evidence = method.evidence(result)
    evidence = own_evidence or _hold_out(method, result, given)
    errors = bootstrap(method, result, given, own_evidence is not None)
    symptoms = notes.symptoms(method, result)
    held_out = evidence.total(problem.own_axes)
    result = replace(result, variance=calibrated(method, result, held_out, errors))

    doubt = _doubt(method, result, given, held_out, errors, has_offset=notes.OFFSET in symptoms)
    misfits = _misfits(problem, result)
    if misfits:
        doubt = torch.full_like(doubt, Doubt.OPERATOR)
    support_trusted = _trusts_support(result, problem, held_out, doubt) if method.finds_support else None
    if support_trusted is not None:
        doubt = doubt.masked_fill(support_trusted & (doubt != Doubt.NONE), Doubt.VALUES)
    doubts = notes.doubts(doubt, symptoms, method)

    support = result.support_probability
    if doubts and method.is_tuned:  # Such a prior explains pure noise by many tiny nonzeros.
        has_signal = (_gain(held_out) - _CHANCE_GAIN).sigmoid().nan_to_num(0.0).clamp(min=_LEAST_SUPPORT_KEPT)
        kept = torch.where(doubt == Doubt.NO_SIGNAL, has_signal, 1.0)
        support = support * problem.for_each_entry(kept).to(support.dtype)

    findings = symptoms + misfits + doubts
    all_notes = (*method.notes, *notes.estimates(result, given), *findings)
    verdicts = {"trusted": doubt == Doubt.NONE, "support_trusted": support_trusted}
    result = replace(result, support_probability=support, notes=all_notes, **verdicts)  # type: ignore[arg-type]
    return result, " ".join(findings) if doubts else ""


def unchecked(method: Method, result: Result, given: InverseProblem) -> tuple[Result, str]:
    all_notes = (*method.notes, *notes.estimates(result, given), *notes.symptoms(method, result))
    return replace(result, variance=calibrated(method, result), notes=all_notes), divergence(result)


def _checked_through(
    small: Method, part: Result, method: Method, result: Result, given: InverseProblem
) -> tuple[Result, str]:
    """The verdict on a part holds for the whole, and so does the factor on its variance."""
    small.notes = method.notes
    judged, warning = checked(small, part, given)
    factor = judged.variance.sum(-1, keepdim=True) / part.variance.sum(-1, keepdim=True)
    variance = result.variance * factor.nan_to_num(1.0, 1.0)
    return replace(result, variance=variance, trusted=judged.trusted, notes=judged.notes), warning


def _misfits(problem: InverseProblem, result: Result) -> tuple[str, ...]:
    """What the operator can see of its own misfit."""
    y = problem.y
    return tuple(problem.operator.misfits(y, with_precision(result.x, y.dtype))) if y.numel() else ()


def _hold_out(method: Method, result: Result, given: InverseProblem) -> Evidence:
    """The method solves again without some rows, and predicts those."""
    problem = method.problem
    m = problem.operator.shape[0]
    if m < LEAST_ROWS or not problem.y.numel():
        return evidence_from_misfit(problem, result)

    def evidence_without(share: float, seed: int) -> Evidence:
        split = split_rows(problem, share, seed)
        return held_out_evidence(split, method.again(split.kept), result.x)

    def passes(evidence: Evidence) -> Tensor:
        held_out = evidence.total(problem.own_axes)
        rescaled = replace(result, variance=calibrated(method, result, held_out))
        return _doubt(method, rescaled, given, held_out) == Doubt.NONE

    share = max(_FEWER_HELD_OUT, min(_HELD_OUT, _ROWS_ENOUGH / m))
    first = evidence_without(share, seed=0)
    if not method.is_calibrated or share == _FEWER_HELD_OUT:
        return first

    # Near the fewest measurements that will do, a tenth of them decides. So an answer that is sure of itself but
    # fails gets a second check, which holds out fewer.
    flawless = first._replace(error=0 * first.error, drift=0 * first.drift)
    deserves_another = passes(flawless) & ~passes(first)
    if not deserves_another.any():
        return first
    second = evidence_without(_FEWER_HELD_OUT, seed=1)
    return choose(deserves_another & passes(second), second, first)


def _doubt(
    method: Method,
    result: Result,
    given: InverseProblem,
    held_out: Evidence,
    errors: Errors | None = None,
    has_offset: bool = False,
) -> Tensor:
    """For each problem of a result whose variance is calibrated.

    If y `has_offset` that may be none of the signal's, the answer must predict y much better than its mean does.
    """
    problem = method.problem
    own_axes = problem.own_axes
    weights = entry_weights(problem, held_out.error.dtype)
    error = (result.variance * weights).sum(own_axes).nan_to_num(torch.inf).maximum(held_out.drift / 2)
    energy = (abs2(with_precision(result.x, weights.dtype)) * weights).sum(own_axes)

    is_too_large = error > _MOST_ERROR * (energy + error).nan_to_num(posinf=0.0)
    noise_is_known = given.noise is not None or problem.is_tall or not method.is_calibrated
    predicts_badly = (held_out.error > _MOST_UNEXPLAINED * (energy + held_out.error)) & (not noise_is_known)
    if has_offset:
        predicts_badly |= held_out.error > _MOST_UNEXPLAINED * problem.y.var(-1, keepdim=True).sum(own_axes)
    fails = is_too_large | predicts_badly

    is_behind_linear = torch.zeros_like(fails)
    if errors is not None:
        is_behind_linear = _is_behind_linear(held_out, errors, own_axes) & (error > _NEGLIGIBLE_ERROR * energy)
    is_unfilled = method.leaves_unfilled(result)
    has_diverged = (result.status == Status.DIVERGED) | ~(held_out.error + energy).isfinite()
    doubt = torch.zeros_like(result.status)
    if not (fails | is_behind_linear | is_unfilled | has_diverged).any():
        return doubt

    is_unseen = is_too_large & (error > 2 * held_out.error)
    is_in_a_grid = bool(problem.grid) or result.coefficients is not None
    causes = (  # The last that holds is named.
        (Doubt.BEHIND_LINEAR, is_behind_linear),
        (Doubt.UNSEEN, is_unfilled),
        (Doubt.FEW, fails),
        (Doubt.NOISY, is_too_large & (held_out.error < 2 * held_out.noise) & noise_is_known),
        (Doubt.NO_SIGNAL, fails & (_gain(held_out) < _CHANCE_GAIN)),
        (Doubt.UNSEEN if is_in_a_grid else Doubt.ALIKE, is_unseen & (held_out.error < held_out.power / 2)),
        (Doubt.DIVERGED, has_diverged),
        (Doubt.NONE, (problem.y == 0).all(own_axes)),
    )
    for cause, holds in causes:
        doubt = doubt.masked_fill(holds, cause)
    return doubt


def _trusts_support(result: Result, problem: InverseProblem, held_out: Evidence, doubt: Tensor) -> Tensor:
    """Where few decisions are expected to be wrong, and the posterior that expects it has passed its own test.

    With many blocks that can hold although the values are far from known: there may be more of them than rows.
    """
    support = result.support_probability
    wrong = support.minimum(1 - support)
    allowed = _MOST_WRONG * support.sum(problem.own_axes)
    holds_with_x = (doubt == Doubt.NONE) & ((wrong * (wrong > _SURE)).sum(problem.own_axes) <= allowed)
    if problem.axes == 1 or problem.y.shape[-2] < MANY_BLOCKS:
        return holds_with_x
    is_only_uncertain = (doubt == Doubt.FEW) | (doubt == Doubt.NOISY) | (doubt == Doubt.ALIKE)
    knows_its_error = ~exceeds(held_out, _TOLERATED * (held_out.expected + held_out.noise))
    return holds_with_x | (is_only_uncertain & knows_its_error & (wrong.sum(problem.own_axes) <= allowed))


def _gain(held_out: Evidence) -> Tensor:
    """In log-likelihood, over an answer of zero."""
    tiny = torch.finfo(held_out.error.dtype).tiny
    return held_out.rows / 2 * ((held_out.power + tiny) / (held_out.error + tiny)).log()


def _is_behind_linear(held_out: Evidence, errors: Errors, own_axes: tuple[int, ...]) -> Tensor:
    """Zero filling predicts zero for a row that it has not seen, so to predict worse is to fill in worse."""
    errs_more = (errors.measured + errors.unmeasured).sum(own_axes) > errors.of_linear.sum(own_axes)
    return errs_more | exceeds(held_out, held_out.power)
