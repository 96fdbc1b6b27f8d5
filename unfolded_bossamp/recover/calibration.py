"""How large an answer's error really is. Its own variance cannot say, since a wrong posterior can be sure of itself.

There are two witnesses, and both only call the method again. Held-out rows show a wrong model, a wrong matrix or pure
noise. The equivariant bootstrap of Tachella and Pereyra shows an error that no row sees, as in a gap: the answer is
moved in a way that its kind of signal allows and the operator does not, measured with new noise, and recovered.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..operators.coils import support_of
from ..solver import Result
from ..stages.least_squares import conjugate_gradients
from ..utilities.checks import seeded
from ..utilities.tensors import abs2, normal_like, with_precision
from .diagnosis import sees_evenly
from .methods import Method
from .noise import noise_bound
from .problem import InverseProblem, column_energy, measured_power, noise_of
from .validation import Evidence

_CHANCE = 2.5  # Standard deviations of the held-out error. Only an excess beyond them counts against an answer.
_LEAST_ERROR_SHARE = 0.1  # Of the held-out error, however much of it the noise would explain.
_MOST_TAIL = 0.6  # Of the variance. Truly sparse signals then stay within a factor of two as well.
_ROUGHER = 1.5  # A true signal is rougher than its answer, and its error so much larger than the bootstrap's.
_LINEAR_STEPS = 4  # Exact for a mask, and for a blur too few to amplify the noise.


class Errors(NamedTuple):
    """Sums of squares (..., 1) for each vector, each entry counted by `entry_weights`."""

    measured: Tensor  # On the entries whose columns are not zero,
    unmeasured: Tensor  # and on the others.
    of_linear: Tensor  # Of the plain linear estimate, on all.


def calibrated(
    method: Method, result: Result, held_out: Evidence | None = None, errors: Errors | None = None
) -> Tensor:
    """The answer's variance, with its pattern, at the size that the witnesses say. `held_out` is for each problem."""
    problem = method.problem
    factor = _tail(method, result)
    if held_out is not None:
        factor = _by_held_out_rows(method, result, held_out, factor)
    variance = result.variance
    if isinstance(factor, Tensor):
        variance = variance * problem.for_each_entry(factor).to(variance.dtype)
    return variance if errors is None else _by_bootstrap(method, variance, errors)


def exceeds(held_out: Evidence, expected: Tensor) -> Tensor:
    """Whether the held-out error is above that, beyond chance."""
    return held_out.error > expected * (1 + held_out.scatter) ** _CHANCE


def _tail(method: Method, result: Result) -> Tensor | float:
    """The factor that counts some of the tuned noise as error."""
    if not method.has_tail:
        return 1.0
    share = noise_of(result).sum(method.problem.own_axes) / _claimed(method, result)
    return 1 + share.nan_to_num(0.0).clamp(max=_MOST_TAIL)


def _by_held_out_rows(method: Method, result: Result, held_out: Evidence, least: Tensor | float) -> Tensor | float:
    """How much larger the error on those rows is than the variance says. A calibrated one is raised only clearly."""
    is_too_sure = exceeds(held_out, least * held_out.expected + held_out.noise)
    if method.is_calibrated and not is_too_sure.any():
        return least
    beyond_noise = (held_out.error - held_out.noise).clamp(min=_LEAST_ERROR_SHARE * held_out.error)
    if not method.is_calibrated:
        return (beyond_noise / _claimed(method, result)).nan_to_num(1.0, 1.0)
    return torch.where(is_too_sure, beyond_noise / held_out.expected, least).nan_to_num(1.0, 1.0)


def _claimed(method: Method, result: Result) -> Tensor:
    return measured_power(method.problem.operator, result.variance).sum(method.problem.own_axes)


def _by_bootstrap(method: Method, variance: Tensor, errors: Errors) -> Tensor:
    """The measured and the unmeasured entries share the variance as they share the bootstrap's error.

    A calibrated variance is never lowered in all.
    """
    weights = entry_weights(method.problem, errors.measured.dtype)
    is_measured = column_energy(method.problem.operator, weights.dtype).to(weights.device) > 0
    claimed = variance * weights
    found = errors.measured + errors.unmeasured
    total = _ROUGHER * found
    if method.is_calibrated:
        total = total.maximum(claimed.sum(-1, keepdim=True))
    on_measured = errors.measured / (claimed * is_measured).sum(-1, keepdim=True)
    on_unmeasured = errors.unmeasured / (claimed * ~is_measured).sum(-1, keepdim=True)
    factor = torch.where(is_measured, on_measured, on_unmeasured) * (total / found)
    return variance * factor.nan_to_num(1.0, 1.0).to(variance.dtype)


