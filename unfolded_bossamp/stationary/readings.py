"""A likelihood's readings as Gaussian sites, by expectation propagation.

The white noise is learned with the spectrum. So the likelihood is shown predictions of `A x + w`, and no further noise.
"""

import math

import torch
from torch import Tensor

from ..likelihoods import Likelihood
from ..likelihoods.base import Reading
from ..messages import Prediction, Problem, State
from ..utilities.tensors import by_parts
from .posterior import Sites

_EXACT = 1e-9  # A reading that leaves less of a vague prediction's variance is taken as it is.
_NO_NOISE = 1e-3 * _EXACT
_DAMPING = 0.3  # The share of the old site that is kept. Neighbors that all move at once overshoot.


def typical_values(likelihood: Likelihood, y: Tensor, is_known: Tensor) -> Tensor:
    """The likelihood's, without the growth by which it makes up for the missing ones."""
    known_share = is_known.to(y.real.dtype).mean(-1, keepdim=True)
    return by_parts(likelihood.typical, y) * known_share.sqrt() * is_known


def are_exact(likelihood: Likelihood, y: Tensor, typical: Tensor) -> Tensor:
    """Which of the finite readings `y` tell their value, as those between the limits of `Clipped` do."""
    if y.is_complex():
        return are_exact(likelihood, y.real, typical) & are_exact(likelihood, y.imag, typical)
    peak = typical.detach().abs().amax(-1, keepdim=True)
    vague = torch.where(peak > 0, peak.square(), 1.0)
    _, variance = likelihood.posterior(y.detach(), torch.zeros_like(y), vague, _NO_NOISE * vague)
    return variance < _EXACT * vague


def as_reading(y: Tensor, is_known: Tensor, unit: Tensor, is_stacked: bool) -> Reading:
    """If `is_stacked`, `y` holds the real parts of complex measurements and then the imaginary ones."""
    if y.is_complex():
        parts = torch.stack([y.real, y.imag], -2)
    elif is_stacked:
        parts = y.unflatten(-1, (2, -1))
    else:
        parts = y.unsqueeze(-2)
    is_known = is_known.unflatten(-1, (-1, parts.shape[-1]))
    return Reading(torch.where(is_known, parts, math.nan), unit.unsqueeze(-1))


def first_sites(
    likelihood: Likelihood, state: State, problem: Problem, reading: Reading, sites: Sites
) -> tuple[State, Sites]:
    """From the prediction that every measurement has mean zero and unit variance."""
    power = torch.ones_like(sites.noise)
    started, _ = likelihood.start(state._replace(noise_variance=problem.floor), problem, reading, power)
    y, noise = started.measurements(problem)
    return state._replace(likelihood=started.likelihood), _with_inexact(sites, y, noise.maximum(problem.floor))


def next_sites(
    likelihood: Likelihood, state: State, problem: Problem, prediction: Prediction, sites: Sites
) -> tuple[State, Sites]:
    answered = likelihood.answer(state._replace(noise_variance=problem.floor), problem, lambda *_: prediction)
    new_y, new_noise = answered.measurements(problem)

    old_weight = _DAMPING / sites.noise.maximum(problem.floor)
    new_weight = (1 - _DAMPING) / new_noise.maximum(problem.floor)
    noise = 1 / (old_weight + new_weight)
    y = (old_weight * sites.y + new_weight * new_y) * noise
    return state._replace(likelihood=answered.likelihood), _with_inexact(sites, y, noise)


def _with_inexact(sites: Sites, y: Tensor, noise: Tensor) -> Sites:
    is_inexact = sites.is_known & ~sites.is_exact
    return sites._replace(y=torch.where(is_inexact, y, sites.y), noise=torch.where(is_inexact, noise, 0.0))
