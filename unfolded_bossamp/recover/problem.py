"""What was measured, in the form that every method and check takes."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..likelihoods import Likelihood
from ..operators import Operator
from ..solver import Result
from ..solver.batches import select


@dataclass(frozen=True)
class Origin:
    """How the user gave the problem, and so wants the result."""

    is_numpy: bool = False
    dtype: torch.dtype = torch.float32  # The real type of the user's precision.
    whitening: Any = None  # A `Whitening`, if the rows were mixed to take out an offset or a noise covariance.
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

    def solved_by(self, solver: Any) -> Result:
        """Without a warning, since the verdict speaks of divergence."""
        return solver.solve_quietly(self.y, self.operator, self.noise)

    def pick(self, values: Any, problems: Tensor) -> Any:
        """The part of `values`, or of this problem itself, for some `problems` of the flattened batch."""
        return select(values, self.batch, self.axes, problems)

    def for_each_entry(self, values: Tensor) -> Tensor:
        """From one value for each problem to a shape that broadcasts against `x`."""
        return values.reshape(*values.shape, *(1,) * self.axes)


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
