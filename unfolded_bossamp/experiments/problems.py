"""The random problems that the experiments share."""

import math

import torch
from torch import Tensor

from ..operators import MultiCoil
from ..priors import Prior
from ..structures import Groups
from ..utilities.checks import seeded
from ..utilities.limits import require_memory


def gaussian_matrix(m: int, n: int, generator: torch.Generator | None = None) -> Tensor:
    """I.i.d. Gaussian entries, with each column scaled to unit norm."""
    require_memory(8 * m * n, f"A {m:,} x {n:,} matrix", "Choose fewer rows, or shorter signals.")
    matrix = torch.randn(m, n, generator=generator)
    return matrix.div_(matrix.square().sum(0).sqrt())


def group_sparse_signals(
    prior: Prior,
    shape: tuple[int, ...],
    size: int,
    active: int,
    generator: torch.Generator | None = None,
    *,
    joint: bool = False,
) -> Tensor:
    """Signals with exactly `active` nonzero groups of `size`; if `joint`, the same ones in every block."""
    lead = (*shape[:-2], 1) if joint else shape[:-1]
    support = group_support((*lead, shape[-1]), size, active, generator)
    return prior.sample(shape, support=support.expand(shape), generator=generator)


def group_support(shape: tuple[int, ...], size: int, active: int, generator: torch.Generator | None = None) -> Tensor:
    """Booleans, with exactly `active` of each vector's consecutive groups of `size` true."""
    order = torch.rand(*shape[:-1], shape[-1] // size, generator=generator).argsort(-1)
    return Groups(size=size).spread(order < active)


def with_noise(clean: Tensor, snr_db: float | None, generator: torch.Generator | None = None) -> tuple[Tensor, Tensor]:
    """Noisy measurements, and each vector's noise variance, which is set from its own power. None adds no noise."""
    variance = clean.abs().square().mean(-1) * (0 if snr_db is None else 10 ** (-snr_db / 10))
    noise = torch.randn(clean.shape, dtype=clean.dtype, generator=generator).to(clean.device)
    return clean + variance.sqrt().unsqueeze(-1) * noise, variance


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
