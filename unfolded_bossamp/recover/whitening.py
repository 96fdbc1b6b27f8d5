"""Taking a noise covariance and an offset out of the problem, so that each row is a measurement of its own."""

import dataclasses
from typing import Any

from .._tensors import moved
from ..solver import BOSSAMP, Result
from ..solver.inputs import check_mixing, checked_covariance, working_type
from ..solver.prepared import Prepared, Recipe
from ..solver.running import Frame
from .request import Data


class Whitening:
    """The solver's own changes of variables, made once for all attempts and checks. `data` is what they leave."""

    def __init__(self, data: Data, covariance: Any, intercept: bool, likelihood: Any) -> None:
        self.data, self.operator, self.frame, self.options = data, data.operator, None, {}
        if covariance is None and not intercept:
            return
        covariance = None if covariance is None else moved(checked_covariance(covariance), data.y.device)
        check_mixing(data.operator.shape[0], covariance, intercept, likelihood)
        field = (
            "complex" if data.operator.is_complex or (covariance is not None and covariance.is_complex()) else "either"
        )
        dtype, _ = working_type(data.y.dtype, data.operator, field)
        prepared = Prepared(
            data.operator, Recipe(lambda *_: None, None, dtype, False, None, False, covariance, bool(intercept))
        )
        self.frame, self.options = (
            Frame.entering(data.y, data.noise, prepared),
            {"noise_covariance": covariance, "intercept": intercept},
        )
        self.data = Data(prepared.operator, *self.frame.measured)

    def leave(self, result: Result, solver: BOSSAMP) -> Result:
        """With the intercept, and with a solver that takes measurements as the user has them."""
        if self.frame is None:
            return dataclasses.replace(result, solver=solver)
        solver = BOSSAMP(**solver.arguments() | self.options | {"operator": self.operator})
        return dataclasses.replace(
            result, intercept=self.frame.leave(result.x, result.variance).intercept, solver=solver
        )
