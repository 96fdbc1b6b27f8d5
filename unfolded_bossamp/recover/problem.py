"""What was measured, in the form that every method and check takes: with white noise, and perhaps rounded."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..likelihoods import Likelihood
from ..operators import Operator
from ..solver import Result
from ..solver.batches import select
from ..solver.frame import Frame, Measured
from ..solver.inputs import check_mixing, checked_covariance, working_type
from ..solver.prepared import Prepared, Recipe, no_work
from ..utilities.tensors import moved, with_precision

_MOST_SIZE = 1e6  # Of measurements and columns in float32, and one over their least. Squares of squares must fit.


@dataclass(frozen=True)
class Origin:
    """How the user gave the problem, and so wants the result."""

    is_numpy: bool = False
    dtype: torch.dtype = torch.float32  # The real type of the user's precision.
    whitening: Frame | None = None  # If the rows were mixed, to take out an offset or a noise covariance.
    is_borrowed: bool = False  # Whether the matrix is still the caller's own array.


class InverseProblem(NamedTuple):
    """A batch of them. The noise in `y` is white, and `y` has all the leading axes of the batch."""

    operator: Operator
    y: Tensor
    noise: Tensor | None = None  # (..., 1), if it is known.
    likelihood: Likelihood | None = None
    axes: int = 1  # The trailing axes of `y` that make up one problem: 2 for joint blocks.
    grid: tuple[int, ...] = ()  # The signal's shape, if it is known.
    origin: Origin = Origin()
    ready: Prepared | None = None  # Work on the operator that planning has left, for as long as that is the same.

    @property
    def batch(self) -> tuple[int, ...]:
        return tuple(self.y.shape[: -self.axes])

    @property
    def own_axes(self) -> tuple[int, ...]:
        return tuple(range(-self.axes, 0))

    @property
    def is_tall(self) -> bool:
        """Whether there are so many rows that they show the noise by themselves."""
        m, n = self.operator.shape
        return m >= 2 * n

    @property
    def signal_shape(self) -> tuple[int, ...]:
        """The grid, or else one axis."""
        return self.grid or self.operator.shape[1:]

    def solved_by(self, solver: Any) -> Result:
        """Without a warning, since the verdict speaks of divergence."""
        is_ready = self.ready is not None and self.ready.source is self.operator
        return solver.solve_quietly(self.y, self.ready if is_ready else self.operator, self.noise)

    def pick(self, values: Any, problems: Tensor) -> Any:
        """The part of `values`, or of this problem itself, for some `problems` of the flattened batch."""
        return select(values, self.batch, self.axes, problems)

    def for_each_entry(self, values: Tensor) -> Tensor:
        """From one value for each problem to a shape that broadcasts against `x`."""
        return values.reshape(*values.shape, *(1,) * self.axes)


def noise_of(result: Result) -> Tensor:
    """As a problem holds it, (..., 1). It is zero if the solver knows of none."""
    if result.noise_variance is None:
        return torch.zeros_like(result.variance[..., :1])
    return result.noise_variance.unsqueeze(-1)


def has_complex_signal(operator: Operator, y: Tensor, said_real: bool) -> bool:
    if said_real or operator.real_domain:
        return False
    return operator.is_complex or y.is_complex()


def column_energy(operator: Operator, dtype: torch.dtype) -> Tensor:
    """For checks and notes. Under an operator on pictures, a rough one will do."""
    energy_of = operator.rough_column_energy if len(operator.grid) > 1 else operator.column_energy
    return operator.remembered(("energy", dtype), lambda: energy_of(dtype))


def measured_power(operator: Operator, squares: Tensor) -> Tensor:
    """The mean power (..., 1) that independent entries with these mean `squares` give a measurement."""
    dtype = torch.promote_types(squares.dtype, (operator.dtype or squares.dtype).to_real())
    energy = column_energy(operator, dtype).to(squares.device)
    return (squares * energy).sum(-1, keepdim=True).to(squares.dtype) / operator.shape[0]


def whitened(problem: InverseProblem, covariance: Any, intercept: bool) -> InverseProblem:
    """Without a noise covariance and an offset, so that each row is a measurement of its own.

    These are the solver's own changes of variables, made once for all attempts and checks.
    """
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
    frame = Frame.entering(problem.y, Measured(problem.y, problem.noise), prepared)
    origin = replace(problem.origin, whitening=frame)
    return problem._replace(operator=prepared.operator, y=frame.measured.y, noise=frame.measured.noise, origin=origin)


def in_single_precision(problem: InverseProblem) -> InverseProblem:
    """Where float64 would be twice as slow, and no more exact. It stays as it is if its units need that range."""
    dtype = torch.complex64 if problem.operator.is_complex else torch.float32
    operator = problem.operator.at_precision(dtype)
    y = with_precision(problem.y, dtype)

    peaks = problem.y.nan_to_num(0.0).abs().amax(-1).numpy(force=True)
    column_norms = np.sqrt(column_energy(operator, torch.float32).numpy(force=True))
    sizes = np.concatenate([peaks[peaks != 0], column_norms[column_norms != 0]])
    if not (column_norms.any() and ((sizes > 1 / _MOST_SIZE) & (sizes < _MOST_SIZE)).all()):
        return problem
    return problem._replace(operator=operator, y=y, noise=None if problem.noise is None else problem.noise.float())
