"""The methods of the comparison, each set up as the paper has it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._tensors import abs2
from ...baselines import AMP, HGAMP, GroupLasso, Solution
from ...operators import Operator
from ...priors import Prior
from ...solver import BOSSAMP, Result
from ...structures import Groups, Structure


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


# A method returns anything with `x` and `iterations`.
Method = Callable[[Trial], Any]

# The paper ran HGAMP with an adaptive step. Without any, it now and then leaves a good answer again.
_HGAMP_DAMPING = 0.1

# Shares of the largest useful penalty, from 0.4 down to 0.0007.
_PENALTIES = 0.4 * 2.2 ** -torch.arange(9.0)


def _bossamp(trial: Trial) -> Result:
    return BOSSAMP(trial.operator, trial.prior, trial.structure, **_stopping(trial)).solve(trial.y)


def _bamp(trial: Trial) -> Result:
    return BOSSAMP(trial.operator, trial.prior, **_stopping(trial)).solve(trial.y)


def _amp(trial: Trial) -> Solution:
    return AMP(trial.operator, 2.678 * trial.nonzeros**-0.181, **_stopping(trial)).solve(trial.y)


def _hgamp(trial: Trial) -> Solution:
    told = (trial.operator, trial.prior, trial.groups, trial.noise_variance)
    return HGAMP(*told, damping=_HGAMP_DAMPING, **_stopping(trial)).solve(trial.y)


def _group_lasso(trial: Trial) -> Solution:
    return GroupLasso(trial.operator, trial.groups, max_iter=trial.max_iter).solve(trial.y)


def _best_group_lasso(trial: Trial) -> Solution:
    """For each vector, the penalty whose answer is nearest the truth. The step and tolerance suit small penalties."""
    shares = _PENALTIES[:, None, None]
    settings: dict[str, Any] = {"rho": 6 * shares, "alpha": 1.7, "max_iter": 300, "tol": 3e-3, "abs_tol": 0.0}
    path = GroupLasso(trial.operator, trial.groups, relative_penalty=shares, **settings).solve(trial.y)
    best = abs2(path.x - trial.x).sum(-1).argmin(0, keepdim=True)
    x = path.x.take_along_dim(best.unsqueeze(-1), 0)
    return Solution(x[0], path.iterations.gather(0, best)[0], path.status.gather(0, best)[0])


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
