"""What `recover` says of its own answer: whether to trust it, and what it estimated."""

from typing import Any

import torch
from torch import Tensor

from .._tensors import abs2
from ..metrics import db
from .frame import Frame
from .result import Result, Status

_MOST_TRUSTED_ERROR = 0.1
_CROWDED = 0.8


def is_trusted(result: Result, frame: Frame, y: Tensor, axes: int) -> Tensor:
    """Whether the posterior's own error is small beside the estimate."""
    own = tuple(range(-axes, 0))
    weight = 1.0 if isinstance(frame.size, float) else (frame.size / frame.size.amax(own, keepdim=True)).square()
    error, energy = (result.variance * weight).sum(own), (abs2(result.x) * weight).sum(own)
    # With nearly as many nonzeros as measurements almost any support fits, so the posterior must be surer still.
    m, n = y.shape[-1], result.x.shape[-1]
    crowded = (result.support_probability.mean(own) * n > _CROWDED * m) & (m < n)
    allowed = torch.where(crowded, _MOST_TRUSTED_ERROR**2, _MOST_TRUSTED_ERROR)
    sure = (error <= allowed * (energy + error)) & (result.status != Status.DIVERGED)
    return sure | (y == 0).all(own)


def estimates(result: Result, y: Tensor, axes: int, settings: dict[str, Any]) -> list[str]:
    if not y.any():
        return []
    found = [f"{float(result.support_probability.mean()):.1%} of the unknowns nonzero"]
    if "noise" in settings["tune"] and result.noise_variance is not None:
        own = tuple(range(-axes, 0))
        ratio = abs2(y).mean(own) / result.noise_variance.unsqueeze(-1).mean(own) - 1
        found.append(f"a median SNR of {float(db(ratio.clamp(min=1e-3)).nanmedian()):.0f} dB")
    tuned = " A prior was tuned for each octave." if settings["bands"] is not None else ""
    return [f"Estimated {' and '.join(found)}.{tuned}"]


def doubts(result: Result, trusted: Tensor) -> list[str]:
    if trusted.all():
        return []
    diverged = int((result.status == Status.DIVERGED).sum())
    aside = f" ({diverged} diverged)" if diverged else ""
    return [
        f"Do not trust {int((~trusted).sum())} of {trusted.numel()} answers{aside}: "
        "the measurements are too few or too noisy for how sparse the signal is. "
        "Measure more, or say more of it: groups, joint, a basis."
    ]
