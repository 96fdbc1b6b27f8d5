"""The paper's linear stage, for matrices that look i.i.d. and have zero mean."""

import torch
from torch import Tensor

from .._tensors import abs2
from ..priors import Posterior
from .linear import Decoupled, LinearStage, damp, present, scaled
from .state import Problem, State


class AMPStage(LinearStage):
    name = "amp"

    def start(self, state: State, problem: Problem, mean: Tensor) -> tuple[State, Problem]:
        return state._replace(residual=problem.y), problem

    def decouple(self, state: State, problem: Problem) -> Decoupled:
        residual = present(state.residual)
        u = torch.addcmul(state.x, problem.operator.adjoint(residual), problem.step)
        power = abs2(residual).mean(-1, keepdim=True).clamp(min=problem.floor)
        return Decoupled.of_columns(u, power, problem)

    def onsager_residual(
        self,
        state: State,
        problem: Problem,
        decoupled: Decoupled,
        posterior: Posterior,
        damping: Tensor | None,
        scale: Tensor | None,
    ) -> State:
        slopes, m = decoupled.total_slope(posterior), problem.y.shape[-1]
        misfit = problem.y - problem.operator(posterior.mean)
        residual = torch.addcmul(misfit, present(state.residual), scaled(slopes, scale), value=1 / m)
        noise_variance = state.noise_variance
        if self.tunes_noise:
            # State evolution: the residual's power is the noise's plus the estimation error's.
            noise_variance = decoupled.unit_noise * (1 - slopes / m).clamp(min=1e-3)
        return state._replace(
            x=damp(posterior.mean, state.x, damping),
            residual=damp(residual, state.residual, damping),
            noise_variance=noise_variance,
        )
