"""What EP and SBL share: the matrix itself, and of a tall one its N x N form."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..messages import Problem
from ..operators import Dense, Operator
from ..utilities.limits import require_memory
from ..utilities.tensors import abs2, has_doubles, with_precision
from .base import Stage


class _Matrices(NamedTuple):
    whole: Dense
    square: Dense | None  # R of A = Q R, if A is tall.
    rotation: Dense | None  # Q^H
    directions: Dense | None = None  # For SBL: the left singular vectors of R or A with unit columns, as rows.


class ReducedSystem(NamedTuple):
    """A problem with the same posterior, in no more rows than it needs."""

    operator: Dense
    y: Tensor
    unexplained: Tensor  # The energy of y in the rows that are gone.
    rows: float  # How many there were.


class Explicit(Stage):
    needs_noise = True

    def preparation_key(self) -> Any:
        return Explicit if type(self).prepare is Explicit.prepare else self

    def workspace(self, operator: Operator) -> int:
        m, n = operator.shape
        return 3 * min(m, n) * (min(m, n) + n)

    def prepare(self, operator: Operator, energy: Tensor, dtype: torch.dtype) -> _Matrices:
        m, n = operator.shape
        require_memory(
            max(self.workspace(operator), 3 * m * n) * (16 if dtype.is_complex else 8),
            f"{self.name.upper()} on a {m:,} x {n:,} operator",
            'Use linear="vamp" or "amp".',
            energy.device,
        )
        matrix = operator.to_dense(dtype).to(dtype)
        # Their variances cancel too many digits for float32, so double is used wherever the device has it.
        matrix = with_precision(matrix, torch.float64) if has_doubles(matrix.device) else matrix
        if m <= n:
            return _Matrices(Dense(matrix), None, None)
        columns, square = torch.linalg.qr(matrix)
        return _Matrices(Dense(matrix), Dense(square), Dense(columns.mH.resolve_conj()))

    def _system(self, problem: Problem, reduce: bool = True) -> ReducedSystem:
        whole, square, rotation, _ = problem.prepared
        y = problem.y.to(whole.matrix.dtype)
        if rotation is None or not reduce:
            return ReducedSystem(whole, y, torch.zeros_like(y[..., :1].real), y.shape[-1])
        turned = rotation(y)
        return ReducedSystem(square, turned, abs2(y - rotation.adjoint(turned)).sum(-1, keepdim=True), y.shape[-1])


def inverse_root(covariance: Tensor, noise: Tensor) -> Tensor:
    """The triangular W with W^H W = (covariance + noise I)^-1. `noise` is (..., 1, 1)."""
    identity = torch.eye(covariance.shape[-1], dtype=covariance.dtype, device=covariance.device)
    root, _ = torch.linalg.cholesky_ex(torch.addcmul(covariance, noise, identity))
    return torch.linalg.solve_triangular(root, identity, upper=False)
