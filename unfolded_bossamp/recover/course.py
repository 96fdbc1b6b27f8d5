"""Running a solver by hand while its context learns from the solver's own looks."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ..denoisers import Context, Denoiser
from ..denoisers.training import OnlineTrainer
from ..messages import Denoised, Estimate, State
from ..solver import BOSSAMP, Layer, Result, Status
from ..solver.ledger import Outcome
from ..stages.base import present
from .request import Data, own_axes


class _Learning(Denoiser):
    """A context that takes `steps` at `rate` before it denoises."""

    def __init__(self, context: Context, batch: int, dtype: torch.dtype) -> None:
        super().__init__()
        self.context, self.pupil = context, OnlineTrainer(context.predictor, context.weights.to(dtype), batch)
        self.steps, self.rate = 0, 0.0

    def denoise(self, u: Tensor, noise: Tensor, state: State | None = None, weight: Tensor | None = None) -> Denoised:
        view = self.context.neighbors(u, noise, state)
        if self.steps and self.rate:
            self.pupil.step(view, self.steps, self.rate)
        return self.context.posterior(view, self.pupil.weights, u, state)


class Course:
    """All problems of the batch teach the one context of `solver`, and have their noise in common."""

    def __init__(self, solver: BOSSAMP, data: Data, steps: int, batch: int, tick: Any = lambda: None) -> None:
        self.solver, self.tick, self.iterations = solver, tick, 0
        self.state, self.problem, self.frame = solver.entering(data.y, data.operator, data.noise)
        if "noise" in solver.tune:
            self._share_noise(present(self.state.noise_variance).clamp(min=self.problem.floor).log(), torch.exp)
        self.learning, first = _Learning(solver.prior, batch, self.problem.floor.dtype), solver.first_layer
        self.learning.steps = steps
        self.layer = Layer(first.linear, self.learning, first.likelihood, first.damping).to(first.damping.device)

    def turn_to(self, data: Data) -> None:
        """Go on with other measurements of the same signals."""
        state, self.problem, self.frame = self.solver.entering(data.y, data.operator, data.noise)
        state = state._replace(stage=self.state.stage, noise_variance=self.state.noise_variance)
        self.state = self.layer.likelihood.answer(state, self.problem, self.layer.linear.predict)

    def run(self, rates: Sequence[float]) -> Result:
        """One iteration for each learning rate."""
        for self.learning.rate in rates:
            self.state, self.iterations = self.layer(self.state, self.problem), self.iterations + 1
            if "noise" in self.solver.tune:
                self._share_noise(present(self.state.noise_variance), torch.nan_to_num)
            self.tick()
        self.solver.prior.take(self.learning.pupil.weights)
        finite = self.state.x.isfinite().all(own_axes(self.solver))
        status = torch.where(finite, int(Status.MAX_ITER), int(Status.DIVERGED))
        return self.frame.result(
            Outcome(Estimate.of(self.state), torch.full_like(status, self.iterations), status, None), self.solver.linear
        )

    def _share_noise(self, values: Tensor, back: Any) -> None:
        own = values.shape[-len(own_axes(self.solver)) :]
        measured = (self.problem.y != 0).any(-1, keepdim=True)
        shared = back(torch.where(measured, values, torch.nan).reshape(-1, *own).nanmean(0)).nan_to_num(0.0)
        self.state = self.state._replace(noise_variance=shared.expand_as(values))


@contextmanager
def progress_bar(title: str, total: int, shown: bool | None, is_long: bool) -> Iterator[Any]:
    """A function to call after each step. Unless told, only long work shows its progress."""
    if shown is False or (shown is None and not is_long):
        yield lambda: None
        return
    from rich.console import Console
    from rich.progress import Progress

    console = Console(file=sys.stderr)
    if console.is_terminal or console.is_jupyter:
        with Progress(console=console, transient=True) as bar:
            task = bar.add_task(title, total=total)
            yield lambda: bar.advance(task)
        return
    done = iter(range(1, 10**9))

    def tick() -> None:
        if 4 * (count := next(done)) // total > 4 * (count - 1) // total:
            print(f"{title}: {min(count, total)} of {total}", file=sys.stderr)

    yield tick
