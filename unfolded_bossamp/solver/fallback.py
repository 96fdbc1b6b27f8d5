"""Trying one linear stage after another on the problems that the last one failed."""

import dataclasses
import warnings
from typing import Any

from torch import Tensor

from .._tensors import abs2
from ..operators import Operator
from .batches import map_leaves, select
from .bossamp import BOSSAMP
from .diagnosis import Plan
from .result import ConvergenceWarning, Result, Status

DAMPING = {"amp": 0.0, "vamp": 0.3, "ep": 0.5}
_HEAVY_DAMPING = 0.7
_PER_PROBLEM = ("x", "variance", "support_probability", "iterations", "status", "noise_variance", "prior")


def solve_with_fallback(
    plan: Plan, settings: dict[str, Any], operator: Operator, y: Tensor, noise: Tensor | None
) -> tuple[Result, list[str]]:
    """The result, and notes on what was tried. `settings` are the solver's other arguments."""
    attempts = [(stage, DAMPING[stage]) for stage in plan.stages]
    if len(plan.stages) == 1 or plan.stages[-1] == "vamp":
        attempts.append((plan.stages[-1], _HEAVY_DAMPING))
    axes = 1 if settings["structure"] is None else settings["structure"]._axes
    batch = y.shape[:-axes]
    result, misfit, failed = _attempt(*attempts[0], settings, operator, y, noise, axes)
    notes = [f"Solved with {plan.stages[0].upper()}, as {plan.reason}."]
    prior = settings["prior"]
    shared_prior = all(prior._value(name).start.ndim <= axes + prior._value(name).components for name in prior._names)
    for linear, damping in attempts[1:]:
        if not failed.any():
            break
        rows = failed.flatten().nonzero().flatten()
        if shared_prior:
            few = [select(part, batch, axes, rows) for part in (operator, y, noise)]
            again, new_misfit, still = _attempt(linear, damping, settings, *few, axes)  # type: ignore[call-arg]
            found = _fields(again) | {"misfit": new_misfit, "failed": still}
        else:
            again, new_misfit, still = _attempt(linear, damping, settings, operator, y, noise, axes)
            found = select(_fields(again) | {"misfit": new_misfit, "failed": still}, batch, axes, rows)
        better = ~found["failed"] | (found["misfit"] < misfit.flatten()[rows])
        notes.append(
            f"{len(rows)} of {failed.numel()} problems did not settle; {linear.upper()} with damping {damping} "
            f"replaced {int(better.sum())} of them."
        )
        merged = _merge(_fields(result) | {"misfit": misfit, "failed": failed}, found, len(batch), rows, better)
        misfit, failed = merged.pop("misfit"), merged.pop("failed")
        result = dataclasses.replace(result, **merged, linear=linear if better.any() else result.linear)
    return result, notes


def _attempt(
    linear: str,
    damping: float,
    settings: dict[str, Any],
    operator: Operator,
    y: Tensor,
    noise: Tensor | None,
    axes: int,
) -> tuple[Result, Tensor, Tensor]:
    """A result, each problem's misfit, and whether it failed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        solver = BOSSAMP(None, linear=linear, damping=damping, noise_variance=noise, **settings).to(y.device)
        result = solver.solve(y, operator)
    own = tuple(range(-axes, 0))
    misfit = abs2(y - operator(result.x)).sum(own) if y.numel() else y.real.sum(own)
    failed = ~result.converged
    if result.noise_variance is not None:
        # At a fixed point the misfit is below the noise. Near one, tuning is only creeping on.
        allowed = (2 * result.noise_variance.unsqueeze(-1) + 1e-6 * abs2(y)).sum(own)
        failed = failed & ((misfit > allowed) | (result.status == Status.DIVERGED))
    return result, misfit, failed


def _fields(result: Result) -> dict[str, Any]:
    return {name: getattr(result, name) for name in _PER_PROBLEM}


def _merge(old: dict[str, Any], new: dict[str, Any], batch_axes: int, rows: Tensor, use: Tensor) -> dict[str, Any]:
    def put(full: Tensor, few: Tensor) -> Tensor:
        return full.reshape(-1, *full.shape[batch_axes:]).index_copy(0, rows[use], few[use]).reshape(full.shape)

    return map_leaves(put, old, new)
