"""A picture, a scanner and a series of any size, whose content matters little for the time."""

import math

import torch
from torch import Tensor

from unfolded_bossamp.operators import MultiCoil
from unfolded_bossamp.utilities.checks import seeded


def smooth_picture(shape: tuple[int, int]) -> Tensor:
    """Flat, as operators take it."""
    return torch.randn(shape, generator=seeded(0)).cumsum(0).cumsum(1).flatten()


def simulated_coils(shape: tuple[int, int], count: int = 8) -> MultiCoil:
    """A ring of coils that measure every third line of k-space, and its center."""
    height, width = shape
    angles = torch.arange(count)[:, None, None] * 2 * math.pi / count
    toward_coil = torch.linspace(-1, 1, height)[:, None] * angles.cos() + torch.linspace(-1, 1, width) * angles.sin()
    maps = torch.polar(toward_coil.exp(), toward_coil)
    lines = torch.arange(width) - width // 2
    is_measured = (lines % 3 == 0) | (lines.abs() < width // 16)
    return MultiCoil(is_measured.expand(shape), maps / torch.linalg.vector_norm(maps, dim=0))


def tones(n: int, count: int = 5) -> Tensor:
    """At random frequencies, with a little noise."""
    generator = seeded(0)
    frequencies = math.pi * torch.rand(count, 1, generator=generator)
    return (frequencies * torch.arange(n)).sin().sum(0) + 0.01 * torch.randn(n, generator=generator)
