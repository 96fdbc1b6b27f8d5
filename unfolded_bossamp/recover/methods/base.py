"""What a method is, the settings of the solver that it builds, and the simplest method: a solver that is given."""

import itertools
import sys
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor, nn

from ...operators import Operator
from ...solver import BOSSAMP, Result, Status
from ...stages import Stage, stage_of
from ...structures import Groups
from ..arguments import DEFAULT_TOL, Options
from ..problem import InverseProblem
from ..validation import Evidence

_PROGRESS_LINES = 4  # Where there is no terminal for a bar.


class Method:
    """A way to solve one batch of problems. It keeps the choices that it makes, so that the checks can repeat it."""

    #: For messages.
    name = "this prior"

    #: The options that have an effect. Any other that is given is warned of. The notes suggest only these, and
    #: "intercept" if it is among them.
    uses: Collection[str] = ()

    #: Otherwise its variance says only where the error lies, not how large it is.
    is_calibrated = True

    #: Whether the prior is fitted to these measurements, and so would fit pure noise too.
    is_tuned = False

    #: Whether the signal trails off in parts too small to tell from noise, so that the tuned noise holds some error.
    has_tail = False

    #: Whether the signal is sparse entry by entry.
    is_spiky = False

    #: Whether its `support_probability` speaks of true zeros.
    finds_support = False

    #: Of the bootstrap. More, where the error depends much on the draw.
    draws = 1

    def __init__(self, problem: InverseProblem, options: Options) -> None:
        self.problem = problem  # `solve` may round it to float32, or estimate its noise.
        self.options = options
        self.notes: list[str] = []

    def solve(self) -> Result:
        raise NotImplementedError

    def again(self, problem: InverseProblem) -> Result:
        """With the choices that `solve` has made, on other measurements of a batch of the same shape."""
        raise NotImplementedError

    def make_solver(self, **posed: Any) -> nn.Module:
        """The user's own. The keywords are the operator, and any `noise_covariance` and `intercept`."""
        raise NotImplementedError

    def moved(self, result: Result, generator: torch.Generator) -> Tensor:
        """For the bootstrap: another signal of the answer's kind, which the operator sees differently."""
        return shifted(result.x, self.problem.signal_shape)

    def evidence(self, result: Result) -> Evidence | None:
        """On held-out rows, if the method has that without a further solve."""
        return None

    def leaves_unfilled(self, result: Result) -> Tensor:
        """Which answers, with their calibrated variance, fail on the entries that were to be filled in."""
        return torch.zeros_like(result.status, dtype=torch.bool)

    def stand_in(self, result: Result) -> "tuple[Method, Result] | None":
        """The method and its answer for a part of each problem, to be checked in place of a large whole."""
        return None


class Given(Method):
    """A solver that is there already, such as a trained one, for the problem without its whitening."""

    def __init__(self, problem: InverseProblem, solver: BOSSAMP) -> None:
        super().__init__(problem, Options())
        self.solver = solver
        self.uses = {"intercept"}
        self.is_calibrated = solver.first_layer.linear.needs_slope
        self.is_spiky = solver.first_layer.denoiser.is_entrywise and solver.basis is None

    def solve(self) -> Result:
        return self.again(self.problem)

    def again(self, problem: InverseProblem) -> Result:
        result = problem.solved_by(self.solver)
        if self.solver.problem_axes < problem.axes:
            result = as_joint(result)
        return result if self.solver.tol else as_finished(result)

    def make_solver(self, **posed: Any) -> nn.Module:
        return rebuilt(self.solver, **posed)

    def moved(self, result: Result, generator: torch.Generator) -> Tensor:
        """Entries with a prior each cannot be exchanged, so only the noise is new."""
        return result.x if self.solver.first_layer.denoiser.is_entrywise else super().moved(result, generator)


