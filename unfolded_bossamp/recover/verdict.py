"""What `recover` says of its own answer: whether to trust it, and what it estimated."""

from typing import Any

import torch
from torch import Tensor

from .._tensors import abs2
from ..messages import Problem
from ..metrics import db
from ..solver import Result, Status
from ..solver.ledger import Outcome
from ..solver.rescue import misfit
from ..solver.running import Frame

_MOST_TRUSTED_ERROR = 0.1
_CROWDED = 0.8


def judge(outcome: Outcome, problem: Problem, frame: Frame, axes: int) -> tuple[Tensor, Tensor, Tensor]:
    """For each problem: its misfit, whether to try it again, and whether to trust it."""
    (x, variance, nonzero, noise, _), own, (m, n) = outcome.estimate, tuple(range(-axes, 0)), problem.operator.shape
    diverged, missed = outcome.status == Status.DIVERGED, misfit(x, problem, own)
    # At a fixed point the misfit is below the noise. A problem that is near one has not failed: tuning creeps on.
    unsettled = (outcome.status == Status.MAX_ITER) & (missed > (2 * noise + 1e-6 * abs2(problem.y)).sum(own))  # type: ignore[operator]
    size = getattr(frame.steps[-1][0], "size", None)
    weight = 1.0 if size is None else (size / size.amax(own, keepdim=True)).square()
    error, energy = (variance * weight).sum(own), (abs2(x) * weight).sum(own)
    # With nearly as many nonzeros as measurements almost any support fits, so the posterior must be surer still.
    allowed = torch.where((nonzero.mean(own) * n > _CROWDED * m) & (m < n), _MOST_TRUSTED_ERROR**2, _MOST_TRUSTED_ERROR)
    sure = (error <= allowed * (energy + error)) & ~diverged
    return missed, diverged | unsettled, sure | (problem.y == 0).all(own)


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


def doubts(result: Result) -> list[str]:
    trusted: Any = result.trusted
    if trusted.all():
        return []
    diverged = int((result.status == Status.DIVERGED).sum())
    aside = f" ({diverged} diverged)" if diverged else ""
    return [
        f"Do not trust {int((~trusted).sum())} of {trusted.numel()} answers{aside}: "
        "the measurements are too few or too noisy for how sparse the signal is. "
        "Measure more, or say more of it: groups, joint, a basis."
    ]
