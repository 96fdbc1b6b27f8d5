"""Estimating a prior's parameters from example signals."""

from typing import Any

import torch
from torch import Tensor

from ..utilities.checks import check_finite, check_number
from ..utilities.tensors import as_tensor, with_precision

LEAST_FITTED_WEIGHT = 1e-4  # A component that an entry never showed stays possible for it.
_LEAST_EXAMPLES = 3  # An entry that was nonzero less often is topped up with the mean over all entries.


class Examples:
    """Signals (..., N) and which of their entries count as nonzero: those larger than `threshold`."""

    def __init__(self, signals: Any, per_entry: bool, threshold: float) -> None:
        signals = as_tensor(signals, "signals").detach()
        if signals.ndim == 0 or signals.numel() == 0:
            raise ValueError(f"signals must have shape (..., N) and not be empty, not {tuple(signals.shape)}.")
        check_finite(signals, "signals")
        self.values = with_precision(signals.cpu(), torch.float64).reshape(-1, signals.shape[-1])
        self.nonzero = self.values.abs() > check_number(threshold, "threshold", least=0)
        self.per_entry = per_entry
        if not self.nonzero.any():
            raise ValueError(f"No entry of signals is larger than the threshold {threshold:g}: nothing to fit.")

    def density(self) -> Tensor:
        """The share of nonzeros."""
        nonzero = self.nonzero if self.per_entry else self.nonzero.flatten()
        count = len(nonzero)
        seen = nonzero.sum(0, dtype=torch.float64)
        # Half a count on either side keeps an entry that was never seen nonzero, or never zero, possible.
        return seen.clamp(0.5, count - 0.5) / count

    def mean(self, values: Tensor) -> Tensor:
        """The mean of `values` over the nonzeros."""
        pooled = values[self.nonzero].mean()
        if not self.per_entry:
            return pooled
        seen = self.nonzero.sum(0)
        missing = (_LEAST_EXAMPLES - seen).clamp(min=0)
        total = (values * self.nonzero).sum(0)
        return (total + missing * pooled) / (seen + missing)
