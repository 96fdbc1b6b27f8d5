"""The methods of the comparison, each set up as the paper has it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...baselines import AMP, HGAMP, GroupLasso
from ...operators import Operator
from ...priors import Prior
from ...solver import BOSSAMP, Result
from ...structures import Groups, Structure
from ...utilities.tensors import abs2
from .settings import Case, Sweep, cases_of


@dataclass(frozen=True, kw_only=True, eq=False)
class Trial:
    """One realization of the P points that share a matrix: what a method is given. B is the number of blocks.

    Attributes:
        operator: The M x N matrix.
        y: The measurements, (P, B, M).
        x: The true signals, (P, B, N).
        noise_variance: That of each vector, (P, B).
        nonzeros: How many each point's signals have, (P, 1).
        prior: The true prior, with each point's density.
        structure: What BOSSAMP is told; a `Joint` if B is above 1.
        groups: The consecutive groups of this trial's size.
        max_iter: The sweep's.
        tol: The sweep's.
    """

    operator: Operator
    y: Tensor
    x: Tensor
    noise_variance: Tensor
    nonzeros: Tensor
    prior: Prior
    structure: Structure
    groups: Groups
    max_iter: int
    tol: float


class _Answer(NamedTuple):
    x: Tensor
    iterations: Tensor


# A method returns anything with `x` and `iterations`.
Method = Callable[[Trial], Any]

# The paper ran HGAMP with an adaptive step. Without any, it now and then leaves a good answer again.
_HGAMP_DAMPING = 0.1

# Shares of the least penalty that gives x = 0, from 0.4 down to 0.0007. Those of a row are solved with one step size.
_PENALTIES = (0.4 * 2.2 ** -torch.arange(9.0)).view(3, 3)
_STEP_OVER_SHARE = 7  # With the paper's step, ADMM stops far from the solution at a small penalty.


def _bossamp(trial: Trial) -> Result:
    return BOSSAMP(trial.operator, trial.prior, trial.structure, **_stopping(trial)).solve(trial.y)


def _bamp(trial: Trial) -> Result:
    return BOSSAMP(trial.operator, trial.prior, **_stopping(trial)).solve(trial.y)


def _amp(trial: Trial) -> Result:
    return AMP(trial.operator, 2.678 * trial.nonzeros**-0.181, **_stopping(trial)).solve(trial.y)


def _hgamp(trial: Trial) -> Result:
    told = (trial.operator, trial.prior, trial.groups, trial.noise_variance)
    return HGAMP(*told, damping=_HGAMP_DAMPING, **_stopping(trial)).solve(trial.y)


def _group_lasso(trial: Trial) -> Result:
    return GroupLasso(trial.operator, trial.groups, max_iter=trial.max_iter).solve(trial.y)


def _best_group_lasso(trial: Trial) -> _Answer:
    """For each vector, the penalty whose answer is nearest the truth."""
    largest = GroupLasso(trial.operator, trial.groups).largest_penalty(trial.y)
    path = []
    for shares in _PENALTIES:
        rho = _STEP_OVER_SHARE * float(shares[1])
        penalty = shares.to(largest)[:, None, None] * largest
        lasso = GroupLasso(
            trial.operator, trial.groups, penalty, rho=rho, alpha=1.7, max_iter=trial.max_iter, absolute_tol=0
        )
        path.append(lasso.solve(trial.y.expand(len(shares), -1, -1, -1)))
    x = torch.cat([part.x for part in path])
    iterations = torch.cat([part.iterations for part in path])
    best = abs2(x - trial.x).sum(-1).argmin(0, keepdim=True)
    return _Answer(x.take_along_dim(best.unsqueeze(-1), 0)[0], iterations.gather(0, best)[0])


def _stopping(trial: Trial) -> dict[str, Any]:
    return {"max_iter": trial.max_iter, "tol": trial.tol}


METHODS: dict[str, tuple[str, Method]] = {
    "bossamp": ("BOSSAMP", _bossamp),
    "hgamp": ("HGAMP", _hgamp),
    "group_lasso": ("group lasso", _group_lasso),
    "group_lasso_best": ("best group lasso", _best_group_lasso),
    "bamp": ("BAMP", _bamp),
    "amp": ("AMP", _amp),
}

# These see neither groups nor blocks, so one kind of signal tells all about them.
UNSTRUCTURED = ("BAMP", "AMP")


def cases_for(name: str, sweep: Sweep) -> list[Case]:
    """The kinds of signal on which the method of that name is run."""
    cases = cases_of(sweep)
    return cases[:1] if name in UNSTRUCTURED else cases
