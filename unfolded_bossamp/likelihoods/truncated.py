"""The moments of a Gaussian inside an interval, exact far into its tails in float32, with finite gradients."""

import math

import torch
from torch import Tensor

from .._gaussian import cut_at_zero

_FAR = 30.0  # Standard deviations past its nearer end, an interval's other end no longer matters.
_NARROW = 0.25


def truncated_moments(low: Tensor, high: Tensor, mean: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor]:
    """Of N(mean, deviation^2) given that it lies in [low, high]: the shift of its mean, and the share of its variance.

    Each branch sees only arguments of its own range, so that none sends NaN into the gradient.
    """
    open_low, open_high = low.isinf(), high.isinf()
    low, high = torch.where(open_low, 0.0, low), torch.where(open_high, 0.0, high)
    # Mirrored so that the nearer end is the lower one, at `near`, and the interval runs `width` up from it.
    mirrored = open_low | (~open_high & (low + high < 2 * mean))
    near = (torch.where(mirrored, mean - high, low - mean) / deviation).clamp(-1e6, 1e6)
    width = torch.where(open_low | open_high, math.inf, 0.0) + (high - low).abs() / deviation
    width = torch.minimum(width, _FAR + 2 * near.abs())

    # The tail above `near`, less the tail above the other end. Both are measured from `near`.
    narrow = width * (1 + near.abs()) < _NARROW
    wide = torch.where(narrow, 1.0, width)
    (log_first, first, first_spread), (log_second, second, second_spread) = (
        cut_at_zero(-near),
        cut_at_zero(-near - wide),
    )
    share = (log_first - log_second - wide * (near + wide / 2)).clamp(-60.0, -1e-3).exp()
    share = torch.where(share > 1e-20, share, 0.0)
    gap = second + wide - first
    offset = first - share / (1 - share) * gap
    spread = (first_spread - share * second_spread) / (1 - share) - share * (gap / (1 - share)).square()

    # Across a narrow interval the density is nearly a straight line.
    thin = torch.where(narrow, width, 0.0)
    offset = torch.where(narrow, thin / 2 - (near + thin / 2) * thin.square() / 12, offset)
    spread = torch.where(narrow, thin.square() / 12, spread)
    return torch.where(mirrored, -deviation, deviation) * (near + offset), spread.clamp(0, 1)
