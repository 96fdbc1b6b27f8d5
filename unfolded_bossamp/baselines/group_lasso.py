"""The group lasso by ADMM (Boyd, Parikh, Chu, Peleato and Eckstein, 2011)."""

import math
from collections.abc import Hashable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..messages import Problem, State
from ..operators import Dense, Operator
from ..utilities.checks import check_number
from ..utilities.limits import require_memory
from ..utilities.tensors import abs2
from .iterative import Iterative, checked_groups, checked_setting, for_each_vector
from .shrinkage import group_shrinkage

_DEFAULT_PENALTY = 0.1  # The paper's, as a share of the least penalty that gives x = 0.


class _Constants(NamedTuple):
    correlation: Tensor  # A^H y / rho
    threshold: Tensor  # penalty / rho


class _Variables(NamedTuple):
    """ADMM's variables besides the shrunk estimate, which is `state.x`."""

    unshrunk: Tensor
    dual: Tensor  # Divided by rho.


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
        self.groups = checked_groups(groups, self.operator)
        self.absolute_tol = check_number(absolute_tol, "absolute_tol", least=0)
        self.rho = check_number(rho, "rho")
        self.alpha = check_number(alpha, "alpha")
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
        penalty = self.penalty
        if penalty is None:
            penalty = _DEFAULT_PENALTY * self._largest_norm(correlation)
        constants = _Constants(correlation / self.rho, for_each_vector(penalty, "penalty", problem.y) / self.rho)
        return state._replace(stage=_Variables(state.x, state.x)), problem._replace(constants=constants)

    def _step(self, state: State, problem: Problem) -> State:
        whitened: Operator = problem.prepared
        constants: _Constants = problem.constants

        # Least squares, pulled towards the shrunk estimate.
        target = constants.correlation + state.x - state.stage.dual
        unshrunk = target - whitened.adjoint(whitened(target))

        # Shrink the groups. What that takes off is the new dual variable.
        relaxed = torch.lerp(state.x, unshrunk, self.alpha) + state.stage.dual
        shrinkage = group_shrinkage(self.groups, relaxed, constants.threshold)
        x = relaxed * shrinkage
        return state._replace(x=x, support_probability=shrinkage.sign(), stage=_Variables(unshrunk, relaxed - x))

    def _goes_on(self, old: State, new: State, problem: Problem, tol: Tensor, axes: tuple[int, ...]) -> Tensor:
        """ADMM's own rule: until both the primal and the dual residual are small."""
        unshrunk, dual = new.stage
        slack = math.sqrt(new.x.shape[-1]) * self.absolute_tol * _norm(problem.y).clamp(max=1)
        primal_is_large = _norm(unshrunk - new.x) > slack + tol * torch.maximum(_norm(unshrunk), _norm(new.x))
        dual_is_large = self.rho * (_norm(new.x - old.x) - tol * _norm(dual)) > slack
        return primal_is_large | dual_is_large


def _norm(vectors: Tensor) -> Tensor:
    return torch.linalg.vector_norm(vectors, dim=-1)


def _whiten(rho: float, operator: Operator, energy: Tensor, dtype: torch.dtype) -> Operator:
    """W, with (A^H A + rho I)^-1 = (I - W^H W) / rho."""
    m, n = operator.shape
    size = 3 * m * (m + n) * math.prod(operator.batch_shape) * dtype.itemsize
    require_memory(size, f"The group lasso's factorization of a {m:,} x {n:,} matrix", "Use BOSSAMP, which needs none.")
    matrix = operator.to_dense(dtype).to(dtype)
    identity = torch.eye(m, dtype=dtype, device=matrix.device)
    root, failed = torch.linalg.cholesky_ex(matrix @ matrix.mH + rho * identity)
    if not matrix.is_meta and failed.any():
        raise ValueError(f"rho = {rho:g} is too small beside this matrix. Normalize its columns, or raise rho.")
    return Dense(torch.linalg.solve_triangular(root, matrix, upper=False).contiguous())
