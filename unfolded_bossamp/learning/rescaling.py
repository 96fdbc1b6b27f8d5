"""Bringing a learned prior to the signals' scale before the first step."""

import copy
import statistics
from typing import Any

import torch
from torch import nn

from ..priors import Prior
from ..solver import BOSSAMP
from ..utilities.tensors import abs2
from ..utilities.values import Value
from .batches import Batch
from .scoring import Scorer, device_of

_NEAR_ENOUGH = 2.0  # Gradient steps make up a factor below this.


@torch.no_grad()
def match_scale(net: Any, batches: list[Batch], scorer: Scorer) -> None:
    """Rescale the priors that are being trained to the power of these signals, if that lowers the error.

    Gradient steps would take hundreds of iterations to cross the same orders of magnitude.
    """
    prior = _first_trained_prior(net)
    if prior is None:
        return
    batches = [batch.to(device_of(net)) for batch in batches]
    mean, variance = prior.entry_moments(*prior.parameters_at(batches[0].dtype))
    prior_power = float((abs2(mean) + variance).mean())
    signal_power = statistics.fmean(batch.signal_power(net.operator) for batch in batches)
    factor = (signal_power / prior_power) ** 0.5
    if factor == 0 or 1 / _NEAR_ENOUGH < factor < _NEAR_ENOUGH:
        return

    before = scorer.score(net, batches)
    saved = copy.deepcopy(net.layers.state_dict())
    for value in _trained_values(net.layers):
        value.rescale(factor)
    if not scorer.score(net, batches).beats(before):
        net.layers.load_state_dict(saved)


def _first_trained_prior(net: Any) -> Prior | None:
    """None also where the solver finds the scale of each problem by itself."""
    if not isinstance(net, BOSSAMP) or not isinstance(net.prior, Prior):
        return None
    if "prior" in net.tune or net.normalize:
        return None
    for layer in net.layer_sequence(len(net.layers)):
        if _trained_values(layer.prior):
            return layer.prior
    return None


def _trained_values(module: nn.Module) -> list[Value]:
    values = [part for part in module.modules() if isinstance(part, Value)]
    return [value for value in values if value.shift is not None and value.shift.requires_grad]
