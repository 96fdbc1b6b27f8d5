"""The optimizer of a run, the learning rate of each parameter, and the schedule."""

import math
from typing import Any

import torch
from torch import nn

from ..denoisers.module import FromModule
from ..denoisers.unet import UNet
from ..operators import Operator
from ..utilities.limits import import_extra
from ..utilities.tensors import abs2

OPTIMIZERS = ("adam", "soap")

# For the weights of a neural network, which are far more delicate than a layer's few numbers.
FINE_TUNING_RATE = 1e-4

_BETAS = (0.9, 0.99)
_PRECONDITION_EVERY = 20  # Steps between SOAP's eigendecompositions.
_MOST_WARM_UP = 20  # Steps.
_LAST_SHARE = 0.01  # Of the largest learning rate.

# In the parameter group of a learned matrix: the root mean square of its entries when the run began.
_UNIT = "unit"


def make_optimizer(
    name: str, net: nn.Module, rate: float, network_rate: float | None, scales_matrices: bool = True
) -> torch.optim.Optimizer:
    """With `scales_matrices`, a learned operator or basis takes steps in proportion to its entries."""
    weights = network_weights(net)
    matrices = _matrices(net) if scales_matrices else []
    special = {id(parameter) for parameter in weights + matrices}
    numbers = [parameter for parameter in _trainable(net) if id(parameter) not in special]

    groups: list[dict[str, Any]] = []
    if numbers:
        groups.append({"params": numbers})
    if weights:
        groups.append({"params": weights, "lr": network_rate or FINE_TUNING_RATE})
    for matrix in matrices:
        unit = float(abs2(matrix.detach()).mean().sqrt()) or 1.0
        groups.append({"params": [matrix], "lr": rate * unit, _UNIT: unit})

    if name == "adam":
        return torch.optim.Adam(groups, rate, betas=_BETAS, foreach=True)
    soap = import_extra("pytorch_optimizer", "pictures").SOAP
    return soap(groups, rate, betas=_BETAS, weight_decay=0.0, precondition_frequency=_PRECONDITION_EVERY)


def network_weights(net: nn.Module) -> list[nn.Parameter]:
    """The trainable weights of a neural denoiser, which have a learning rate of their own."""
    return _trainable_within(net, UNet | FromModule)


def scale_gradients(optimizer: torch.optim.Optimizer) -> None:
    """Take each matrix's gradient in its own unit, so that clipping treats it alike at any scale."""
    for group in optimizer.param_groups:
        matrix = group["params"][0]
        if _UNIT in group and matrix.grad is not None:
            matrix.grad *= group[_UNIT]


def has_scaled_matrices(optimizer_state: dict[str, Any]) -> bool:
    return any(_UNIT in group for group in optimizer_state["param_groups"])


def rate_share(step: int, updates: float) -> float:
    """The share of the largest learning rate at this step: a short warm-up, and then a cosine."""
    warm_up = max(1, min(_MOST_WARM_UP, updates // 10))
    cosine = 1 + math.cos(math.pi * min(1, step / updates))
    return min(1, (step + 1) / warm_up) * (_LAST_SHARE + (1 - _LAST_SHARE) / 2 * cosine)


def _matrices(net: nn.Module) -> list[nn.Parameter]:
    return _trainable_within(net, Operator)


def _trainable_within(net: nn.Module, kind: Any) -> list[nn.Parameter]:
    """The trainable parameters of the parts of this kind, each once, in the network's order."""
    parts = [part for part in net.modules() if isinstance(part, kind)]
    within = {id(parameter) for part in parts for parameter in part.parameters()}
    return [parameter for parameter in _trainable(net) if id(parameter) in within]


def _trainable(net: nn.Module) -> list[nn.Parameter]:
    return [parameter for parameter in net.parameters() if parameter.requires_grad]
