"""Expectation propagation with a variance for each entry."""

from typing import Any

import torch
from torch import Tensor

from .._tensors import abs2, with_precision
from ..messages import Denoised, Look, Prediction, Problem, State
from ..operators import Dense
from ..structures import Groups
from .base import columns_of, damp, present
from .belief import Belief, divide_out, odds_of, raised, with_belief
from .explicit import Explicit


class EP(Explicit):
    """For coherent or small matrices. An iteration is O(M^2 N), or O(N^3) for a tall one."""

    name = "ep"
    remedy = "more damping, or a larger noise_variance"

    def __init__(self) -> None:
        super().__init__()
        self.ties: Groups | None = None  # Entries known to be equal: one unknown, with the sum of their columns.

    def start(self, state: State, problem: Problem, mean: Tensor) -> tuple[State, Problem]:
        system = self._system(problem, reduce=state.likelihood is None)  # A likelihood speaks of the rows as they are.
        if self.ties is not None:
            system = system._replace(operator=Dense(self.ties.pool(system.operator.matrix)))
        return state._replace(stage=Belief(mean, state.variance, torch.zeros_like(problem.floor))), problem._replace(
            constants=system
        )

    def decouple(self, state: State, problem: Problem) -> Look:
        matrix, z, tau, noise, whiten, miss = self._whitened(state, problem)
        white, eps = whiten @ matrix, torch.finfo(tau.dtype).eps
        step, blind = columns_of(abs2(white).sum(-2))
        u = z + (miss.mH @ white).squeeze(-2).conj() * step
        beta = (step - tau).clamp(min=eps * step) + blind
        (_, _, unexplained, rows), new_noise, least = problem.constants, None, state.stage.raised_noise
        if state.likelihood is None:
            trace = abs2(whiten).sum((-2, -1)).unsqueeze(-1) + (rows - matrix.shape[-2]) / noise
            surprise = (abs2(whiten.mH @ miss).sum(-2) + unexplained / noise / noise) / trace
            relevance = noise * trace / rows
            if self.tunes_noise:
                # Under a wide belief the data say little of the noise, and a full step down would drive it to zero.
                step = surprise.clamp(eps, 10) ** torch.where(surprise < 1, relevance, 1.0)
                new_noise = with_precision(noise * step, state.x.dtype)
            else:
                least = raised(problem, least, noise, surprise, relevance)
        if self.ties is not None:
            u, beta = self.ties.spread(u), self.ties.spread(beta)
        most = torch.finfo(problem.floor.dtype).max ** 0.85
        return Look(u.to(state.x.dtype), with_precision(beta.clamp(max=most), state.x.dtype), (new_noise, least))

    def onsager_residual(
        self, state: State, problem: Problem, look: Look, posterior: Denoised, damping: Tensor | None, scale: Any
    ) -> State:
        old, slope = state.stage, posterior.variance / look.noise
        # An entry whose belief would get a negative variance keeps its old one, since clipping the slope diverges.
        # Its mean still moves, to where belief and u together give the posterior's.
        usable = slope < 1 - 1e-6
        odds = torch.where(usable, odds_of(slope * usable, scale), old.variance / look.noise)
        # Under a belief far wider than u's noise the mean hardly matters, and large odds would amplify rounding.
        z = damp(divide_out(posterior.mean, look.u, odds.clamp(max=1e3)), old.mean, damping)
        tau = damp(torch.where(usable, odds * look.noise, old.variance), old.variance, damping)
        return with_belief(state, problem, posterior.mean, Belief(z, tau, look.work[1]), look.work[0], problem.energy)

    def predict(self, state: State, problem: Problem) -> Prediction:
        *_, noise, whiten, miss = self._whitened(state, problem)
        total, y = 1 / abs2(whiten).sum(-2), state.measurements(problem)[0]
        variance = (total - noise).clamp(min=torch.finfo(total.dtype).eps * total)
        return Prediction(y - ((whiten.mH @ miss).squeeze(-1) * total).to(y.dtype), variance.to(problem.floor.dtype))

    def _whitened(self, state: State, problem: Problem) -> tuple[Tensor, ...]:
        """The matrix, the belief, the noise, the inverse root of y's covariance, and that times the residual."""
        system, (y, noise) = problem.constants, state.measurements(problem)
        matrix, y = system.operator.matrix, system.y if y is problem.y else y
        z, tau = (self._tied(value, matrix.dtype) for value in present(state.stage)[:2])
        covariance = (matrix * tau.unsqueeze(-2)) @ matrix.mH
        least = 100 * torch.finfo(tau.dtype).eps * covariance.diagonal(dim1=-2, dim2=-1).real.sum(-1, keepdim=True)
        # The state is rounded to the problem's own type, so the noise must stay well above that rounding.
        noise = present(noise).clamp(min=100 * problem.floor + state.stage.raised_noise).to(tau.dtype).clamp(min=least)
        identity = torch.eye(matrix.shape[-2], dtype=matrix.dtype, device=matrix.device)
        root, _ = torch.linalg.cholesky_ex(covariance + noise.unsqueeze(-1) * identity)
        whiten = torch.linalg.solve_triangular(root, identity, upper=False)
        return matrix, z, tau, noise, whiten, whiten @ (y - system.operator(z)).unsqueeze(-1)

    def _tied(self, value: Tensor, dtype: torch.dtype) -> Tensor:
        value = with_precision(value, dtype)
        return value if self.ties is None else self.ties.pool(value) / self.ties.pool(torch.ones_like(value))
