"""Evaluation mode, in which batch normalization keeps its statistics and dropout is off."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import nn


@contextmanager
def evaluating(net: nn.Module) -> Iterator[None]:
    """Afterwards each part is in the mode that it had."""
    switched = switch_to_evaluation(net)
    try:
        yield
    finally:
        switch_to_training(switched)


def switch_to_evaluation(module: nn.Module) -> list[nn.Module]:
    """Returns the parts that were in training mode."""
    switched = [part for part in module.modules() if part.training]
    for part in switched:
        part.training = False
    return switched


def switch_to_training(parts: list[nn.Module]) -> None:
    for part in parts:
        part.training = True


def switch_frozen_to_evaluation(net: nn.Module) -> list[nn.Module]:
    """A part whose parameters are all frozen must not change its statistics either. Returns what was switched."""
    switched = []
    for part in net.modules():
        learns = [parameter.requires_grad for parameter in part.parameters()]
        if learns and not any(learns):
            switched += switch_to_evaluation(part)
    return switched
