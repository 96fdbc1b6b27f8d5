"""Errors of an estimate, one for each vector on the last axis."""

from typing import Any

import torch
from torch import Tensor

from .utilities.tensors import abs2, as_tensor, with_precision

__all__ = ["db", "fanmse", "nmse"]


def nmse(estimate: Any, truth: Any) -> Tensor:
    """|estimate - truth|^2 / |truth|^2, from (..., N) to (...).

    An all-zero truth gives 0 if the estimate is zero too, and infinity otherwise.
    """
    estimate, truth = _pair(estimate, truth)
    return _relative(estimate - truth, truth)


def fanmse(estimate: Any, truth: Any) -> Tensor:
    """The false-alarm NMSE: the estimate's energy where the truth is zero, over |truth|^2."""
    estimate, truth = _pair(estimate, truth)
    return _relative(estimate * (truth == 0), truth)


def db(value: Any) -> Tensor:
    """A ratio of powers in decibels."""
    return 10 * as_tensor(value, "value").log10()


def _pair(estimate: Any, truth: Any) -> tuple[Tensor, Tensor]:
    device = truth.device if isinstance(truth, Tensor) else None
    estimate = as_tensor(estimate, "estimate", device=device)
    truth = as_tensor(truth, "truth", device=estimate.device)
    sides = zip(reversed(estimate.shape), reversed(truth.shape), strict=False)
    do_broadcast = all(a == b or 1 in (a, b) for a, b in sides)
    if not truth.ndim or estimate.shape[-1:] != truth.shape[-1:] or not do_broadcast:
        raise ValueError(
            f"estimate has shape {tuple(estimate.shape)} and truth {tuple(truth.shape)}. "
            "Give both the same vectors on the last axis."
        )
    return with_precision(estimate, estimate.dtype), with_precision(truth, truth.dtype)


def _relative(error: Tensor, truth: Tensor) -> Tensor:
    unit = truth.detach().abs().amax(-1, keepdim=True)  # Squares of extreme values would leave float32's range.
    unit = torch.where(unit > 0, unit, 1.0)
    missed = abs2(error / unit).sum(-1)
    energy = abs2(truth / unit).sum(-1)
    ratio = missed / torch.where(energy == 0, 1.0, energy)
    return torch.where((energy == 0) & (missed > 0), torch.inf, ratio)
