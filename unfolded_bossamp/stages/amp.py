"""The paper's linear stage."""

from typing import Any

import torch
from torch import Tensor

from ..messages import Denoised, Look, Prediction, Problem, State
from ..utilities.tensors import abs2
from .base import Stage, damp, present, scaled

MOST_SHARE = 0.999  # Of the residual's power, which the estimation error is taken to explain.


class AMP(Stage):
    """Approximate message passing, for matrices that look i.i.d. and have zero mean. Its share is `state.residual`."""

    name = "amp"
    remedy = 'damping=0.3, or linear="vamp" unless the matrix is i.i.d. with zero mean'
    residual_is_held_out = True
    heavy_damping = 0.7

    def preparation_key(self) -> Any:
        return AMP if type(self).prepare is AMP.prepare else self

    def start(self, state: State, problem: Problem, mean: Tensor) -> tuple[State, Problem]:
        return state._replace(residual=problem.y), problem

    def decouple(self, state: State, problem: Problem) -> Look:
        residual = present(state.residual)
        y, _ = state.measurements(problem)
        if y is not problem.y:
            residual = residual + (y - problem.y)
        u = torch.addcmul(state.x, problem.operator.adjoint(residual), problem.step)
        power = abs2(residual).mean(-1, keepdim=True) + problem.floor
        return Look(u, torch.addcmul(problem.blind, power, problem.step), (residual, power))

    def onsager_residual(
        self, state: State, problem: Problem, look: Look, posterior: Denoised, damping: Tensor | None, scale: Any
    ) -> State:
        old, power = look.work
        m = problem.y.shape[-1]
        if look.noise.shape[-1] == 1:  # The sum of the denoiser's derivatives, F' = G / beta.
            divergence = posterior.variance.sum(-1, keepdim=True) / look.noise
        else:
            divergence = (posterior.variance / look.noise).sum(-1, keepdim=True)
        misfit = problem.y - problem.operator(posterior.mean)
        residual = torch.addcmul(misfit, old, scaled(divergence, scale), value=1 / m)
        noise_variance = state.noise_variance
        if self.tunes_noise:
            noise_variance = _tuned_noise(scaled(power, look.scale), divergence, m)
        return state._replace(
            x=damp(posterior.mean, state.x, damping),
            residual=damp(residual, state.residual, damping),
            noise_variance=noise_variance,
        )

    def predict(self, state: State, problem: Problem) -> Prediction:
        return Prediction(problem.y - present(state.residual), problem.power_of(state.variance))


def _tuned_noise(power: Tensor, divergence: Tensor, m: int) -> Tensor:
    """State evolution: the residual's power is the noise's plus the estimation error's."""
    return torch.addcmul(power, power, divergence.clamp(max=MOST_SHARE * m), value=-1 / m)
