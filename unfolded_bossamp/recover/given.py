"""The same check for a solver that the user brings, such as a trained one."""

import dataclasses
from typing import Any

import torch

from ..likelihoods import Gaussian
from ..operators import Operator
from ..solver import BOSSAMP, Result
from ..solver.inputs import checked_y, with_batch_axes
from .attempts import attempt
from .request import Data
from .verdict import doubts, judged
from .whitening import Whitening


@torch.no_grad()
def solve_and_check(solver: BOSSAMP, operator: Operator, y: Any, noise_variance: float | None = None) -> Result:
    """Its result, with `trusted` and, as the one note, any doubt."""
    y = checked_y(y, operator, solver.first_layer.denoiser.problem_axes)
    (solver.likelihood or Gaussian()).check_values(y)
    y = with_batch_axes(y, operator)
    noise = None if noise_variance is None else torch.full_like(y[..., :1].real, noise_variance)
    whitening, plain = Whitening(Data(operator, y, noise), solver.noise_covariance, solver.intercept, None), solver
    if whitening.frame is not None:
        plain = BOSSAMP(**solver.arguments() | {"operator": None, "noise_covariance": None, "intercept": False})
        plain.layers = solver.layers
    (fields, _, verdict), prior = attempt(plain, whitening.data)
    result = whitening.leave(judged(Result(**fields, prior=prior, linear=solver.linear), verdict, False))
    advice = " A model serves only measurements in the units, and of the kind of signal, that it was made for."
    return dataclasses.replace(result, solver=solver, notes=tuple(note + advice for note in doubts(verdict, [])))
