"""The first state of a batch."""

import torch
from torch import Tensor

from .._tensors import abs2, real_type
from ..operators import Operator
from ..priors import Prior
from ..priors.base import l_value_of
from .assembly import check_fit
from .inputs import Inputs, noise_for
from .layer import Layer
from .linear import Columns, LinearStage
from .state import Problem, State

_ASSUMED_SNR = 100.0


def prepared(linear: LinearStage, operator: Operator, dtype: torch.dtype, inspect: bool) -> tuple[Columns, object]:
    """The linear stage's work on the operator, done once for each operator and type."""
    if linear.ties is not None:  # This depends on more than the operator, and is cheap.
        return linear.prepare(operator, dtype, inspect)
    return operator.remembered((linear.name, dtype), lambda: linear.prepare(operator, dtype, inspect))


def start(layer: Layer, inputs: Inputs, noise: Tensor | None, inspect: bool) -> tuple[State, Problem]:
    y, operator, prior = inputs.y, inputs.operator, layer.prior
    (m, n), lead = operator.shape, y.shape[:-1]
    shape, dtype = (*lead, n), real_type(y.dtype)
    check_fit(layer, operator)
    prior.check_broadcast(shape)
    density, parameters = prior.parameters_at(dtype)
    mean, variance = prior.entry_moments(density, parameters)

    (step, blind), factors = prepared(layer.linear, operator, y.dtype, inspect)
    power = abs2(y.detach()).mean(-1, keepdim=True)
    # All-zero measurements have no scale of their own, so they take the one that the prior expects.
    expected = variance.detach().mean() * (n / m) / step.detach().mean(-1, keepdim=True).clamp(min=1e-30)
    limits = torch.finfo(dtype)
    floor = (torch.where(power > 0, power, expected) * limits.eps**2).clamp(limits.tiny, limits.max)
    problem = Problem(y, operator, step.expand(*lead, -1), blind.expand(*lead, -1), floor, factors)

    if noise is not None:
        noise = noise_for(noise / 2 if inputs.split else noise, y)
        noise = noise if inputs.rotation is None else abs2(inputs.rotation.mH) @ noise
    elif layer.linear.tunes_noise:
        noise = power / _ASSUMED_SNR
    extrinsic, messages = layer.structure.first_messages(floor.new_zeros(()).expand(shape), l_value_of(density))
    x = y.new_zeros(()).expand(shape)
    own = own_parameters(prior, layer.structure.problem_axes, lead, dtype)
    state = State(x, variance.expand(shape), density.expand(shape), extrinsic, messages, noise, own)
    return layer.linear.start(state, problem, mean.to(y.dtype).expand(shape))


def own_parameters(prior: Prior, axes: int, lead: torch.Size, dtype: torch.dtype) -> dict[str, Tensor]:
    """The prior's parameters that differ between problems. They travel in the state, to leave the batch with them."""
    values = {name: prior.raw_value(name) for name in prior.per_problem_names(axes)}
    return {name: v.fixed(dtype).expand(*lead, *v.start.shape[-1 - v.components :]) for name, v in values.items()}
