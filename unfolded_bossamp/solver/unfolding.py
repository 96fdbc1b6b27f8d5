"""Giving each iteration a layer of its own."""

import copy

from torch import nn

from ..utilities.values import Value
from .freezing import frozen_by_user, keep_frozen
from .layer import Layer


def unfolded_layers(layers: list[Layer], depth: int, learn: tuple[str, ...]) -> nn.ModuleList:
    """Copies of the layers, the last one repeated, in which what `learn` names is trainable.

    What the user has frozen stays so. But the layers that are added learn their own values, even if the last was
    frozen, so that a network can be trained layer by layer.
    """
    shared_parts = layers[0].denoiser.shared_parts()
    shared = {id(part): part for part in shared_parts}
    unfolded = nn.ModuleList(copy.deepcopy(layer, dict(shared)) for layer in repeating_last(layers, depth))

    added_values = _value_parameters(unfolded[len(layers) :]) - _value_parameters(nn.ModuleList(shared_parts))
    for parameter in added_values:
        parameter.requires_grad_()
    frozen = frozen_by_user(unfolded)
    for layer in unfolded:
        layer.learn(learn)  # type: ignore[operator]
    keep_frozen(unfolded, frozen)
    return unfolded


def repeating_last(layers: list[Layer], depth: int) -> list[Layer]:
    return layers[:depth] + layers[-1:] * (depth - len(layers))


def _value_parameters(module: nn.Module) -> set[nn.Parameter]:
    return {parameter for part in module.modules() if isinstance(part, Value) for parameter in part.parameters()}