def shifted(x: Tensor, grid: tuple[int, ...]) -> Tensor:
    """By a third of each side, around the ends."""
    axes = tuple(range(-len(grid), 0))
    return x.unflatten(-1, grid).roll([side // 3 for side in grid], axes).flatten(axes[0])


def as_finished(result: Result) -> Result:
    """For a method of fixed length, reaching its end is no failure."""
    status = torch.where(result.status == Status.MAX_ITER, int(Status.CONVERGED), result.status)
    return replace(result, status=status)


def as_joint(result: Result) -> Result:
    """For blocks that were solved apart."""
    return replace(result, iterations=result.iterations.amax(-1), status=result.status.amax(-1))


def rebuilt(solver: BOSSAMP, **arguments: Any) -> BOSSAMP:
    """A classical solver like this one, but for these arguments."""
    return BOSSAMP(**solver.arguments() | arguments)


@dataclass(frozen=True)
class Settings:
    """`BOSSAMP`'s arguments of the same names."""

    prior: Any
    structure: Any = None
    linear: str | Stage = "amp"
    damping: float = 0.0
    max_iter: int = 100
    tol: float = DEFAULT_TOL
    stop: str = "step"
    schedule: str = "immediate"
    tune: tuple[str, ...] = ()
    basis: Operator | None = None
    bands: Any = None
    normalize: bool = False
    decorrelate: Any = False
    real: bool = False
    likelihood: Any = None
    noise_variance: Any = None

    def with_stage(self, linear: str | Stage, is_heavily_damped: bool = False) -> "Settings":
        """With all that the stage says goes with it."""
        stage = stage_of(linear)
        damping = (stage.heavy_damping or 0.0) if is_heavily_damped else stage.usual_damping
        settings = replace(self, linear=linear, damping=damping, tol=stage.tolerance_factor * self.tol)
        if self.tunes_prior:
            settings = replace(settings, prior=stage.first_prior(self.prior))
        if stage.pools_blocks:
            return replace(settings, decorrelate=False, bands=None)
        # Where the prior is given or the steps are damped, the variance is no measure of what is left to gain.
        knows_its_error = stage.residual_is_held_out and self.tunes_prior and not damping and self.likelihood is None
        return replace(settings, stop="error") if knows_its_error and self.tol >= DEFAULT_TOL else settings

    def with_noise_of(self, problem: InverseProblem) -> "Settings":
        """With the problem's instrument, and its mean noise or else the tuning of that."""
        likelihood = problem.likelihood
        if problem.noise is not None:
            return replace(self, likelihood=likelihood, noise_variance=problem.noise.mean().nan_to_num(0.0))
        if likelihood is not None and not likelihood.needs_noise:
            return replace(self, likelihood=likelihood, noise_variance=0.0)
        return replace(self, likelihood=likelihood, tune=(*self.tune, "noise"))

    @property
    def tunes_prior(self) -> bool:
        """If so, the prior is `recover`'s own and not the user's."""
        return "prior" in self.tune

    def build(self) -> BOSSAMP:
        return BOSSAMP(None, **vars(self))

    def solver_for(self, problem: InverseProblem) -> BOSSAMP:
        """One without an operator. It may serve later calls too, so it must be neither changed nor handed out."""
        if not (problem.y.is_cpu and self._holds_nothing_of_the_users()):
            return self.build().to(problem.y.device)
        size = None if self.structure is None else self.structure.size
        return _reusable_solver(replace(self, structure=None), size)

    def _holds_nothing_of_the_users(self) -> bool:
        if not self.tunes_prior or not isinstance(self.linear, str):
            return False
        if any(value is not None for value in (self.noise_variance, self.basis, self.likelihood)):
            return False
        if self.structure is None:
            return True
        return self.structure.__class__ is Groups and self.structure.size is not None


@lru_cache(maxsize=32)
def _reusable_solver(settings: Settings, group_size: int | None) -> BOSSAMP:
    """Building a solver is an eighth of a small solve."""
    structure = None if group_size is None else Groups(group_size)
    return replace(settings, structure=structure).build()


@contextmanager
def progress_bar(title: str, total: int, shown: bool | None, is_long: bool) -> Iterator[Callable[[], None]]:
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
    counter = itertools.count(1)
    began = time.monotonic()

    def tick() -> None:
        done = next(counter)
        if _PROGRESS_LINES * done // total > _PROGRESS_LINES * (done - 1) // total:
            seconds_left = (time.monotonic() - began) * (total - done) / done
            outlook = f", about {seconds_left:.0f} s left" if seconds_left >= 1 else ""
            print(f"{title}: {min(done, total)} of {total}{outlook}", file=sys.stderr)

    yield tick
