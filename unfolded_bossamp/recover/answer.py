"""What a method returns, and the checks take."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor, nn

from ..solver import Result
from .evidence import Evidence
from .moves import Move
from .problem import InverseProblem

Solve = Callable[[InverseProblem], Result]


class Answer(NamedTuple):
    result: Result
    problem: InverseProblem  # As it was solved: perhaps in float32, or with its noise estimated.

    #: The method again, with the choices that it has made, on other measurements of a batch of the same shape.
    again: Solve

    #: Makes the user's solver. Its keywords are the operator, and any `noise_covariance` and `intercept`.
    make_solver: Callable[..., nn.Module]

    #: From the answer to another signal of its kind, for the bootstrap.
    move: Move

    notes: tuple[str, ...] = ()
    evidence: Evidence | None = None  # On held-out rows, if the method has that without a further solve.
    is_calibrated: bool = True  # Otherwise its variance says only where the error lies, not how large it is.
    is_tuned: bool = True  # Whether the prior was fitted to these measurements, and so would fit pure noise too.


def per_problem(result: Result) -> dict[str, Any]:
    """The fields of a result that each problem has for itself."""
    names = ("x", "variance", "support_probability", "iterations", "status", "noise_variance", "coefficients")
    return {name: getattr(result, name) for name in names}


def noise_of(result: Result) -> Tensor | None:
    """As a problem holds it, (..., 1)."""
    return None if result.noise_variance is None else result.noise_variance.unsqueeze(-1)
