"""Solving problems in one piece: to unit size, through the driver, and back."""

import torch
from torch import Tensor

from ..messages import Problem, State
from ..operators import Dense, Operator
from ..solver.driver import Driver, chunk_size
from ..solver.frame import root_mean_square
from ..utilities.tensors import abs2
from .data import Findings, Levels, Observations, mean_of_known
from .iteration import Constants, Iteration
from .posterior import Sites
from .readings import as_reading
from .smoothing import Smoothing

_FIRST_NOISE = 0.01  # Under a matrix, of the measurements' power.
_LEAST_SITE_NOISE = 1e-10
_WORKSPACE_DISCOUNT = 8  # Factorizations need not fit in the cache, and in a chunk the small operations cost less.


class _Identity(Operator):
    """What measures samples that lie on the signal's grid."""

    def forward(self, x: Tensor) -> Tensor:
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        return y


def solve_whole(data: Observations, iteration: Iteration, is_stacked: bool = False) -> Findings:
    """`is_stacked` says that the rows are the real and then the imaginary parts of complex ones."""
    size = data.size()
    unit = torch.where(size > 0, size, 1.0)
    operator, gain = _with_unit_rows(data)
    m, n = operator.shape

    y = data.y / unit
    sites = Sites(y, torch.zeros_like(y.real), data.is_known, data.is_exact)
    reading = None if iteration.likelihood is None else as_reading(data.y, data.is_known, unit, is_stacked)
    constants = Constants(sites, reading, _importance(size, iteration.slices), data.given)
    ones = torch.ones_like(unit)
    problem = Problem(y, operator, ones, ones, 0 * ones, _LEAST_SITE_NOISE * ones, constants=constants)
    state = _blank_state(y, n, _first_noise(data, iteration, unit))

    workspace = iteration.most_known**2 if data.matrix is None else m * iteration.grid.size
    driver = Driver(iteration.steps(problem), tol=0.0, axes=2)
    outcome = driver.run(state, problem, chunk_size(state.x, operator, 2, workspace // _WORKSPACE_DISCOUNT))

    found = outcome.estimate.prior
    signal_size = size / gain
    return Findings(
        x=outcome.estimate.x * signal_size,
        variance=outcome.estimate.variance * signal_size.square(),
        spectrum=found["spectrum"] * signal_size.square(),
        levels=Levels(*(found[name] * size.square() for name in Levels._fields)),
        smoothing=Smoothing(*(found[name] for name in Smoothing._fields)),
        iterations=outcome.iterations,
    )


def _with_unit_rows(data: Observations) -> tuple[Operator, Tensor | float]:
    """The operator whose known rows have a mean squared norm of one, and the factor that was taken out of it."""
    if data.matrix is None:
        n = data.y.shape[-1]
        return _Identity((n, n)), 1.0
    matrix = data.matrix.matrix
    peak = matrix.detach().abs().amax((-2, -1), keepdim=True)
    peak = torch.where(peak > 0, peak, 1.0)
    energies = abs2(matrix / peak).sum(-1)
    energy = mean_of_known(energies, energies > 0)
    gain = peak.squeeze(-1) * torch.where(energy > 0, energy, 1.0).sqrt()
    return Dense(matrix / gain.unsqueeze(-1)), gain


def _importance(size: Tensor, slices: int) -> Tensor:
    """Blocks count alike, whatever their units. The slices of one count by their power, as they do in its error."""
    sizes = size.detach().reshape(len(size), -1, slices)
    relative = (sizes / root_mean_square(sizes)).nan_to_num(0.0)
    return relative.square().reshape(size.shape)


def _first_noise(data: Observations, iteration: Iteration, unit: Tensor) -> Tensor:
    if data.noise is not None:
        return data.noise / unit / unit
    if iteration.finds_noise and data.matrix is not None:
        return torch.full_like(unit, _FIRST_NOISE)
    return torch.zeros_like(unit)


def _blank_state(y: Tensor, n: int, noise: Tensor) -> State:
    shape = (*y.shape[:-1], n)
    x = y.new_zeros(()).expand(shape)
    ones = noise.new_ones(()).expand(shape)
    return State(x, ones, ones, extrinsic=x.real, residual=None, noise_variance=noise, prior={})
