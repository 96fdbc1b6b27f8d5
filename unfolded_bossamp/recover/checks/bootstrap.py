"""The second witness: the equivariant bootstrap of Tachella and Pereyra.

The answer is moved in a way that its kind of signal allows and the operator does not. That signal is measured with new
noise and recovered, and since it is known, so is the error.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...operators.support import support_of
from ...stages.least_squares import conjugate_gradients
from ...utilities.checks import seeded
from ...utilities.tensors import abs2, normal_like, with_precision
from ..answer import Answer, noise_of
from ..diagnosis import sees_evenly
from ..noise import noise_bound
from ..problem import InverseProblem, column_energy

_LINEAR_STEPS = 4  # Exact for a mask, and for a blur too few to amplify the noise.


class Errors(NamedTuple):
    """Sums of squares (..., 1) for each vector, each entry counted by `entry_weights`."""

    measured: Tensor  # On the entries whose columns are not zero,
    unmeasured: Tensor  # and on the others.
    of_linear: Tensor  # Of the plain linear estimate, on all.


def bootstrap(answer: Answer, given: InverseProblem) -> Errors | None:
    """None where held-out rows see every error."""
    if not _has_blind_spots(answer):
        return None
    noise = _noise(answer, given)
    draws = [_one_draw(answer, noise, seeded(draw)) for draw in range(answer.move.draws)]
    # One draw in a few fails by chance, on a signal that is harder than the answer.
    return Errors(*(torch.stack(errors).sort(0).values[len(draws) // 2] for errors in zip(*draws, strict=True)))


def entry_weights(problem: InverseProblem, dtype: torch.dtype) -> Tensor:
    """What an entry's squared error counts: its column's energy, so that no unit matters, or else the mean one."""
    energy = column_energy(problem.operator, dtype).to(problem.y.device)
    is_measured = energy > 0
    mean = energy.sum(-1, keepdim=True) / is_measured.sum(-1, keepdim=True).clamp(min=1)
    return torch.where(is_measured, energy, mean) / problem.operator.shape[0]


def _has_blind_spots(answer: Answer) -> bool:
    problem = answer.problem
    m, n = problem.operator.shape
    if not problem.y.numel() or (answer.evidence is not None and not problem.grid):
        return False  # AMP's matrices have none, and the columns of a regression cannot be exchanged.
    if m >= n and (problem.likelihood is not None or not answer.is_calibrated):
        return True  # An entry that loses its only row is far worse off than one that has it.
    return not sees_evenly(problem)


def _noise(answer: Answer, given: InverseProblem) -> Tensor:
    """What the method took it for or, if the measurements show more than it was told, that."""
    problem, result = answer.problem, answer.result
    noise = noise_of(result)
    if noise is None:
        noise = torch.zeros_like(result.variance[..., :1])
    if given.noise is None or problem.likelihood is not None:
        return noise
    bound = noise_bound(problem, real=not result.x.is_complex())
    return noise.maximum(bound.variance * bound.is_tight)


def _one_draw(answer: Answer, noise: Tensor, generator: torch.Generator) -> Errors:
    problem = answer.problem
    operator = problem.operator
    truth = with_precision(answer.move.apply(answer.result, generator), problem.y.dtype).nan_to_num(0.0, 0.0, 0.0)
    if (support := support_of(operator)) is not None:
        truth = truth * support
    y = _measured(truth, problem, noise, generator)
    estimate = answer.again(problem._replace(y=y)).x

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
