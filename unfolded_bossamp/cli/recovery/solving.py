"""From the inputs to a result."""

import warnings

import torch
from jsonargparse import Namespace

from ..._checks import check_finite
from ...recover import recover
from ...solver import BOSSAMP, ConvergenceWarning, Result
from ...solver.inputs import check_entries
from .inputs import Inputs


def solve(options: Namespace, inputs: Inputs) -> Result:
    """The summary reports on convergence, so its warnings are left out."""
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning), torch.no_grad():
        return _recover(options, inputs) if inputs.model is None else _apply(options, inputs)


def _recover(options: Namespace, inputs: Inputs) -> Result:
    return recover(
        inputs.operator,
        inputs.y,
        groups=inputs.groups,
        joint=options.joint,
        basis=inputs.basis,
        shape=inputs.shape,
        noise_variance=options.noise_variance,
        linear=options.linear,
    )


def _apply(options: Namespace, inputs: Inputs) -> Result:
    model, operator, y = inputs.model, inputs.operator, inputs.y
    check_finite(y, "y")
    check_entries(operator)
    if isinstance(model, BOSSAMP):
        return model.solve(y, None if operator is model.operator else operator, noise_variance=options.noise_variance)
    raise ValueError(f"{options.model} holds a BlockLISTA, a baseline. Run it with evaluate, or from Python.")
