"""Maps of the measurements, to put in front of an operator: whitening, and taking one direction out."""

import math

import torch
from torch import Tensor

from ..utilities.tensors import abs2, eigh, with_precision
from .base import Operator, Wrapper
from .matrices import Dense

_LEAST_EIGENVALUE = 1e-10  # Of a correlation matrix, over its largest. Below this a direction has no noise.
_ROUNDING = 8  # The error of a reflection, in machine epsilons.


class Diagonal(Operator):
    """Each entry times its real weight."""

    weights: Tensor

    def __init__(self, weights: Tensor) -> None:
        super().__init__((len(weights), len(weights)))
        self.register_buffer("weights", weights)

    def forward(self, x: Tensor) -> Tensor:
        return x * self.weights

    def adjoint(self, y: Tensor) -> Tensor:
        return y * self.weights


class Without(Operator):
    """The M - 1 orthonormal coordinates of a vector at right angles to `direction`.

    A Householder reflection turns `direction` onto the last axis, which is then dropped.
    """

    normal: Tensor

    def __init__(self, direction: Tensor) -> None:
        super().__init__((len(direction) - 1, len(direction)), is_complex=direction.is_complex())
        phase = torch.where(direction[-1] == 0, 1.0, direction[-1].sgn())
        normal = torch.cat([direction[:-1], direction[-1:] + phase * direction.norm()])
        self.register_buffer("normal", normal * (math.sqrt(2) / normal.norm()))

    def forward(self, x: Tensor) -> Tensor:
        return self._reflected(x)[..., :-1]

    def adjoint(self, y: Tensor) -> Tensor:
        return self._reflected(torch.nn.functional.pad(y, (0, 1)))

    def _reflected(self, x: Tensor) -> Tensor:
        along_normal = (x * self.normal.conj()).sum(-1, keepdim=True)
        return x - along_normal * self.normal


def whitening(covariance: Tensor, dtype: torch.dtype) -> Operator:
    """The map to noise that is white, with the mean variance that it had. Directions without any noise are left out."""
    covariance = with_precision(covariance, dtype)
    if covariance.ndim == 1:
        return Diagonal((covariance.mean() / covariance).sqrt())

    # Rows in different units would hide each other in the eigenvalues, so the correlation matrix is factorized.
    deviations = covariance.diagonal().real.sqrt()
    correlation = covariance / deviations / deviations[:, None]
    values, vectors = eigh(correlation)
    rounding = len(values) * torch.finfo(values.dtype).eps
    has_noise = values > values[-1] * max(_LEAST_EIGENVALUE, rounding)
    if not has_noise.is_meta:
        values = values[has_noise]
        vectors = vectors[:, has_noise]
    gains = (deviations.square().mean() / values).sqrt()
    return Dense((vectors * gains).mH / deviations)


class Premultiplied(Wrapper):
    """`rows` after `operator`."""

    def __init__(self, rows: Operator, operator: Operator) -> None:
        shape = (rows.shape[0], operator.shape[1])
        super().__init__(operator, shape, is_complex=rows.is_complex or operator.is_complex)
        self.rows = rows
        self.real_domain = operator.real_domain

    def forward(self, x: Tensor) -> Tensor:
        return self.rows(self.operator(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(self.rows.adjoint(y))


def premultiplied(rows: Operator, operator: Operator) -> Operator:
    """`Premultiplied(rows, operator)`, as a matrix if `operator` is one."""
    if not isinstance(operator, Dense):
        return Premultiplied(rows, operator)
    matrix = rows(operator.matrix.mT).mT
    if isinstance(rows, Without):
        # Of a column along the direction that was taken out, only rounding is left. It must be exactly zero.
        energy_before = abs2(operator.matrix).sum(-2, keepdim=True)
        energy_after = abs2(matrix).sum(-2, keepdim=True)
        rounding = _ROUNDING * torch.finfo(energy_after.dtype).eps
        matrix = matrix * (energy_after > rounding**2 * energy_before)
    return Dense(matrix.contiguous())
