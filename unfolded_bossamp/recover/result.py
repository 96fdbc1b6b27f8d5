"""From an answer and its report to the result that the user gets."""

import dataclasses
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..solver import ConvergenceWarning, Result
from ..solver.result import Later
from ..utilities.tensors import with_precision
from .answer import Answer, per_problem
from .checks import Report
from .modes import own_modes
from .problem import InverseProblem, Origin


def to_result(answer: Answer, report: Report, problem: InverseProblem) -> Result:
    if report.warning:
        warnings.warn(report.warning, ConvergenceWarning, stacklevel=3)
    origin = problem.origin
    whitening = origin.whitening
    result = dataclasses.replace(answer.result, variance=report.variance, support_probability=report.support)
    fields = per_problem(result) | {"prior": result.prior, "trusted": report.trusted}

    posed: dict[str, Any] = {"operator": answer.problem.operator}
    if whitening is not None:  # The user's solver takes measurements as the user has them.
        fields["intercept"] = whitening.intercept_of(result)
        posed = {"operator": whitening.operator, "noise_covariance": whitening.covariance}
        posed["intercept"] = whitening.intercept
    return Result(
        **_converted(fields, origin),
        linear=result.linear,
        notes=(*answer.notes, *report.notes),
        solver=Later(partial(_made, answer.make_solver, posed)),
        grid=problem.grid,
    )


def _made(make_solver: Callable[..., nn.Module], posed: dict[str, Any]) -> nn.Module:
    with own_modes():
        return make_solver(**posed)


def _converted(value: Any, origin: Origin) -> Any:
    """In the user's precision, and as NumPy if `y` was."""
    if isinstance(value, dict):
        return {name: _converted(inner, origin) for name, inner in value.items()}
    if not isinstance(value, Tensor):
        return value
    if origin.dtype == torch.float64 and (value.is_floating_point() or value.is_complex()):
        value = with_precision(value, origin.dtype)
    return np.array(value.numpy(force=True)) if origin.is_numpy else value
