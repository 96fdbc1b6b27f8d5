"""Argument checks whose messages say what to change."""

import cmath
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .arguments import check_choice as check_choice
from .arguments import check_choices as check_choices
from .arguments import check_count as check_count
from .arguments import check_grid as check_grid
from .arguments import check_number as check_number
from .arguments import did_you_mean as did_you_mean


def check_finite(value: Tensor, name: str, advice: str = "Replace them or leave them out.") -> None:
    # One sum settles the usual case, since NaN and infinity both survive it.
    if value.is_meta or cmath.isfinite(value.detach().sum().item()):
        return
    bad = (~value.isfinite()).nonzero()
    if len(bad):
        raise ValueError(
            f"{name} has {len(bad)} NaN or infinite values, the first at index {tuple(bad[0].tolist())}. {advice}"
        )


def broadcasts_to(shape: Sequence[int], target: Sequence[int]) -> bool:
    pairs = zip(reversed(shape), reversed(target), strict=False)
    sides_fit = all(side == 1 or side == full for side, full in pairs)
    return sides_fit and len(shape) <= len(target)


def seeded(seed: int) -> torch.Generator:
    """A generator of its own, so that the caller's random stream is left alone."""
    return torch.Generator().manual_seed(check_count(seed, "seed", least=0))


def stream(*keys: int) -> torch.Generator:
    """An independent generator for each tuple of keys."""
    return seeded(int(np.random.SeedSequence([len(keys), *keys]).generate_state(1, np.uint64)[0]) >> 1)
