"""How well a network does on batches, and what it is compared with."""

import copy
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._tensors import abs2
from .._values import Value
from ..metrics import db
from ..priors import Prior
from ..solver import BOSSAMP
from ..structures import Neighborhood
from .data import Batch

_LEAST_NMSE = 1e-10  # A perfect recovery would otherwise have a loss of minus infinity.


def errors(net: Any, batch: Batch) -> tuple[Tensor, Tensor]:
    """The NMSE of each problem, and whether it has one: an all-zero signal has not."""
    y = batch.measured(net.operator)
    estimate = net(y) if batch.matrix is None else net(y, batch.matrix)
    energy = abs2(batch.signals).flatten(1).sum(1)
    counted = energy > 0
    # Dividing before squaring keeps the gradient in range at any scale of the data.
    relative = (estimate - batch.signals).flatten(1) / torch.where(counted, energy, 1.0).sqrt().unsqueeze(1)
    return abs2(relative).sum(1) * counted, counted


def log_loss(nmse: Tensor, counted: Tensor) -> Tensor:
    return ((nmse + _LEAST_NMSE).log() * counted).sum() / counted.sum().clamp(min=1)


class Score(NamedTuple):
    """Both are infinite if any estimate was not finite."""

    nmse_db: float
    loss: float

    @staticmethod
    def of(parts: Iterable[tuple[Tensor, Tensor]]) -> "Score":
        nmse, counted = (torch.cat(part) for part in zip(*parts, strict=True))
        both = torch.stack([db(nmse[counted].mean().clamp(min=1e-30)), log_loss(nmse, counted)])
        return Score(*both.nan_to_num(torch.inf, torch.inf).tolist())


@torch.no_grad()
def score(net: nn.Module, batches: Iterable[Batch]) -> Score:
    device = next(net.buffers()).device
    return Score.of(errors(net, batch.to(device)) for batch in batches)


def untrained(net: BOSSAMP) -> BOSSAMP:
    """The fixed solver that `net` was unfolded from, at the same depth."""
    fixed = net.unfold(1, ())
    for module in fixed.layers.modules():
        if isinstance(module, Value):
            module.forget()
        elif isinstance(module, Neighborhood):
            module.reset_kernel()
    fixed.learned, fixed.max_iter, fixed.activation_checkpointing = (), net.max_iter, False
    fixed.layers.requires_grad_(False)
    return fixed


@torch.no_grad()
def match_scale(net: BOSSAMP, batch: Batch) -> None:
    """Rescale a learned prior to the power of these signals, if that lowers the error.

    Gradient steps would take hundreds of iterations to cross the same orders of magnitude.
    """
    if "prior" not in net.learned or "prior" in net.tune or net.normalize or not isinstance(net.prior, Prior):
        return
    mean, variance = net.prior.entry_moments(*net.prior.parameters_at(batch.signals.dtype))
    factor = float((abs2(batch.signals).double().mean() / (abs2(mean) + variance).mean().item()).sqrt())
    if factor == 0 or 0.5 < factor < 2:
        return
    before, saved = score(net, [batch]), copy.deepcopy(net.layers.state_dict())
    for value in net.layers.modules():
        if isinstance(value, Value):
            value.rescale(factor)
    if not score(net, [batch]) < before:
        net.layers.load_state_dict(saved)
