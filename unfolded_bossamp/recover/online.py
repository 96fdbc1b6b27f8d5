"""Training a context inside the iteration, on the solver's own noisy estimates of all problems."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from ..denoisers import Context, Denoiser
from ..denoisers.training import OnlineTrainer
from ..messages import Denoised, Estimate, Problem, State
from ..solver import BOSSAMP, Layer, Result, Status
from ..solver.driver import run_steps
from ..solver.ledger import Outcome
from ..stages.base import present
from .problem import InverseProblem


class _LearningContext(Denoiser):
    """A context that takes so many `steps` at the current `rate` before it denoises."""

    def __init__(self, context: Context, steps: int, batch: int, dtype: torch.dtype) -> None:
        super().__init__()
        self.context = context
        self.trainer = OnlineTrainer(context.predictor, context.weights.to(dtype), batch)
        self.steps = steps
        self.rate = 0.0

    def denoise(self, u: Tensor, noise: Tensor, state: State | None = None, weight: Tensor | None = None) -> Denoised:
        neighbors = self.context.neighbors(u, noise, state)
        self.trainer.step(neighbors, self.steps, self.rate)
        return self.context.denoise_given(neighbors, self.trainer.weights, u, state)


class OnlineLearning:
    """All problems of the batch train the one context of `solver`, and have their noise in common."""

    def __init__(self, solver: BOSSAMP, problem: InverseProblem, steps: int, batch: int) -> None:
        self.solver = solver
        self.axes = problem.axes
        self.state, self.problem, self.frame = solver.entering(problem.y, problem.operator, problem.noise)
        solver.prior.measure_unit(self.state.variance[..., :1].sqrt())
        if "noise" in solver.tune:  # The first guesses differ by orders of magnitude, so their geometric mean is taken.
            logarithms = present(self.state.noise_variance).clamp(min=self.problem.floor).log()
            self.state = self.state._replace(noise_variance=self._mean_over_problems(logarithms).exp())
        first = solver.first_layer
        self.denoiser = _LearningContext(solver.prior, steps, batch, self.problem.floor.dtype)
        self.layer = Layer(first.linear, self.denoiser, first.likelihood, first.damping).to(first.damping.device)

    def run(self, rates: Sequence[float], tick: Callable[[], None]) -> Result:
        """Go on for one iteration at each learning rate, and leave the weights with the solver's context."""
        self.state, _ = run_steps([partial(self._iteration, rate, tick) for rate in rates], self.state, self.problem)
        self.solver.prior.take(self.denoiser.trainer.weights)
        status = torch.full(self.state.x.shape[: -self.axes], int(Status.MAX_ITER), device=self.state.x.device)
        return self.frame.result(Outcome(Estimate.of(self.state), torch.zeros_like(status), status, None))

    def _iteration(self, rate: float, tick: Callable[[], None], state: State, problem: Problem) -> State:
        self.denoiser.rate = rate
        state = self.layer(state, problem)
        tick()
        if "noise" not in self.solver.tune:
            return state
        return state._replace(noise_variance=self._mean_over_problems(present(state.noise_variance)))

    def _mean_over_problems(self, values: Tensor) -> Tensor:
        """For each block, over the vectors that are not all zero."""
        is_measured = (self.problem.y != 0).any(-1, keepdim=True)
        counted = torch.where(is_measured, values, torch.nan).reshape(-1, *values.shape[-self.axes :])
        return counted.nanmean(0).nan_to_num(0.0).expand_as(values)
