"""The networks that ship with the package."""

import copy
from collections.abc import Sequence
from functools import cache
from importlib import resources
from typing import Any

import torch

from ..denoisers import Convolutional
from ..utilities.checks import check_choice
from .bossamp import BOSSAMP
from .unfolding import resampled_layers

WEIGHTS = {"picture": resources.files(__package__) / "picture.safetensors"}


def pretrained(name: str = "picture", shape: Sequence[int] | None = None, *, views: int = 1) -> BOSSAMP:
    """A trained, unfolded solver without an operator: `net(y, A, noise_variance=...)`.

    "picture" recovers gray, color and complex pictures of any size and unit. Without `noise_variance` it takes `y` as
    exact. It can be fine-tuned with `fit`; to only run it, save memory with `torch.no_grad()`.

    Args:
        name: "picture".
        shape: (H, W), (H, W, C) or (C, H, W), for an operator that does not know it, such as a matrix.
        views: As for `Convolutional`. Each takes the time of one, and gains a little.
    """
    network = shipped_network(check_choice(name, "name", WEIGHTS))
    return reconfigured(network, len(network.layers), shape, views)


@cache
def shipped_network(name: str) -> BOSSAMP:
    """It is kept for later calls, so it must be neither changed nor handed out."""
    import safetensors.torch

    weights = safetensors.torch.load(WEIGHTS[name].read_bytes())
    depth = 1 + max(int(key.split(".")[1]) for key in weights)
    with torch.inference_mode(False), torch.no_grad(), torch.device("cpu"):
        network = BOSSAMP(None, Convolutional(), linear="proximal").unfold(depth).float()
        for key, parameter in network.named_parameters():
            parameter.copy_(weights[key])
    return network


def reconfigured(network: BOSSAMP, depth: int, shape: Sequence[int] | None, views: int, **arguments: Any) -> BOSSAMP:
    """A copy of an unfolded picture network, with so many evenly spaced layers and with other `arguments`."""
    old = network.prior
    denoiser = Convolutional(shape, width=old.width, depth=old.depth, views=views).to(old.gains.device, old.gains.dtype)
    new = BOSSAMP(**network.arguments() | {"prior": denoiser, "max_iter": depth} | arguments)
    with torch.inference_mode(False):
        layers: Any = resampled_layers(network.layers, depth)
    for layer in layers:
        layer.denoiser.shape = denoiser.shape
        layer.denoiser.views = denoiser.views
        layer.likelihood = copy.deepcopy(new.first_layer.likelihood)
    new.layers = layers.to(new.first_layer.damping.device)
    new.learned = network.learned
    return new
