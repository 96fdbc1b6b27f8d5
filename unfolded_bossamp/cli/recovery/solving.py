"""From the inputs to a result."""

import contextlib
import dataclasses
import warnings

from jsonargparse import Namespace

from ...operators import MultiCoil
from ...recover import recover
from ...recover.given import solve_and_check
from ...solver import ConvergenceWarning, Result
from ...solver.inputs import check_entries
from .inputs import Inputs
from .waiting import waiting
from .wording import naming_flags


def solve(options: Namespace, inputs: Inputs) -> Result:
    """The summary reports on convergence, so its warnings are left out. The named priors show their own progress."""
    progress = contextlib.nullcontext() if inputs.prior else waiting("Solving")
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning), progress, naming_flags():
        result = _call_library(options, inputs)
    if isinstance(inputs.operator, MultiCoil):
        return _without_background(result, inputs.operator)
    return result


def _without_background(result: Result, operator: MultiCoil) -> Result:
    """ESPIRiT's maps are zero outside the object. Nothing is measured there, so a prior would fill it in freely."""
    is_seen = (operator.maps != 0).any(dim=-3).flatten(-2)
    return dataclasses.replace(result, x=result.x * is_seen, variance=result.variance * is_seen)


def _call_library(options: Namespace, inputs: Inputs) -> Result:
    if inputs.model is not None:
        check_entries(inputs.operator)
        return solve_and_check(inputs.model, inputs.operator, inputs.y, options.noise_variance)
    return recover(
        inputs.operator,
        inputs.y,
        groups=inputs.groups,
        joint=options.joint,
        basis=inputs.basis,
        shape=inputs.shape,
        prior=inputs.prior,
        noise_variance=options.noise_variance,
        linear=options.linear,
        real=options.real,
        nonnegative=options.nonnegative,
        intercept=options.intercept,
        noise_covariance=inputs.noise_covariance,
        likelihood=inputs.likelihood,
        adapt=options.adapt,
    )
