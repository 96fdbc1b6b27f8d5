"""From the inputs to a result."""

import contextlib
import warnings

from jsonargparse import Namespace

from ...recover import recover
from ...recover.given import solve_and_check
from ...solver import ConvergenceWarning, Result
from ...solver.inputs import check_entries
from .inputs import Inputs
from .waiting import waiting
from .wording import naming_flags


def solve(options: Namespace, inputs: Inputs) -> Result:
    """The summary reports on convergence, so its warnings are left out. The named priors show their own progress."""
    with (
        warnings.catch_warnings(action="ignore", category=ConvergenceWarning),
        contextlib.nullcontext() if inputs.prior else waiting("Solving"),
        naming_flags(),
    ):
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
