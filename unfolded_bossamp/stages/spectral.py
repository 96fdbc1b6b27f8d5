"""What VAMP and Annealed share: the posterior of `x` given `y` and a cavity N(z, tau), through the spectrum."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..messages import Problem, State
from ..operators import Operator
from ..operators.masks import has_padding
from ..utilities.tensors import abs2
from .base import Stage, columns_of, present
from .least_squares import conjugate_gradients
from .spectrum import Spectrum, spectrum_of


class SpectralSystem(NamedTuple):
    """A problem as its spectrum sees it. Under `Blocks`, each tensor has a further axis for them."""

    y: Tensor  # Rotated as the operator's rows are.
    unexplained: Tensor  # The energy of y that the rotation left behind.
    eigenvalues: Tensor
    counts: Tensor
    step: Tensor  # 1, where the columns are not normalized.
    unknowns: Tensor  # The columns that are not zero.
    noisy_rows: Tensor | int  # The rows that are not padding.


class Fit(NamedTuple):
    """In units of tau, the posterior mean is z + A^H weights, with weights = (A A^H + ratio)^-1 (y - A z)."""

    weights: Tensor
    ratio: Tensor  # The noise over tau.
    resolved: Tensor  # The degrees of freedom that the measurements fix,
    slack: Tensor  # and those of the measured directions that the noise leaves open.


class Spectral(Stage):
    needs_noise = True

    def preparation_key(self) -> Any:
        return Spectral if type(self).prepare is Spectral.prepare else self

    def prepare(self, operator: Operator, energy: Tensor, dtype: torch.dtype) -> Spectrum:
        return spectrum_of(operator, columns_of(energy).step, dtype)

    def _with_system(self, problem: Problem) -> Problem:
        spectrum: Spectrum = problem.prepared
        if not spectrum.normalized:
            problem = problem._replace(step=torch.ones_like(problem.floor), blind=torch.zeros_like(problem.floor))
        y, unexplained = spectrum.rotated(problem.y)
        step = spectrum.for_each_block(problem.step)
        unknowns = ((step > 0).to(step.dtype).mean(-1, keepdim=True) * spectrum.operator.shape[1]).round().clamp(min=1)
        eigenvalues, counts = spectrum.for_each_problem(y.shape[:-1])
        rows: Tensor | int = spectrum.rows
        if has_padding(problem.operator):
            rows = counts.sum(-1, keepdim=True).maximum((problem.y != 0).sum(-1, keepdim=True))
        return problem._replace(constants=SpectralSystem(y, unexplained, eigenvalues, counts, step, unknowns, rows))

    def _observed(self, state: State, problem: Problem, least: Tensor | float = 0.0) -> tuple[SpectralSystem, Tensor]:
        """The system, with the likelihood's stand-ins if there are any, and the noise, of `least` or more."""
        system = problem.constants
        y, noise = state.measurements(problem)
        if y is not problem.y:
            system = SpectralSystem(*problem.prepared.rotated(y), *system[2:])
        return system, problem.prepared.for_each_block(present(noise).clamp(min=problem.floor + least))

    def _fit(self, problem: Problem, residual: Tensor, ratio: Tensor) -> Fit:
        operator, system = problem.prepared.operator, problem.constants
        inverse = 1 / (system.eigenvalues + ratio)
        if steps := problem.prepared.solver_steps:
            weights = conjugate_gradients(
                lambda v: operator(system.step * operator.adjoint(v)) + ratio * v, residual, steps
            )
        else:
            weights = residual * inverse
        resolved = (system.counts * system.eigenvalues * inverse).sum(-1, keepdim=True)
        slack = ratio * (system.counts * inverse).sum(-1, keepdim=True)
        return Fit(weights, ratio, resolved.clamp(min=torch.finfo(ratio.dtype).tiny ** 0.5), slack)

    def _misfit(self, system: SpectralSystem, fit: Fit) -> Tensor:
        """|y - A x|^2 at the posterior mean."""
        return abs2(fit.ratio * fit.weights).sum(-1, keepdim=True) + system.unexplained
