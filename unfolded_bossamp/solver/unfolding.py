"""Giving each iteration a layer of its own, while what the user has tied stays tied, and what is frozen stays so."""

import copy
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from torch import nn

from ..utilities.values import Value
from .layer import Layer

# On each module, the names of its parameters that the solver has switched off. Unlike a mark on a parameter, this
# survives copying.
_HELD = "_held_fixed"


def unfolded_layers(layers: list[Layer], depth: int, learn: tuple[str, ...], tied: bool | None) -> nn.ModuleList:
    """The layers, the last one repeated, in which what `learn` names is trainable. They are changed on the way.

    What the user has frozen stays so. But the layers that are added learn their own values, even if the last was
    frozen, so that a network can be trained layer by layer.
    """
    if tied and len(set(layers)) > 1:
        raise ValueError(
            "tied=True gives all layers one set of values, but these have their own already. Unfold the classical "
            "solver, or keep the first layer with unfold(1) before."
        )
    chosen = repeating_last(layers, depth)
    if tied:
        unfolded = nn.ModuleList(chosen)
    elif tied is None:
        unfolded = _with_copies(chosen, _common_parts(layers))
    else:
        shared = _by_id(layers[0].denoiser.shared_parts())
        unfolded = nn.ModuleList(copy.deepcopy(layer, dict(shared)) for layer in chosen)

    of_old_layers = _value_parameters(unfolded[: len(layers)])
    for parameter in _value_parameters(unfolded) - of_old_layers:
        parameter.requires_grad_()
    frozen = frozen_by_user(unfolded)
    for layer in unfolded:
        layer.learn(learn)  # type: ignore[operator]
    keep_frozen(unfolded, frozen)
    return unfolded


def resampled_layers(trained: Iterable[Any], depth: int) -> nn.ModuleList:
    """So many evenly spaced copies of a trained network's layers, which end with its last."""
    layers = copy.deepcopy(list(trained))
    chosen = [layers[math.ceil((index + 1) * len(layers) / depth) - 1] for index in range(depth)]
    return _with_copies(chosen, _common_parts(layers))


def repeating_last(layers: list[Layer], depth: int) -> list[Layer]:
    return layers[:depth] + layers[-1:] * (depth - len(layers))


def _with_copies(layers: list[Layer], common: dict[int, Any]) -> nn.ModuleList:
    """A layer that comes again is replaced by a copy, which keeps the `common` parts."""
    distinct: list[Layer] = []
    seen = set()
    for layer in layers:
        distinct.append(copy.deepcopy(layer, dict(common)) if layer in seen else layer)
        seen.add(layer)
    return nn.ModuleList(distinct)


def _common_parts(layers: list[Layer]) -> dict[int, Any]:
    """The modules and parameters that several layers have, or must have, in common."""
    counts = Counter(part for layer in layers for part in (*layer.modules(), *layer.parameters()))
    tied = [part for part, count in counts.items() if count > 1]
    return _by_id([*tied, *layers[0].denoiser.shared_parts()])


def _by_id(parts: Sequence[Any]) -> dict[int, Any]:
    """A memo for `deepcopy`, which then leaves these parts as they are."""
    return {id(part): part for part in parts}


def _value_parameters(module: nn.Module) -> set[nn.Parameter]:
    return {parameter for part in module.modules() if isinstance(part, Value) for parameter in part.parameters()}


def hold_fixed(module: nn.Module) -> None:
    """Switch off all gradients until the solver is unfolded, and remember which were on."""
    frozen = frozen_by_user(module)
    module.requires_grad_(False)
    keep_frozen(module, frozen)


def frozen_by_user(module: nn.Module) -> set[nn.Parameter]:
    return {
        parameter
        for owner, name, parameter in _parameters_of(module)
        if not parameter.requires_grad and name not in vars(owner).get(_HELD, ())
    }


def keep_frozen(module: nn.Module, frozen: set[nn.Parameter]) -> None:
    """Freeze those parameters again. Any other without a gradient counts as held by the solver."""
    for owner, name, parameter in _parameters_of(module):
        held = set(vars(owner).get(_HELD, ())) - {name}
        if parameter in frozen:
            parameter.requires_grad_(False)
        elif not parameter.requires_grad:
            held.add(name)
        setattr(owner, _HELD, held)


def _parameters_of(module: nn.Module) -> Iterator[tuple[nn.Module, str, nn.Parameter]]:
    for owner in module.modules():
        for name, parameter in owner.named_parameters(recurse=False):
            yield owner, name, parameter
