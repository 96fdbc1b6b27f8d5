"""Denoising at falling noise levels, for operators whose errors are not white."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..messages import Denoised, Look, Problem, State
from ..utilities.checks import check_count, check_number
from ..utilities.tensors import abs2
from .base import damp, present, scaled
from .spectral import Spectral

_MOST_STEPS = 40
_LEAST_RATIO = 1e-6


class _AnnealingState(NamedTuple):
    u: Tensor
    size: Tensor  # (..., 1): the range of the back-projection.
    step: Tensor  # (..., 1)


class Annealed(Spectral):
    """For masks of pixels or of frequencies, around which VAMP diverges. It takes any operator and any denoiser.

    Each step denoises as if the noise had that step's level, makes the result agree with `y`, and adds momentum.
    Unfolded, a layer's `noise_scale` multiplies its squared level, and its `onsager_scale` the momentum. The variance
    that comes out is not calibrated.

    Args:
        steps: Over how many steps the level falls. By default the solver's depth, and at most 40.
        high: The first level, as a share of the range of the back-projection's values.
        low: The last level. It is never far below the noise in `y`.
        momentum: How much of each step is added to it.
    """

    name = "annealed"
    needs_slope = False
    can_tune_noise = False

    def __init__(self, steps: int | None = None, high: float = 0.15, low: float = 0.008, momentum: float = 0.8) -> None:
        super().__init__()
        self.steps = None if steps is None else check_count(steps, "steps")
        self.high = check_number(high, "high")
        self.low = check_number(low, "low")
        self.momentum = check_number(momentum, "momentum", least=0)
        if not (0 < low <= high and momentum < 1):
            raise ValueError(f"Annealed needs 0 < low <= high and momentum below 1, not {low}, {high} and {momentum}.")

    def start(self, state: State, problem: Problem, mean: Tensor) -> tuple[State, Problem]:
        problem = self._with_system(problem)
        flat = best_constant(problem).expand(state.x.shape)
        variance = state.variance.mean(-1, keepdim=True) + problem.floor
        u = self._agreeing(state._replace(likelihood=None), problem, flat, variance)
        parts = torch.stack([u.real, u.imag]) if u.is_complex() else u[None]
        size = torch.linalg.vector_norm(parts.amax(-1, keepdim=True) - parts.amin(-1, keepdim=True), dim=0)
        size = size.detach().clamp(min=1e3 * problem.floor.sqrt())
        return state._replace(x=u, stage=_AnnealingState(u, size, torch.zeros_like(size))), problem

    def decouple(self, state: State, problem: Problem) -> Look:
        u, size, step = present(state.stage)
        noise_level = present(state.noise_variance).clamp(min=problem.floor).sqrt() * self._gain(problem)
        high = self.high * size
        low = (self.low * size).maximum(0.5 * noise_level)
        elapsed = ((step + 1) / self._steps(problem)).clamp(max=1)
        level = high.maximum(low) * (low / high).clamp(max=1) ** elapsed
        return Look(u, level.square())

    def onsager_residual(
        self, state: State, problem: Problem, look: Look, posterior: Denoised, damping: Tensor | None, scale: Any
    ) -> State:
        _, size, step = state.stage
        steps = self._steps(problem)
        x = damp(self._agreeing(state, problem, posterior.mean, look.noise), state.x, damping)
        x = torch.where(step < steps, x, state.x)  # Standing still ends a solver with a tolerance.
        u = x + scaled(self.momentum * (x - state.x), scale)
        return state._replace(x=x, stage=_AnnealingState(u, size, step + 1), unsettled=step < steps)

    def _steps(self, problem: Problem) -> int:
        return self.steps or min(problem.depth, _MOST_STEPS)

    def _gain(self, problem: Problem) -> Tensor:
        """From the size of an error in y to that of its back-projection, in the directions that are measured."""
        system = problem.constants
        rank = system.counts.sum(-1, keepdim=True).clamp(min=1)
        mean = (system.counts * system.eigenvalues).sum(-1, keepdim=True) / rank
        return (problem.step.mean(-1, keepdim=True) / problem.prepared.over_blocks(mean).clamp(min=1e-30)).sqrt()

    def _agreeing(self, state: State, problem: Problem, z: Tensor, variance: Tensor) -> Tensor:
        """The posterior mean, given `y` and the cavity N(z, variance)."""
        spectrum = problem.prepared
        system, noise = self._observed(state, problem)
        tau = spectrum.for_each_block(variance / problem.step.mean(-1, keepdim=True).clamp(min=1e-30))
        ratio = (noise / tau).clamp(min=_LEAST_RATIO * system.eigenvalues.amax(-1, keepdim=True))
        fit = self._fit(problem, system.y - spectrum.operator(spectrum.cut(z)), ratio)
        return z + spectrum.join(spectrum.operator.adjoint(fit.weights) * system.step)


def best_constant(problem: Problem) -> Tensor:
    """The constant signal (..., 1) that explains `y` best. Starting from it, an offset does not count as structure."""
    n = problem.operator.shape[1]
    image = problem.operator(problem.y.new_ones(()).expand(*problem.y.shape[:-1], n))
    seen = abs2(image).sum(-1, keepdim=True)
    usual = problem.energy.mean(-1, keepdim=True) * n
    return (image.conj() * problem.y).sum(-1, keepdim=True) / (seen + 1e-6 * usual).clamp(min=1e-30)
