"""The solves behind `Regressor`: a sparse and a nearly dense model by SBL, of which the more probable is taken."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..messages import Problem, State
from ..operators import Dense
from ..priors import SparseNonnegative
from ..solver import Result
from ..stages import SBL
from ..stages.base import present
from ..stages.selection import GROUP_PRICE
from ..structures import Groups, Joint
from .api import own_modes
from .methods.base import Settings
from .problem import InverseProblem, noise_of

_RIDGE_PULL = 30.0  # This makes SBL nearly ridge regression.


class StandardFit(NamedTuple):
    """In the units of standardized columns and targets."""

    coefficients: np.ndarray  # (targets, features)
    prior_variance: np.ndarray  # (targets, features)
    noise: np.ndarray  # (targets,)
    support: np.ndarray  # (features,)


class _ReducedSBL(SBL):
    """On a table that has been reduced from so many `rows`."""

    def __init__(self, rows: float, pull: float) -> None:
        super().__init__(select=not pull, pull=pull)
        self.rows = rows

    def start(self, state: State, problem: Problem, mean: Tensor) -> tuple[State, Problem]:
        state, problem = super().start(state, problem, mean)
        return state, problem._replace(constants=problem.constants._replace(rows=self.rows))


@own_modes()
def fit_standardized(
    table: np.ndarray, targets: np.ndarray, labels: np.ndarray, rows: float, positive: bool
) -> StandardFit:
    shape = (len(targets), table.shape[1])
    if not (table.any() and targets.any()):
        return StandardFit(np.zeros(shape), np.zeros(shape), np.full(shape[0], 1 / rows), np.zeros(shape[1]))
    problem = InverseProblem(Dense(torch.from_numpy(table.copy())), torch.from_numpy(targets.copy()), axes=2)
    groups = Groups(labels=labels)
    sparse = _by_sbl(problem, groups, rows, pull=0)
    dense = _by_sbl(problem, groups, rows, _RIDGE_PULL)

    # A variance of its own for each group always fits better, so that model pays for each, and for their choice.
    is_used = groups.pool(sparse.prior["variance"][0]) > 0
    used = int(is_used.sum())
    price = GROUP_PRICE * used + math.log(math.comb(len(is_used), used))
    result = sparse if _log_evidence(problem, sparse, rows) - price > _log_evidence(problem, dense, rows) else dense

    x, variance = result.x, result.prior["variance"]
    noise = present(result.noise_variance)
    support = sparse.support_probability[0]
    if positive:
        x, rises = _nonnegative(problem._replace(noise=noise_of(result)), variance)
        support = torch.where(groups.spread(groups.pool(rises.double())) > 0, support, support.clamp(max=0.1))
        noise = noise.maximum((problem.y - problem.operator(x)).square().sum(-1) / rows)
    return StandardFit(x.numpy(), variance.numpy(), noise.numpy().clip(min=1e-30), support.numpy())


def _by_sbl(problem: InverseProblem, groups: Groups, rows: float, pull: float) -> Result:
    settings = Settings(None, Joint(groups), _ReducedSBL(rows, pull), tune=("noise",), tol=1e-3)
    return problem.solved_by(settings.build())


def _nonnegative(problem: InverseProblem, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Under half-Gaussians of these widths; and for each feature, whether it clearly rises from zero."""
    prior = SparseNonnegative(1.0, variance.clamp(min=1e-12))
    settings = Settings(prior, Joint(), tol=1e-9, max_iter=300, schedule="paper").with_stage("ep")
    result = problem.solved_by(settings.with_noise_of(problem).build())
    return result.x, (result.x.square() > 4 * result.variance).any(0)


def _log_evidence(problem: InverseProblem, result: Result, rows: float) -> Tensor:
    variance = result.prior["variance"][0]
    noise = present(result.noise_variance)[0]
    singular_values = torch.linalg.svdvals(problem.operator.to_dense() * (variance / noise).sqrt())
    log_volume = singular_values.square().log1p().sum() + rows * noise.log()
    cost = (problem.y * (problem.y - problem.operator(result.x))).sum() / noise
    return -(len(problem.y) * log_volume + cost) / 2
