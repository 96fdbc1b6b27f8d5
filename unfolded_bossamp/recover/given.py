"""The same checks for a solver that the user brings, such as a trained one."""

import dataclasses
from typing import Any

from ..operators import Operator
from ..solver import BOSSAMP, Result
from . import moves
from .answer import Answer
from .checks import checked
from .methods.base import as_finished
from .modes import own_modes
from .parsing import checked_problem
from .whitening import whitened

_ADVICE = "A model serves only measurements in the units, and of the kind of signal, that it was made for."


def solve_and_check(solver: BOSSAMP, operator: Operator, y: Any, noise_variance: float | None = None) -> Result:
    """Its result, with `trusted` and, as the one note, any doubt."""
    layer = solver.first_layer
    with own_modes():
        problem = checked_problem(operator, y, noise_variance, solver.likelihood, layer.denoiser.problem_axes, None)
        problem = whitened(problem, solver.noise_covariance, solver.intercept)
        whitening = problem.origin.whitening
        plain = solver if whitening is None else _without_whitening(solver)

        grid = problem.grid or operator.shape[1:]
        move = moves.STAY if layer.denoiser.is_entrywise else moves.shift(grid)
        result = problem.solved_by(plain)
        answer = Answer(
            result if solver.tol else as_finished(result),
            problem,
            again=lambda other: other.solved_by(plain),
            make_solver=lambda: solver,
            move=move,
            is_calibrated=layer.linear.needs_slope,
            is_tuned=False,
        )
        report = checked(answer, problem)
        intercept = None if whitening is None else whitening.intercept_of(result)
    notes = (f"{report.warning} {_ADVICE}",) if report.warning else ()
    return dataclasses.replace(
        answer.result, variance=report.variance, trusted=report.trusted, intercept=intercept, solver=solver, notes=notes
    )


def _without_whitening(solver: BOSSAMP) -> BOSSAMP:
    plain = BOSSAMP(**solver.arguments() | {"operator": None, "noise_covariance": None, "intercept": False})
    plain.layers = solver.layers
    return plain
