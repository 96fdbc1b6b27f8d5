"""The first state of a solve: each part adds its share to a blank one."""

import torch
from torch import Tensor

from ..likelihoods import Gaussian
from ..likelihoods.base import Reading
from ..messages import Problem, State
from ..stages import AMP
from ..stages.base import drowning_noise
from ..utilities.tensors import abs2
from .frame import UnitSize
from .layer import Layer
from .prepared import Prepared
from .running import Frame, blank

_ASSUMED_SNR = 100.0  # Where a tuned noise starts.

# Over the noise of a likelihood's first pseudo-measurements.
_READ_NOISE = 0.01
_MISSING_NOISE = 1e6


def start(layer: Layer, y: Tensor, frame: Frame, prepared: Prepared, depth: int) -> tuple[State, Problem]:
    """`y` is as it was given, and `frame` has taken it, or its likelihood's typical values, to the solver's units."""
    state, problem = blank(frame.measured, prepared)
    grid = () if prepared.recipe.basis else prepared.source.grid
    problem = problem._replace(grid=grid, depth=depth, structure=layer.structure)
    power = abs2(problem.y.detach()).mean(-1, keepdim=True)

    state, mean = layer.denoiser.start(state, problem)
    problem = problem._replace(floor=torch.where(power > 0, problem.floor, _floor_of_prior(state, problem)))
    if prepared.recipe.unit_columns and layer.denoiser.problem_axes == 2 and isinstance(layer.linear, AMP):
        problem = _ignoring_zero_blocks(problem, power)

    tunes_noise = layer.linear.tunes_noise or layer.likelihood.tunes_noise
    if tunes_noise and state.noise_variance is None:
        state = state._replace(noise_variance=power / _ASSUMED_SNR)
    if not isinstance(layer.likelihood, Gaussian):
        predicted = problem.power_of(state.variance + abs2(mean))
        typical = problem.y
        state, problem = layer.likelihood.start(state, problem, _reading(y, frame, problem), predicted)
        if not layer.linear.starts_from_prior:
            state, problem = _taken_as_measured(state, problem, typical)
    return layer.linear.start(state, problem, mean)


def _floor_of_prior(state: State, problem: Problem) -> Tensor:
    """All-zero measurements have no scale of their own, so they take the one that the prior expects."""
    m, n = problem.operator.shape
    limits = torch.finfo(problem.floor.dtype)
    variance = (state.variance[..., :1] * problem.energy.mean(-1, keepdim=True)).detach()
    return (variance * (n / m * limits.eps**2)).clamp(limits.tiny, limits.max)


def _ignoring_zero_blocks(problem: Problem, power: Tensor) -> Problem:
    """AMP would take an all-zero block as noiseless, and so as proof that the other blocks' support is empty."""
    is_zero_block = (power == 0) & (power > 0).any(-2, keepdim=True)
    return problem._replace(blind=problem.blind.maximum(is_zero_block.to(power.dtype) * drowning_noise(power.dtype)))


def _reading(y: Tensor, frame: Frame, problem: Problem) -> Reading:
    parts = [y.real]
    if problem.y.is_complex() or problem.y.shape[-1] != y.shape[-1]:
        parts.append(y.imag if y.is_complex() else torch.zeros_like(y))
    readings = torch.where(y.isnan().unsqueeze(-2), torch.nan, torch.stack(parts, -2)).to(problem.floor.dtype)
    last_change, _ = frame.steps[-1]
    unit = last_change.unit if isinstance(last_change, UnitSize) else torch.ones_like(problem.floor)
    return Reading(readings.expand(*problem.y.shape[:-1], -1, -1), unit.unsqueeze(-1))


def _taken_as_measured(state: State, problem: Problem, typical: Tensor) -> tuple[State, Problem]:
    """With the readings' typical values as the first measurements, nearly exact unless they are missing."""
    first = state.likelihood
    is_missing = first.reading.y.isnan()
    is_missing = is_missing.any(-2) if typical.is_complex() else is_missing.flatten(-2)
    noise = first.noise * torch.where(is_missing, _MISSING_NOISE, _READ_NOISE)
    return state._replace(likelihood=first._replace(y=typical, noise=noise)), problem._replace(y=typical)
