"""Instruments that tell an interval in which `A x + w` lies."""

import math
from typing import Any

import torch
from torch import Tensor

from .._checks import check_number
from .._tensors import as_tensor, uniform_like
from .base import Gaussian, Likelihood
from .truncated import truncated_moments


class _Intervals(Likelihood):
    def _cell(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The ends of each value's interval. They are equal where it is known exactly, and may be infinite."""
        raise NotImplementedError

    def posterior(self, y: Tensor, mean: Tensor, variance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        total = variance + noise
        shift, spread = truncated_moments(*self._cell(y), mean, total.sqrt())
        return mean + variance / total * shift, variance / total * (noise + variance * spread)

    def _check_rows(self, name: str, rows: tuple[int, ...], m: int) -> None:
        if rows not in ((), (1,), (m,)):
            raise ValueError(
                f"{name} are given for {rows} rows, but there are {m} measurements. Give one, or one for each."
            )


class Quantized(_Intervals):
    """A converter that tells only between which two `thresholds` a value lies. `y` is any value inside that cell.

    Args:
        thresholds: Rising, (K,), or (M, K) for each row its own. [0] is one bit, which leaves the scale unknown.
            A value on a threshold belongs to the cell above it.
    """

    thresholds: Tensor

    def __init__(self, thresholds: Any) -> None:
        super().__init__()
        edges = _limits(thresholds, "thresholds")
        edges = edges.reshape(1) if edges.ndim == 0 else edges
        if edges.ndim > 2 or not edges.shape[-1] or not (edges.isfinite().all() and (edges.diff() > 0).all()):
            raise ValueError("thresholds must be finite and rising: one list, or one for each row, (M, K).")
        self.register_buffer("thresholds", edges)

    def check(self, m: int) -> None:
        self._check_rows("thresholds", tuple(self.thresholds.shape[:-1]), m)

    def typical(self, y: Tensor) -> Tensor:
        return super().typical(torch.where(y.isnan(), y, self._measure(y.nan_to_num(0.0), None)))

    def _cell(self, y: Tensor) -> tuple[Tensor, Tensor]:
        edges, y = self.thresholds.to(y.dtype), y.detach()
        count = edges.shape[-1]
        rows = torch.arange(0, edges.numel(), count, device=y.device)
        # A bisection by hand, since searchsorted neither broadcasts over rows nor exports.
        below, flat = torch.zeros_like(y, dtype=torch.long), edges.flatten()
        for bit in reversed(range(count.bit_length())):
            more = below + 2**bit
            below = torch.where((more <= count) & (y >= flat[rows + more.clamp(max=count) - 1]), more, below)
        low, high = flat[rows + (below - 1).clamp(min=0)], flat[rows + below.clamp(max=count - 1)]
        return torch.where(below > 0, low, -math.inf), torch.where(below < count, high, math.inf)

    def _measure(self, y: Tensor, generator: torch.Generator | None) -> Tensor:
        """The middle of each cell. The two outer ones count as wide as the others."""
        edges, (low, high) = self.thresholds.to(y.dtype), self._cell(y)
        width = edges.diff().mean(-1) if edges.shape[-1] > 1 else 2 * edges.square().mean().sqrt()
        width = torch.where(width > 0, width, 2.0)
        return (torch.where(low.isinf(), high - width, low) + torch.where(high.isinf(), low + width, high)) / 2

    def extra_repr(self) -> str:
        return f"{self.thresholds.shape[-1] + 1} levels"


class Clipped(_Intervals):
    """A converter that saturates: a value at or beyond `low` or `high` says only that the true one lies beyond.

    Each limit is a number, one for each row, or None.
    """

    low: Tensor
    high: Tensor

    def __init__(self, low: Any = None, high: Any = None) -> None:
        super().__init__()
        self.register_buffer("low", _limits(-math.inf if low is None else low, "low"))
        self.register_buffer("high", _limits(math.inf if high is None else high, "high"))
        sizes = {limit.numel() for limit in (self.low, self.high)} - {1}
        if max(self.low.ndim, self.high.ndim, len(sizes)) > 1 or not (self.low < self.high).all():
            raise ValueError("low must be below high, and each a number, one for each row, or None.")

    def check(self, m: int) -> None:
        for limit in (self.low, self.high):
            self._check_rows("The limits", tuple(limit.shape), m)

    def _cell(self, y: Tensor) -> tuple[Tensor, Tensor]:
        low, high = self.low.to(y.dtype), self.high.to(y.dtype)
        # A limit and its clipped values may have been rounded apart, as by a text file.
        under, over = y <= low + 1e-5 * low.nan_to_num(0, 0, 0).abs(), y >= high - 1e-5 * high.nan_to_num(0, 0, 0).abs()
        inside = y.clamp(low, high)
        return torch.where(under, -math.inf, inside), torch.where(over, math.inf, inside)

    def _measure(self, y: Tensor, generator: torch.Generator | None) -> Tensor:
        return y.clamp(self.low.to(y), self.high.to(y))


class Missing(Likelihood):
    """NaN in `y` means not measured, as it does under every likelihood but the Gaussian one.

    Args:
        share: How many measurements `simulate` drops.
    """

    def __init__(self, share: float = 0.2) -> None:
        super().__init__()
        self.share = check_share(share)

    def posterior(self, y: Tensor, mean: Tensor, variance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        return Gaussian.posterior(self, y, mean, variance, noise)  # type: ignore[arg-type]

    def simulate(self, y: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return torch.where(uniform_like(y, generator) < self.share, math.nan, y)


def check_share(share: float) -> float:
    if check_number(share, "share", least=0) >= 1:
        raise ValueError(f"share must be below 1, not {share}.")
    return float(share)


def _limits(values: Any, name: str) -> Tensor:
    values = as_tensor(values, name).detach().clone()
    if values.is_complex() or values.isnan().any():
        raise ValueError(f"{name} must be real numbers. They hold for both parts of a complex measurement.")
    return values
