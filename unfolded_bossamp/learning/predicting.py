"""Estimates for a batch of `Trainer.predict`, which may hold measurements, pairs or signals."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..operators import Operator
from .batches import groups_of
from .examples import MEASUREMENTS, PAIRS, SIGNALS
from .items import is_operator, items_of
from .measuring import Measuring
from .objectives import call
from .requirements import problem_axes, reader_for
from .scoring import device_of


def predict(net: Any, batch: Any, snr_db: tuple[float, float] | None, generator: torch.Generator) -> Tensor:
    """One estimate for each example, in the batch's order."""
    items = items_of(batch)
    roles = _roles_of(items[0], net, is_simulated=snr_db is not None)
    if roles == MEASUREMENTS and isinstance(batch, Tensor | np.ndarray):
        return net(torch.as_tensor(batch, device=device_of(net)))

    examples = reader_for(net, roles).read(items)
    batches = Measuring(net.operator, snr_db).batches(examples, generator)
    estimates = [call(net, part.to(device_of(net)).recorded(net)) for part in batches]
    order = [index for group in groups_of(examples) for index in group]
    return torch.cat(estimates)[torch.tensor(order).argsort()]


def _roles_of(item: Any, net: Any, is_simulated: bool) -> tuple[str, ...]:
    """A dict names its parts. Whether a tuple starts with a signal shows in its shapes."""
    if isinstance(item, Mapping):
        if "y" in item:
            return PAIRS if "x" in item else MEASUREMENTS
        return SIGNALS if is_simulated else PAIRS  # A pair without its y is refused with the cause.

    axes = problem_axes(net)
    first, second = (*item, None)[:2]
    if is_simulated and is_operator(second, first, "x", axes):
        return SIGNALS
    if is_operator(second, first, "y", axes):
        return MEASUREMENTS
    if np.ndim(second) > 0:
        return PAIRS
    if is_simulated and _is_signal(first, net.operator, axes):
        return SIGNALS
    return MEASUREMENTS


def _is_signal(vector: Any, operator: Operator | None, axes: int) -> bool:
    """Where M equals N, it counts as a measurement."""
    length = math.prod(np.shape(vector)[axes - 1 :])
    return operator is not None and length == operator.shape[1] != operator.shape[0]
