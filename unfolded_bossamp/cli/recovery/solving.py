"""From the inputs to a result."""

import contextlib
import warnings

import torch
from jsonargparse import Namespace

from ...files.notes import tell
from ...recover import recover
from ...recover.given import solve_and_check
from ...solver import BOSSAMP, ConvergenceWarning, Result
from ...solver.inputs import check_entries
from .inputs import Inputs
from .waiting import waiting
from .wording import naming_flags


def solve(options: Namespace, inputs: Inputs) -> Result:
    """The summary reports on convergence, so its warnings are left out."""
    shows_own_progress = inputs.prior == "learn" or options.adapt
    progress = contextlib.nullcontext() if shows_own_progress else waiting("Solving")
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning), progress, naming_flags():
        if inputs.model is None:
            return _recover(options, inputs)
        check_entries(inputs.operator)
        if options.check and isinstance(inputs.model, BOSSAMP):
            return solve_and_check(inputs.model, inputs.operator, inputs.y, options.noise_variance)
        if options.check:
            tell("A saved spectrum solver is not checked. For a check, use --prior spectrum instead of --model.")
        with torch.no_grad():
            return inputs.model.solve(inputs.y, inputs.operator, noise_variance=options.noise_variance)


def _recover(options: Namespace, inputs: Inputs) -> Result:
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
        adapt=options.adapt and inputs.prior == "picture",
        check=options.check,
    )
