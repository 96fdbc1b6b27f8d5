"""Errors of an estimate, one for each vector on the last axis, and the error of a detector."""

from typing import Any

import torch
from torch import Tensor

from .utilities.tensors import abs2, as_tensor, with_precision

__all__ = ["db", "equal_error_rate", "fanmse", "nmse"]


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


def equal_error_rate(score: Any, is_active: Any) -> Tensor:
    """The rate at which missed detections and false alarms are equal, for one threshold on all of `score`.

    Where no threshold makes them equal, it is the least that the larger of the two can be. Equal scores go together.
    """
    score = as_tensor(score, "score")
    is_active = as_tensor(is_active, "is_active", device=score.device) != 0
    if score.shape != is_active.shape or score.is_complex():
        raise ValueError(f"score must be real, and have the shape of is_active, {tuple(is_active.shape)}.")
    if is_active.all() or not is_active.any():
        raise ValueError("An equal error rate needs both active and silent entries.")
    ranked, order = score.flatten().nan_to_num(-torch.inf).sort(descending=True)
    found = is_active.flatten()[order]
    missed = 1 - found.cumsum(0) / found.sum()
    false_alarms = (~found).cumsum(0) / (~found).sum()
    is_last_of_its_score = torch.cat([ranked[1:] != ranked[:-1], found.new_ones(1)])
    return missed.maximum(false_alarms)[is_last_of_its_score].min()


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
