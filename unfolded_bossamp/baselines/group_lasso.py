"""The group lasso by ADMM (Boyd, Parikh, Chu, Peleato and Eckstein, 2011)."""

import math
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._checks import check_number
from .._limits import require_memory
from .._tensors import abs2
from ..messages import Problem, State, Step
from ..operators import Dense, Operator
from ..solver.driver import Driver
from .iterative import Iterative, checked_groups, checked_setting, for_each_vector


class GroupLasso(Iterative):
    """Minimizes |y - A x|^2 / 2 + penalty * (the sum of the groups' norms). The defaults are the paper's.

    Args:
        A: The matrix. It is factorized once.
        groups: A `Groups`, of any sizes.
        penalty: A number, or one for each vector of `y`. By default a tenth of the least that gives x = 0.
        rho: ADMM's step. 1 suits unit columns and the default penalty; a smaller penalty wants a smaller one.
        alpha: ADMM's over-relaxation.
        max_iter: The most iterations.
        tol: The relative tolerance on ADMM's two residuals; 0 runs all `max_iter` iterations.
        absolute_tol: The absolute one, for each entry. It shrinks in proportion for a `y` of norm below 1.
    """

    penalty: Tensor | None
    _remedy = "Try a larger max_iter, or a rho near the squared norm of a column."

    def __init__(
        self,
        A: Any,
        groups: Any,
        penalty: Any = None,
        *,
        rho: float = 1.0,
        alpha: float = 1.0,
        max_iter: int = 100,
        tol: float = 1e-2,
        absolute_tol: float = 1e-4,
    ) -> None:
        super().__init__(A, max_iter, tol)
        self.groups, self.absolute_tol = (
            checked_groups(groups, self.operator),
            check_number(absolute_tol, "absolute_tol", 0),
        )
        self.rho, self.alpha = check_number(rho, "rho"), check_number(alpha, "alpha")
        if rho <= 0 or not 0 < alpha < 2:
            raise ValueError(f"rho must be positive and alpha between 0 and 2, not {rho} and {alpha}.")
        self.register_buffer("penalty", None if penalty is None else checked_setting(penalty, "penalty", self.operator))

    def largest_penalty(self, y: Any) -> Tensor:
        """The least penalty at which the solution is zero, for each vector of `y`."""
        return self._largest_norm(self.operator.adjoint(y))

    def _preparation(self) -> tuple[Any, Hashable]:
        return partial(_whiten, self.rho), self.rho

    def _largest_norm(self, vectors: Tensor) -> Tensor:
        return self.groups.pool(abs2(vectors)).amax(-1).sqrt()

    def _start(self, state: State, problem: Problem) -> tuple[State, Problem]:
        correlation = problem.operator.adjoint(problem.y)
        penalty = 0.1 * self._largest_norm(correlation) if self.penalty is None else self.penalty
        constants = correlation / self.rho, for_each_vector(penalty, "penalty", problem.y) / self.rho
        # The stage's share is ADMM's unshrunk estimate and its scaled dual variable.
        return state._replace(stage=(state.x, state.x)), problem._replace(constants=constants)

    def _step(self, state: State, problem: Problem) -> State:
        whitened, (correlation, threshold), z, dual = problem.prepared, problem.constants, state.x, state.stage[1]
        target = correlation + z - dual
        x = target - whitened.adjoint(whitened(target))
        relaxed = torch.lerp(z, x, self.alpha) + dual
        norms = self.groups.pool(abs2(relaxed)).clamp(min=torch.finfo(threshold.dtype).tiny).sqrt()
        shrink = self.groups.spread((norms - threshold).relu() / norms)
        z = relaxed * shrink
        return state._replace(x=z, support_probability=shrink.sign(), stage=(x, relaxed - z))

    def _driver(self, steps: list[Step], history: bool) -> Driver:
        return Driver(steps, self.tol, history=history, advance=self._advance)

    def _advance(
        self, steps: Sequence[Step], old: State, problem: Problem, tol: Tensor, axes: tuple[int, ...]
    ) -> tuple[list[State], list[Tensor]]:
        """One step under ADMM's own stopping rule: both the primal and the dual residual are small."""
        new = steps[0](old, problem)
        vectors = (new.stage[0] - new.x, new.x - old.x, new.stage[0], new.x, new.stage[1])
        primal, change, x, z, dual = (torch.linalg.vector_norm(vector, dim=-1) for vector in vectors)
        slack = (
            math.sqrt(new.x.shape[-1]) * self.absolute_tol * torch.linalg.vector_norm(problem.y, dim=-1).clamp(max=1)
        )
        return [new], [(primal > slack + tol * x.maximum(z)) | (self.rho * (change - tol * dual) > slack)]


def _whiten(rho: float, operator: Operator, energy: Tensor, dtype: torch.dtype) -> Operator:
    """W, with (A^H A + rho I)^-1 = (I - W^H W) / rho."""
    m, n = operator.shape
    size = 3 * m * (m + n) * math.prod(operator.batch_shape) * dtype.itemsize
    require_memory(size, f"The group lasso's factorization of a {m:,} x {n:,} matrix", "Use BOSSAMP, which needs none.")
    matrix = operator.to_dense(dtype).to(dtype)
    root, failed = torch.linalg.cholesky_ex(matrix @ matrix.mH + rho * torch.eye(m, dtype=dtype, device=matrix.device))
    if not matrix.is_meta and failed.any():
        raise ValueError(f"rho = {rho:g} is too small beside this matrix. Normalize its columns, or raise rho.")
    return Dense(torch.linalg.solve_triangular(root, matrix, upper=False).contiguous())
