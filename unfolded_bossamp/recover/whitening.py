"""Taking a noise covariance and an offset out of the problem, so that each row is a measurement of its own."""

import dataclasses
from typing import Any

from .._tensors import moved
from ..solver import Result
from ..solver.inputs import check_mixing, checked_covariance, working_type
from ..solver.prepared import Prepared, Recipe, no_work
from ..solver.running import Frame
from .request import Data


class Whitening:
    """The solver's own changes of variables, made once for all attempts and checks. `data` is what they leave.

    With `options`, a solver takes the measurements as the user has them.
    """

    def __init__(self, data: Data, covariance: Any, intercept: bool, likelihood: Any) -> None:
        self.data, self.frame, self.options = data, None, {}
        if covariance is None and not intercept:
            return
        covariance = None if covariance is None else moved(checked_covariance(covariance), data.y.device)
        check_mixing(data.operator.shape[0], covariance, intercept, likelihood)
        field = (
            "complex" if data.operator.is_complex or (covariance is not None and covariance.is_complex()) else "either"
        )
        dtype, _ = working_type(data.y.dtype, data.operator, field)
        prepared = Prepared(
            data.operator, Recipe(no_work, None, dtype, False, None, False, covariance, bool(intercept))
        )
        self.frame, self.options = (
            Frame.entering(data.y, data.noise, prepared),
            {"operator": data.operator, "noise_covariance": covariance, "intercept": intercept},
        )
        self.data = Data(prepared.operator, *self.frame.measured)

    def leave(self, result: Result) -> Result:
        """With the intercept."""
        if self.frame is None:
            return result
        return dataclasses.replace(result, intercept=self.frame.leave(result.x, result.variance).intercept)
