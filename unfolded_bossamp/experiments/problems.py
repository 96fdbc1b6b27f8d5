"""The random problems that the experiments share."""

import torch
from torch import Tensor

from ..priors import Prior
from ..structures import Groups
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
