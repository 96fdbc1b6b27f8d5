"""The first state of a solve: each part adds its share to a blank one."""

import torch
from torch import Tensor

from .._tensors import abs2
from ..likelihoods import Gaussian
from ..likelihoods.base import Reading
from ..messages import Problem, State
from ..operators.base import grid_of
from ..stages import AMP
from ..stages.base import columns_of
from .frame import UnitSize
from .layer import Layer
from .prepared import Prepared
from .running import Frame, blank

_ASSUMED_SNR = 100.0


def start(layer: Layer, y: Tensor, frame: Frame, prepared: Prepared, depth: int) -> tuple[State, Problem]:
    """`y` is as it was given, and `frame` has taken it, or its likelihood's typical values, to the solver's units."""
    state, problem = blank(frame.measured, prepared)
    source, (m, n), limits = prepared.source, problem.operator.shape, torch.finfo(problem.floor.dtype)
    grid = () if prepared.recipe.basis else grid_of(source)
    problem, power = (
        problem._replace(grid=grid, depth=depth),
        abs2(problem.y.detach()).mean(-1, keepdim=True),
    )
    state, mean = layer.denoiser.start(state, problem)

    # All-zero measurements have no scale of their own, so they take the one that the prior expects.
    expected = (state.variance[..., :1] * problem.energy.mean(-1, keepdim=True)).detach() * (n / m * limits.eps**2)
    problem = problem._replace(floor=torch.where(power > 0, problem.floor, expected.clamp(limits.tiny, limits.max)))
    if prepared.recipe.unit_columns and layer.denoiser.problem_axes == 2 and isinstance(layer.linear, AMP):
        # A dead block has no unit for the prior. AMP would take it as noiseless, and so as proof of an empty support.
        dead = (power == 0) & (power > 0).any(-2, keepdim=True)
        problem = problem._replace(blind=problem.blind.maximum(columns_of((~dead).to(power.dtype)).blind))
    if state.noise_variance is None and (layer.linear.tunes_noise or layer.likelihood.tunes_noise):
        state = state._replace(noise_variance=power / _ASSUMED_SNR)
    if type(layer.likelihood) is not Gaussian:
        predicted = problem.power_of(state.variance + abs2(mean))
        state, problem = layer.likelihood.start(state, problem, _reading(y, frame, problem), predicted)
    return layer.linear.start(state, problem, mean)


def _reading(y: Tensor, frame: Frame, problem: Problem) -> Reading:
    both = problem.y.is_complex() or problem.y.shape[-1] != y.shape[-1]
    imaginary = y.imag if y.is_complex() else torch.zeros_like(y)
    parts = torch.stack([y.real, imaginary] if both else [y.real], -2)
    parts = torch.where(y.isnan().unsqueeze(-2), torch.nan, parts).to(problem.floor.dtype)
    last = frame.steps[-1][0]
    unit = last.unit if isinstance(last, UnitSize) else torch.ones_like(problem.floor)
    return Reading(parts.expand(*problem.y.shape[:-1], -1, -1), unit.unsqueeze(-1))
