"""The cavity that VAMP and EP keep: a Gaussian for `x`, which is the posterior with the measurements divided out."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..messages import Problem, State
from .base import present, scaled

_ALARMING_SURPRISE = 6.0  # A residual this many times as large as expected shows that the noise is too low.
_NARROW_CAVITY = 2e-3  # Over the power of y.
_NEGLIGIBLE = 1e-10  # Likewise.
_NARROWING = 0.02  # The fall of the cavity's log variance in one iteration that keeps a problem going.


class Cavity(NamedTuple):
    mean: Tensor
    variance: Tensor  # One for each vector in VAMP, and for each entry in EP.
    raised_noise: Tensor  # (..., 1): 0, until the residual has shown the noise to be far above what was told.


class NoiseUpdate(NamedTuple):
    tuned: Tensor | None  # The next noise variance, if it is tuned.
    raised: Tensor  # The cavity's next `raised_noise`.


def next_raised_noise(problem: Problem, old: Tensor, noise: Tensor, surprise: Tensor, relevance: Tensor) -> Tensor:
    """The next `raised_noise`, after a step at this `noise` whose residual was `surprise` times as large as expected.

    A noise that is far too low makes the cavity ever surer and ever more wrong. Once that shows, the noise is tuned.
    `relevance` is the noise's share of the expected residual. While that is wide, a surprise is the prior's.
    """
    alarmed = (old > 0) | ((surprise > _ALARMING_SURPRISE) & (noise < _NARROW_CAVITY * problem.power * relevance))
    return torch.where(alarmed, noise * surprise.clamp(0.5, 1e3), 0.0).detach().to(old.dtype)


def odds_of(divergence: Tensor, scale: Tensor | None) -> Tensor:
    """tau / beta for a divergence G / beta in [0, 1). A learned `scale` acts on this, so that stays below 1."""
    return scaled(divergence / (1 - divergence), scale)


def divide_out(mean: Tensor, u: Tensor, odds: Tensor) -> Tensor:
    """The mean of the cavity of variance `odds` * beta that, together with `u`, gives the posterior's `mean`."""
    return torch.addcmul(mean, odds, mean - u)


def with_cavity(
    state: State, problem: Problem, x: Tensor, cavity: Cavity, new_noise: Tensor | None, unit: Tensor | float = 1.0
) -> State:
    """The next state. `unit` turns the cavity's variance into that of a unit column."""
    noise = present(state.noise_variance)
    new_noise = noise if new_noise is None else new_noise
    old = state.stage.variance.flatten(x.ndim - 1) * unit + noise
    new = cavity.variance.flatten(x.ndim - 1) * unit + new_noise
    unsettled = narrowing(old, new, problem.power) > _NARROWING
    return state._replace(x=x, stage=cavity, noise_variance=new_noise, unsettled=unsettled)


def narrowing(old: Tensor, new: Tensor, power: Tensor) -> Tensor:
    """The mean fall (..., 1) of the logarithm of the cavity's variance plus the noise.

    A damped cavity takes a while to narrow, and until it matters beside the noise, x rests on a plateau that the
    paper's stopping rule would take for the end.
    """
    negligible = _NEGLIGIBLE * power
    return ((old + negligible) / (new + negligible)).detach().log().mean(-1, keepdim=True)
