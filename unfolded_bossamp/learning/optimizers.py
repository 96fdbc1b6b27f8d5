"""The optimizer of a run, and the learning rate of each of its parameters."""

from typing import Any

import torch
from torch import nn

from .._limits import import_extra
from ..denoisers.unet import UNet

OPTIMIZERS = ("adam", "soap")

# For the weights of a convolutional network, which are far more delicate than a layer's few numbers.
FINE_TUNING_RATE = 1e-4


def make_optimizer(name: str, net: nn.Module, rate: float, network_rate: float | None) -> torch.optim.Optimizer:
    groups = _parameter_groups(net, network_rate or FINE_TUNING_RATE)
    if name == "adam":
        return torch.optim.Adam(groups, rate, betas=(0.9, 0.99), foreach=True)
    soap = import_extra("pytorch_optimizer", "pictures").SOAP
    return soap(groups, rate, betas=(0.9, 0.99), weight_decay=0.0, precondition_frequency=20)


def _parameter_groups(net: nn.Module, network_rate: float) -> list[dict[str, Any]]:
    in_networks = {id(weight) for part in net.modules() if isinstance(part, UNet) for weight in part.parameters()}
    trainable = [parameter for parameter in net.parameters() if parameter.requires_grad]
    numbers = [parameter for parameter in trainable if id(parameter) not in in_networks]
    weights = [parameter for parameter in trainable if id(parameter) in in_networks]
    groups: list[dict[str, Any]] = [{"params": numbers}, {"params": weights, "lr": network_rate}]
    return [group for group in groups if group["params"]]
