"""Expectation propagation with a variance for each entry, for coherent matrices. An iteration is O(M^2 N)."""

from typing import Any

import torch
from torch import Tensor

from .._limits import require_memory
from .._tensors import abs2, with_precision
from ..operators import Dense, Operator
from ..priors import Posterior
from .linear import Columns, Decoupled, LinearStage, columns_of, damp, divide_out, next_belief, odds_of, present
from .state import Problem, State


class EPStage(LinearStage):
    """With `ties`, the entries of each group are known to be equal: one unknown, with the sum of their columns."""

    name = "ep"

    def workspace(self, operator: Operator) -> int:
        m, n = operator.shape
        return 3 * m * (m + n)

    def prepare(self, operator: Operator, dtype: torch.dtype, inspect: bool) -> tuple[Columns, Any]:
        require_memory(
            self.workspace(operator) * (16 if dtype.is_complex else 8),
            f"EP on a {operator.shape[0]:,} x {operator.shape[1]:,} operator",
            'Use linear="vamp" or "amp".',
        )
        matrix = operator.to_dense(dtype).to(dtype)
        columns = columns_of(abs2(matrix).sum(-2))
        if self.ties is not None:
            matrix = self.ties.pool(matrix)
        # 1 / q - tau cancels too many digits for float32, so double is used wherever the device has it.
        return columns, Dense(matrix if matrix.device.type == "mps" else with_precision(matrix, torch.float64))

    def start(self, state: State, problem: Problem, mean: Tensor) -> tuple[State, Problem]:
        return state._replace(belief_mean=mean, belief_variance=state.variance), problem

    def decouple(self, state: State, problem: Problem) -> Decoupled:
        matrix: Tensor = problem.factors.matrix
        z, tau = (self._tied(value, matrix.dtype) for value in (state.belief_mean, state.belief_variance))
        eps = torch.finfo(tau.dtype).eps
        covariance = (matrix * tau.unsqueeze(-2)) @ matrix.mH
        least = 100 * eps * covariance.diagonal(dim1=-2, dim2=-1).real.sum(-1, keepdim=True)
        # The state is rounded to the problem's own type, so the noise must stay well above that rounding.
        noise = present(state.noise_variance).clamp(min=100 * problem.floor).to(tau.dtype).clamp(min=least)
        identity = torch.eye(matrix.shape[-2], dtype=matrix.dtype, device=matrix.device)
        root, _ = torch.linalg.cholesky_ex(covariance + noise.unsqueeze(-1) * identity)
        whiten = torch.linalg.solve_triangular(root, identity, upper=False)
        white = whiten @ matrix
        miss = whiten @ (problem.y - problem.factors(z)).unsqueeze(-1)
        step, blind = columns_of(abs2(white).sum(-2))
        u = z + (miss.mH @ white).squeeze(-2).conj() * step
        effective_noise = (step - tau).clamp(min=eps * step) + blind
        estimate = None
        if self.tunes_noise:
            trace = abs2(whiten).sum((-2, -1)).unsqueeze(-1)
            factor = (abs2(whiten.mH @ miss).sum(-2) / trace).clamp(eps, 10)
            # While the belief is wide the data say little of the noise, and a full step down would drive it to zero.
            share = torch.where(factor < 1, noise * trace / matrix.shape[-2], 1.0)
            estimate = with_precision(noise * factor**share, state.x.dtype)
        if self.ties is not None:
            u, effective_noise = self.ties.spread(u), self.ties.spread(effective_noise)
        most = torch.finfo(problem.floor.dtype).max ** 0.85
        effective_noise = with_precision(effective_noise.clamp(max=most), state.x.dtype)
        return Decoupled(u.to(state.x.dtype), effective_noise, effective_noise, estimate)

    def onsager_residual(
        self,
        state: State,
        problem: Problem,
        decoupled: Decoupled,
        posterior: Posterior,
        damping: Tensor | None,
        scale: Tensor | None,
    ) -> State:
        old_z, old_tau = present(state.belief_mean), present(state.belief_variance)
        slope = posterior.variance / decoupled.effective_noise
        # An entry whose belief would get a negative variance keeps its old one, since clipping the slope diverges.
        # Its mean still moves, to where belief and u together give the posterior's.
        usable = slope < 1 - 1e-6
        odds = torch.where(usable, odds_of(slope * usable, scale), old_tau / decoupled.effective_noise)
        # Under a belief far wider than u's noise the mean hardly matters, and large odds would amplify rounding.
        z = damp(divide_out(posterior, decoupled, odds.clamp(max=1e3)), old_z, damping)
        tau = damp(torch.where(usable, odds * decoupled.effective_noise, old_tau), old_tau, damping)
        energy = 1 / (problem.step + problem.blind)
        return next_belief(state, problem, decoupled, posterior.mean, z, tau, energy)

    def _tied(self, value: Tensor | None, dtype: torch.dtype) -> Tensor:
        value = with_precision(present(value), dtype)
        return value if self.ties is None else self.ties.pool(value) / self.ties.pool(torch.ones_like(value))
