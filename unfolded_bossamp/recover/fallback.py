"""Trying one linear stage after another on the problems that the last one failed."""

import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._tensors import real_type
from ..operators import Operator
from ..solver import BOSSAMP, ConvergenceWarning, Result
from ..solver.batches import map_leaves, select
from .diagnosis import Plan
from .verdict import judge

_DAMPING = {"amp": 0.0, "vamp": 0.3, "ep": 0.5}
_HEAVY_DAMPING = 0.7
_PER_PROBLEM = (
    "x",
    "variance",
    "support_probability",
    "iterations",
    "status",
    "noise_variance",
    "prior",
    "coefficients",
)


class Data(NamedTuple):
    operator: Operator
    y: Tensor
    noise: Tensor | None


class _Attempt(NamedTuple):
    fields: dict[str, Any]  # Those of a Result that each problem has for itself.
    misfit: Tensor
    failed: Tensor


def solve_with_fallback(plan: Plan, settings: dict[str, Any], data: Data, axes: int) -> tuple[Result, list[str]]:
    """The result, and notes on what was tried. `settings` are the solver's other arguments."""
    stages = [(stage, _DAMPING[stage]) for stage in plan.stages]
    if len(plan.stages) == 1 or plan.stages[-1] == "vamp":
        stages.append((plan.stages[-1], _HEAVY_DAMPING))
    batch, answered = data.y.shape[:-axes], plan.stages[0]
    best = _attempt(*stages[0], settings, data, axes)
    notes = [f"Solved with {answered.upper()}, as {plan.reason}."]
    for linear, damping in stages[1:]:
        if not len(rows := best.failed.flatten().nonzero().flatten()):
            break
        if settings["prior"].per_problem_names(axes):  # Such a prior fits only the whole batch.
            again = select(_attempt(linear, damping, settings, data, axes), batch, axes, rows)
        else:
            again = _attempt(linear, damping, settings, select(data, batch, axes, rows), axes)
        better = ~again.failed | (again.misfit < best.misfit.flatten()[rows])
        best, answered = _merge(best, again, rows, better), linear if better.any() else answered
        notes.append(
            f"{len(rows)} of {best.failed.numel()} problems did not settle; {linear.upper()} with damping {damping} "
            f"replaced {int(better.sum())} of them."
        )
    return Result(**best.fields, linear=answered), notes


def _attempt(linear: str, damping: float, settings: dict[str, Any], data: Data, axes: int) -> _Attempt:
    operator, y, noise = data
    solver = BOSSAMP(None, linear=linear, damping=damping, noise_variance=noise, **settings)
    solver.to(y.device, real_type(torch.promote_types(y.dtype, operator.dtype or y.dtype)))
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        outcome, problem, frame = solver.run_layers(y, operator, None, history=False)
    result = frame.result(outcome, linear, "prior" in solver.tune)
    misfit, failed, trusted = judge(outcome, problem, frame, axes)
    return _Attempt({name: getattr(result, name) for name in _PER_PROBLEM} | {"trusted": trusted}, misfit, failed)


def _merge(old: _Attempt, new: _Attempt, rows: Tensor, use: Tensor) -> _Attempt:
    def put(full: Tensor, few: Tensor) -> Tensor:
        return full.reshape(-1, *full.shape[old.failed.ndim :]).index_copy(0, rows[use], few[use]).reshape(full.shape)

    return map_leaves(put, old, new)
