"""What `recover` was asked, in the forms that its parts share."""

import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..operators import Operator
from ..solver import BOSSAMP, ConvergenceWarning, Result


class Data(NamedTuple):
    """The noise in `y` is white, and `y` has all the leading axes of the batch."""

    operator: Operator
    y: Tensor
    noise: Tensor | None  # (..., 1), if it was told.

    def solved_by(self, solver: BOSSAMP) -> Result:
        """Without a warning, since the verdict speaks of divergence."""
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            return solver.solve(self.y, self.operator, noise_variance=self.noise)

    def solver(self, settings: dict[str, Any], *, own: bool = True) -> BOSSAMP:
        """A solver for these measurements, and for new ones of another count. Unless `own`, it has no operator."""
        told = {} if self.noise is None else {"noise_variance": self.noise.mean().nan_to_num(0.0)}
        solver = BOSSAMP(self.operator if own else None, **(settings | told))
        if solver.first_layer.damping.device != self.y.device:
            solver.to(self.y.device)
        return solver


class Evidence(NamedTuple):
    """How an answer fares on measurements that it has not seen. Each is (..., 1): a mean over a vector's rows."""

    error: Tensor  # The squared residual.
    expected: Tensor  # The part of it that the answer's variance accounts for,
    noise: Tensor  # and the part that its noise does.
    power: Tensor  # What the error would be for an answer of zero.
    drift: Tensor  # The squared distance, as A sees it, between that answer and the one from all rows.
    rows: Tensor  # How many real numbers these are means of.
    known_excess: Tensor | None = None  # Of the error over its two parts, if other problems have shown it.


class Verdict(NamedTuple):
    """One of each for every problem."""

    doubt: Tensor
    error: Tensor  # On the unseen measurements, by which answers are compared.
    inflation: Tensor  # How much larger that is than the answer's variance claims.
    signal: Tensor  # The probability that y holds any.


class Found(NamedTuple):
    result: Result
    evidence: Evidence
    solver: BOSSAMP
    notes: list[str]
    data: Data | None = None  # What was solved, if that is a copy in float32.
    verdict: Verdict | None = None  # On this evidence, if the search needed one already.


def per_problem(result: Result) -> dict[str, Any]:
    """The fields of a result that each problem has for itself."""
    names = ("x", "variance", "support_probability", "iterations", "status", "noise_variance", "coefficients")
    return {name: getattr(result, name) for name in names}


def own_axes(solver: BOSSAMP) -> tuple[int, ...]:
    """The trailing axes that make up one problem."""
    return tuple(range(-solver.first_layer.denoiser.problem_axes, 0))


def energy_of(operator: Operator, dtype: torch.dtype) -> Tensor:
    return operator.remembered(("energy", dtype), lambda: operator.column_energy(dtype))


def as_seen(operator: Operator, squares: Tensor) -> Tensor:
    """The mean power (..., 1) that independent entries with these mean `squares` give a measurement."""
    energy = energy_of(operator, torch.promote_types(squares.dtype, (operator.dtype or squares.dtype).to_real()))
    return (squares * energy.to(squares.device)).sum(-1, keepdim=True).to(squares.dtype) / operator.shape[0]
