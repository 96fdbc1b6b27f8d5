"""Instruments that tell an interval in which `A x + w` lies."""

import math
from typing import Any

import torch
from torch import Tensor

from ..utilities.tensors import uniform_like
from .base import Likelihood, check_rows, checked_reals, checked_share, gaussian_posterior, posterior_before_noise
from .truncated import truncated_moments

_MOST_SLACK = 1e-3  # Of the range between two limits.
_LIMIT_ROUNDING = 1e-5  # A limit and its clipped values may have been rounded apart, as by a text file.


class _Intervals(Likelihood):
    # A limit pushes the estimate a standard deviation past it, and nothing ever pulls it back.
    proximal_variance_factor = 0.1

    def posterior(self, y: Tensor, mean: Tensor, variance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        low, high = self._cell(y)
        shift, kept = truncated_moments(low, high, mean, (variance + noise).sqrt())
        return posterior_before_noise(shift, kept, mean, variance, noise)

    def _cell(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The ends of each value's interval. They are equal where it is known exactly, and may be infinite."""
        raise NotImplementedError


class Quantized(_Intervals):
    """A converter that tells only between which two `thresholds` a value lies. `y` is any value inside that cell.

    Args:
        thresholds: Rising, (K,), or (M, K) for each row its own. [0] is one bit, which leaves the scale unknown.
            A value on a threshold belongs to the cell above it.
    """

    thresholds: Tensor

    def __init__(self, thresholds: Any) -> None:
        super().__init__()
        edges = torch.atleast_1d(checked_reals(thresholds, "thresholds"))
        has_valid_shape = edges.ndim <= 2 and edges.shape[-1] > 0
        if not (has_valid_shape and edges.isfinite().all() and (edges.diff() > 0).all()):
            raise ValueError("thresholds must be finite and rising: one list, or one for each row, (M, K).")
        self.register_buffer("thresholds", edges)

    def check(self, m: int) -> None:
        check_rows("thresholds", tuple(self.thresholds.shape[:-1]), m)

    def typical(self, y: Tensor) -> Tensor:
        middles = self._measure(y.nan_to_num(0.0), None)
        return super().typical(torch.where(y.isnan(), y, middles))

    def extra_repr(self) -> str:
        return f"{self.thresholds.shape[-1] + 1} levels"

    def _cell(self, y: Tensor) -> tuple[Tensor, Tensor]:
        y = y.detach()
        edges = self.thresholds.to(y.dtype).flatten()
        count = self.thresholds.shape[-1]
        row_starts = torch.arange(0, len(edges), count, device=y.device)

        def edge(index: Tensor) -> Tensor:
            return edges[row_starts + index.clamp(0, count - 1)]

        # Count the edges at or below y by bisection, since searchsorted neither broadcasts over rows nor exports.
        below = torch.zeros_like(y, dtype=torch.long)
        for bit in reversed(range(count.bit_length())):
            more = below + 2**bit
            below = torch.where((more <= count) & (y >= edge(more - 1)), more, below)
        low = torch.where(below > 0, edge(below - 1), -math.inf)
        high = torch.where(below < count, edge(below), math.inf)
        return low, high

    def _measure(self, y: Tensor, generator: torch.Generator | None) -> Tensor:
        """The middle of each cell."""
        low, high = self._cell(y)
        width = self._outer_width(y.dtype)
        finite_low = torch.where(low.isinf(), high - width, low)
        finite_high = torch.where(high.isinf(), low + width, high)
        return (finite_low + finite_high) / 2

    def _outer_width(self, dtype: torch.dtype) -> Tensor:
        """How wide the two unbounded cells count: as the others, if there are any. One bit at zero gives -1 and 1."""
        edges = self.thresholds.to(dtype)
        if edges.shape[-1] > 1:
            return edges.diff().mean(-1)
        width = 2 * edges.square().mean().sqrt()
        return torch.where(width > 0, width, 2.0)


class Clipped(_Intervals):
    """A converter that saturates: a value at or beyond `low` or `high` says only that the true one lies beyond.

    Each limit is a number, one for each row, or None.
    """

    low: Tensor
    high: Tensor

    def __init__(self, low: Any = None, high: Any = None) -> None:
        super().__init__()
        self.register_buffer("low", checked_reals(-math.inf if low is None else low, "low"))
        self.register_buffer("high", checked_reals(math.inf if high is None else high, "high"))
        are_lists = self.low.ndim <= 1 and self.high.ndim <= 1
        lengths = {self.low.numel(), self.high.numel()} - {1}
        if not are_lists or len(lengths) > 1 or not (self.low < self.high).all():
            raise ValueError("low must be below high, and each a number, one for each row, or None.")

    def check(self, m: int) -> None:
        for limit in (self.low, self.high):
            check_rows("The limits", tuple(limit.shape), m)

    def _cell(self, y: Tensor) -> tuple[Tensor, Tensor]:
        low = self.low.to(y.dtype)
        high = self.high.to(y.dtype)
        is_under = y <= low + _slack(low, high - low)
        is_over = y >= high - _slack(high, high - low)
        inside = y.clamp(low, high)
        return torch.where(is_under, -math.inf, inside), torch.where(is_over, math.inf, inside)

    def _measure(self, y: Tensor, generator: torch.Generator | None) -> Tensor:
        return y.clamp(self.low.to(y), self.high.to(y))


def _slack(limit: Tensor, span: Tensor) -> Tensor:
    """A stored reading may fall short of the limit by its rounding. A narrow range far from zero must stay open."""
    return (_LIMIT_ROUNDING * limit.nan_to_num(0, 0, 0).abs()).minimum(_MOST_SLACK * span)


class Missing(Likelihood):
    """NaN in `y` means not measured, as it does under every likelihood but the Gaussian one.

    Args:
        share: How many measurements `simulate` drops.
    """

    def __init__(self, share: float = 0.2) -> None:
        super().__init__()
        self.share = checked_share(share)

    def posterior(self, y: Tensor, mean: Tensor, variance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        return gaussian_posterior(y, mean, variance, noise)

    def simulate(self, y: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return torch.where(uniform_like(y, generator) < self.share, math.nan, y)
