"""Taking a noise covariance and an offset out of the problem, so that each row is a measurement of its own."""

import dataclasses
from typing import Any, NamedTuple

from torch import Tensor

from ..operators import Operator
from ..solver import Result
from ..solver.inputs import check_mixing, checked_covariance, working_type
from ..solver.prepared import Prepared, Recipe, no_work
from ..solver.running import Frame
from ..utilities.tensors import moved
from .problem import InverseProblem


class Whitening(NamedTuple):
    """The solver's own changes of variables, made once for all attempts and checks."""

    frame: Frame
    operator: Operator  # The user's.
    covariance: Tensor | None
    intercept: bool

    def intercept_of(self, result: Result) -> Tensor | None:
        return self.frame.leave(result.x, result.variance).intercept


def whitened(problem: InverseProblem, covariance: Any, intercept: bool) -> InverseProblem:
    if covariance is None and not intercept:
        return problem
    operator = problem.operator
    is_complex = operator.is_complex
    if covariance is not None:
        covariance = moved(checked_covariance(covariance), problem.y.device)
        is_complex = is_complex or covariance.is_complex()
    check_mixing(operator.shape[0], covariance, intercept, problem.likelihood)

    dtype, _ = working_type(problem.y.dtype, operator, "complex" if is_complex else "either")
    prepared = Prepared(operator, Recipe(no_work, None, dtype, False, covariance=covariance, intercept=bool(intercept)))
    frame = Frame.entering(problem.y, problem.noise, prepared)
    origin = dataclasses.replace(problem.origin, whitening=Whitening(frame, operator, covariance, bool(intercept)))
    return problem._replace(operator=prepared.operator, y=frame.measured.y, noise=frame.measured.noise, origin=origin)
