"""The moments of a Gaussian inside an interval, exact far into its tails in float32, with finite gradients."""

import math

import torch
from torch import Tensor

from ..utilities.gaussian import cut_at_zero

_FAR = 30.0  # Standard deviations past its nearer end, an interval's other end no longer matters.
_NARROW = 0.25  # If the log-density changes by less across an interval, the difference of two tails would cancel.
_MOST_DEVIATIONS = 1e6


def truncated_moments(low: Tensor, high: Tensor, mean: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor]:
    """Of N(mean, deviation^2) given that it lies in [low, high]: the shift of its mean, and the share of its variance.

    Each branch sees only arguments of its own range, so that none sends NaN into the gradient.
    """
    is_open_below = low.isinf()
    is_open_above = high.isinf()
    low = torch.where(is_open_below, 0.0, low)
    high = torch.where(is_open_above, 0.0, high)

    # In standard deviations, and mirrored so that the nearer end is the lower one: [start, start + width].
    is_mirrored = is_open_below | (~is_open_above & (low + high < 2 * mean))
    start = torch.where(is_mirrored, mean - high, low - mean) / deviation
    start = start.clamp(-_MOST_DEVIATIONS, _MOST_DEVIATIONS)
    width = torch.where(is_open_below | is_open_above, math.inf, 0.0) + (high - low).abs() / deviation
    width = torch.minimum(width, _FAR + 2 * start.abs())

    is_narrow = width * (1 + start.abs()) < _NARROW
    wide_offset, wide_variance = _wide_moments(start, torch.where(is_narrow, 1.0, width))
    narrow_offset, narrow_variance = _narrow_moments(start, torch.where(is_narrow, width, 0.0))
    offset = torch.where(is_narrow, narrow_offset, wide_offset)
    variance = torch.where(is_narrow, narrow_variance, wide_variance)

    shift = torch.where(is_mirrored, -deviation, deviation) * (start + offset)
    return shift, variance.clamp(0, 1)


def _wide_moments(start: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
    """Of N(0, 1) in [start, start + width]: its mean less `start`, and its variance.

    The interval is the tail above its start, less the tail above its end.
    """
    start_log_ratio, start_offset, start_variance = cut_at_zero(-start)
    end_log_ratio, end_offset, end_variance = cut_at_zero(-start - width)

    # The share of the first tail's probability that lies in the second. Tiny shares would be slow denormal numbers.
    log_share = start_log_ratio - end_log_ratio - width * (start + width / 2)
    share = log_share.clamp(-60.0, -1e-3).exp()
    share = torch.where(share > 1e-20, share, 0.0)

    gap = end_offset + width - start_offset  # Between the two tails' means.
    offset = start_offset - share / (1 - share) * gap
    variance = (start_variance - share * end_variance) / (1 - share) - share * (gap / (1 - share)).square()
    return offset, variance


def _narrow_moments(start: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
    """The same, for an interval across which the density is nearly a straight line."""
    middle = start + width / 2
    return width / 2 - middle * width.square() / 12, width.square() / 12
