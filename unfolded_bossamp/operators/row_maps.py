"""Maps of the measurements, to put in front of an operator: whitening, and taking one direction out."""

import torch
from torch import Tensor

from .._tensors import abs2, with_precision
from .base import Operator
from .matrices import Dense


class Diagonal(Operator):
    weights: Tensor

    def __init__(self, weights: Tensor) -> None:
        super().__init__((len(weights), len(weights)))
        self.register_buffer("weights", weights)

    def forward(self, x: Tensor) -> Tensor:
        return x * self.weights

    def adjoint(self, y: Tensor) -> Tensor:
        return y * self.weights


class Without(Operator):
    """The M - 1 orthonormal coordinates of a vector at right angles to `direction`, by one Householder reflection."""

    normal: Tensor

    def __init__(self, direction: Tensor) -> None:
        super().__init__((len(direction) - 1, len(direction)), is_complex=direction.is_complex())
        phase = torch.where(direction[-1] == 0, 1.0, direction[-1].sgn())
        normal = torch.cat([direction[:-1], direction[-1:] + phase * direction.norm()])
        self.register_buffer("normal", normal * (2**0.5 / normal.norm()))

    def forward(self, x: Tensor) -> Tensor:
        return self._reflected(x)[..., :-1]

    def adjoint(self, y: Tensor) -> Tensor:
        return self._reflected(torch.nn.functional.pad(y, (0, 1)))

    def _reflected(self, x: Tensor) -> Tensor:
        return x - (x * self.normal.conj()).sum(-1, keepdim=True) * self.normal


def whitening(covariance: Tensor, dtype: torch.dtype) -> Operator:
    """The map to noise that is white, with the mean variance that it had. Directions without any noise are left out."""
    covariance = with_precision(covariance, dtype)
    if covariance.ndim == 1:
        return Diagonal((covariance.mean() / covariance).sqrt())
    # Rows in different units would hide each other in the eigenvalues.
    size = covariance.diagonal().real.sqrt()
    values, vectors = torch.linalg.eigh(covariance / size / size[:, None])
    kept = values > values[-1] * max(1e-10, len(values) * torch.finfo(values.dtype).eps)
    if not kept.is_meta:
        values, vectors = values[kept], vectors[:, kept]
    return Dense((vectors * (size.square().mean() / values).sqrt()).mH / size)


class Premultiplied(Operator):
    def __init__(self, rows: Operator, operator: Operator) -> None:
        super().__init__((rows.shape[0], operator.shape[1]), is_complex=rows.is_complex or operator.is_complex)
        self.operator, self.rows, self.real_domain = operator, rows, operator.real_domain

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.operator.batch_shape

    def forward(self, x: Tensor) -> Tensor:
        return self.rows(self.operator(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(self.rows.adjoint(y))


def premultiplied(rows: Operator, operator: Operator) -> Operator:
    """`rows` after `operator`."""
    if not isinstance(operator, Dense):
        return Premultiplied(rows, operator)
    matrix = rows(operator.matrix.mT).mT
    if isinstance(rows, Without):  # Of a column along that direction only rounding is left.
        before, after = (abs2(each).sum(-2, keepdim=True) for each in (operator.matrix, matrix))
        matrix = matrix * (after > (8 * torch.finfo(after.dtype).eps) ** 2 * before)
    return Dense(matrix.contiguous())
