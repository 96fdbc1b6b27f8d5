"""The settings of the solver for one attempt, and building it."""

import copy
import dataclasses
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from ..operators import Operator
from ..solver import BOSSAMP
from ..stages import Stage
from ..structures import Groups
from .options import DEFAULT_TOL
from .problem import InverseProblem

_DAMPING = {"vamp": 0.3, "ep": 0.5}
_SBL_TOLERANCE = 30  # Times the others'. Its variances creep for long, and its selection refits them anyway.


@dataclass(frozen=True)
class SolverSettings:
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

    def with_stage(self, linear: str | Stage, damping: float | None = None) -> "SolverSettings":
        """With all that goes with that stage."""
        name = linear if isinstance(linear, str) else linear.name
        if damping is None:
            damping = _DAMPING.get(name, 0.0)
        settings = dataclasses.replace(self, linear=linear, damping=damping)
        if name == "sbl":
            prior = None if self.tunes_prior else self.prior
            return dataclasses.replace(
                settings, prior=prior, tol=_SBL_TOLERANCE * self.tol, decorrelate=False, bands=None
            )
        if name != "amp" or self.tol < DEFAULT_TOL:
            return settings
        # Where the prior is given or the steps are damped, the variance is no measure of what is left to gain.
        knows_its_error = self.tunes_prior and not damping and self.likelihood is None
        return dataclasses.replace(settings, stop="error") if knows_its_error else settings

    @property
    def tunes_prior(self) -> bool:
        """If so, the prior is `recover`'s own and not the user's."""
        return "prior" in self.tune

    def detached(self) -> "SolverSettings":
        """With its own copy of the parts that the user may go on to change."""
        if self._holds_nothing_of_the_users():
            return dataclasses.replace(self, structure=copy.copy(self.structure))
        parts = {"structure": self.structure, "likelihood": self.likelihood, "linear": self.linear}
        if not self.tunes_prior:
            parts["prior"] = self.prior
        return dataclasses.replace(self, **copy.deepcopy(parts))

    def build(self, operator: Operator | None = None, **posed: Any) -> BOSSAMP:
        return BOSSAMP(operator, **vars(self), **posed)

    def solver_for(self, problem: InverseProblem) -> BOSSAMP:
        """One without an operator. It may serve later calls too, so it must be neither changed nor handed out."""
        if not (problem.y.is_cpu and self._holds_nothing_of_the_users()):
            return self.build().to(problem.y.device)
        size = None if self.structure is None else self.structure.size
        return _reusable_solver(dataclasses.replace(self, structure=None), size)

    def _holds_nothing_of_the_users(self) -> bool:
        if not self.tunes_prior or not isinstance(self.linear, str):
            return False
        if any(value is not None for value in (self.noise_variance, self.basis, self.likelihood)):
            return False
        if self.structure is None:
            return True
        return self.structure.__class__ is Groups and self.structure.size is not None


@lru_cache(maxsize=32)
def _reusable_solver(settings: SolverSettings, group_size: int | None) -> BOSSAMP:
    """Building a solver is an eighth of a small solve."""
    structure = None if group_size is None else Groups(group_size)
    return dataclasses.replace(settings, structure=structure).build()


def noise_settings(settings: SolverSettings, problem: InverseProblem) -> SolverSettings:
    """With the problem's instrument, and its mean noise or else the tuning of that."""
    likelihood = problem.likelihood
    if problem.noise is not None:
        return dataclasses.replace(settings, likelihood=likelihood, noise_variance=problem.noise.mean().nan_to_num(0.0))
    if likelihood is not None and not likelihood.needs_noise:
        return dataclasses.replace(settings, likelihood=likelihood, noise_variance=0.0)
    return dataclasses.replace(settings, likelihood=likelihood, tune=(*settings.tune, "noise"))