def bootstrap(method: Method, result: Result, given: InverseProblem, has_own_evidence: bool) -> Errors | None:
    """None where held-out rows see every error."""
    if not _has_blind_spots(method, has_own_evidence):
        return None
    noise = _noise(method.problem, result, given)
    draws = [_one_draw(method, result, noise, seeded(draw)) for draw in range(method.draws)]
    # One draw in a few fails by chance, on a signal that is harder than the answer.
    return Errors(*(torch.stack(errors).sort(0).values[len(draws) // 2] for errors in zip(*draws, strict=True)))


def entry_weights(problem: InverseProblem, dtype: torch.dtype) -> Tensor:
    """What an entry's squared error counts: its column's energy, so that no unit matters, or else the mean one."""
    energy = column_energy(problem.operator, dtype).to(problem.y.device)
    is_measured = energy > 0
    if is_measured.all():
        return energy / problem.operator.shape[0]
    mean = energy.sum(-1, keepdim=True) / is_measured.sum(-1, keepdim=True).clamp(min=1)
    return torch.where(is_measured, energy, mean) / problem.operator.shape[0]


def _has_blind_spots(method: Method, has_own_evidence: bool) -> bool:
    problem = method.problem
    m, n = problem.operator.shape
    if not problem.y.numel() or (has_own_evidence and not problem.grid):
        return False  # AMP's matrices have none, and the columns of a regression cannot be exchanged.
    if m >= n and (problem.likelihood is not None or not method.is_calibrated):
        return True  # An entry that loses its only row is far worse off than one that has it.
    return not sees_evenly(problem, method.is_spiky)


def _noise(problem: InverseProblem, result: Result, given: InverseProblem) -> Tensor:
    """What the method took it for or, if the measurements show more than it was told, that."""
    noise = noise_of(result)
    if given.noise is None or problem.likelihood is not None:
        return noise
    bound = noise_bound(problem, real=not result.x.is_complex())
    return noise.maximum(bound.variance * bound.is_tight)


def _one_draw(method: Method, result: Result, noise: Tensor, generator: torch.Generator) -> Errors:
    problem = method.problem
    operator = problem.operator
    truth = with_precision(method.moved(result, generator), problem.y.dtype).nan_to_num(0.0, 0.0, 0.0)
    if (support := support_of(operator)) is not None:
        truth = truth * support
    y = _measured(truth, problem, noise, generator)
    estimate = method.again(problem._replace(y=y)).x

    readings = y if problem.likelihood is None else y.nan_to_num(0.0)
    project = torch.real if not truth.is_complex() else torch.clone
    linear = conjugate_gradients(
        lambda x: project(operator.adjoint(operator(x))), project(operator.adjoint(readings)), _LINEAR_STEPS
    )

    weights = entry_weights(problem, noise.dtype)
    is_measured = column_energy(operator, noise.dtype).to(y.device) > 0
    errors = abs2(estimate - truth) * weights
    return Errors(
        (errors * is_measured).sum(-1, keepdim=True),
        (errors * ~is_measured).sum(-1, keepdim=True),
        (abs2(linear - truth) * weights).sum(-1, keepdim=True),
    )


def _measured(x: Tensor, problem: InverseProblem, noise: Tensor, generator: torch.Generator) -> Tensor:
    """Every problem of a batch gets the same draw of the noise, so that its check does not depend on the others."""
    clean = problem.operator(x)
    one_problem = clean.new_empty(clean.shape[-problem.axes :])
    y = clean + noise.sqrt() * normal_like(one_problem, generator)
    if problem.likelihood is None:
        return y
    try:
        readings = problem.likelihood.simulate(y, generator)
    except NotImplementedError:  # A user's own need not simulate.
        readings = y
    # The gaps are those of the real measurements.
    return torch.where(problem.y.isnan(), problem.y, torch.where(readings.isnan(), y, readings))
