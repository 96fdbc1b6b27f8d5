"""One realization: a new matrix, signals for each group size, and every method on the same measurements."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ... import metrics
from ..._checks import stream
from ...baselines import AMP, HGAMP, GroupLasso
from ...operators import Dense, Operator
from ...priors import Prior, SparseBinary, SparseGaussian
from ...solver import BOSSAMP, ConvergenceWarning, Result
from ...structures import Groups, Joint, Structure
from ..problems import gaussian_matrix, group_sparse_signals, with_noise
from .sweep import Point, Sweep

# The penalties among which the best is chosen, as shares of the least that gives x = 0.
PENALTIES = [0.002, 0.005, 0.012, 0.03, 0.07, 0.15, 0.3, 0.55]


@dataclass(frozen=True)
class Trial:
    """What a method of a sweep is given. It returns the estimate, or a `Result`."""

    operator: Operator
    y: Tensor
    prior: Prior
    structure: Structure
    noise_variance: Tensor
    nonzeros: int


Method = Callable[[Trial], Result | Tensor]


def _lasso_path(trial: Trial) -> Result:
    # A smaller step and a tighter stop than the paper's, which are far from the solution at small penalties.
    lasso = GroupLasso(trial.operator, trial.structure, rho=0.1, alpha=1.6, tol=3e-3, absolute_tol=1e-5)
    lasso.penalty = lasso.largest_penalty(trial.y) * trial.y.new_tensor(PENALTIES)
    return lasso.solve(trial.y.expand(len(PENALTIES), -1))


METHODS: dict[str, Method] = {
    "bossamp": lambda trial: BOSSAMP(trial.operator, trial.prior, trial.structure).solve(trial.y),
    "hgamp": lambda trial: HGAMP(trial.operator, trial.prior, trial.structure, trial.noise_variance).solve(trial.y),
    "group_lasso": lambda trial: GroupLasso(trial.operator, trial.structure).solve(trial.y),
    "best_group_lasso": _lasso_path,
    "bamp": lambda trial: BOSSAMP(trial.operator, trial.prior).solve(trial.y),
    "amp": lambda trial: AMP(trial.operator, 2.678 * trial.nonzeros**-0.181).solve(trial.y),
}
STRUCTURE_BLIND = ("bamp", "amp")
NEED_GROUPS = ("hgamp", "group_lasso", "best_group_lasso")


def series_of(sweep: Sweep) -> list[tuple[str, int]]:
    """Each method with each size. One that ignores the structure is run on the first size's signals only."""
    return [(name, size) for name in sweep.methods for size in sweep.sizes[: 1 if name in STRUCTURE_BLIND else None]]


@torch.no_grad()
def run_realization(
    sweep: Sweep,
    point: int,
    index: int,
    methods: Mapping[str, Method],
    prior: Callable[[float], Prior] | None,
    device: str,
) -> list[list[list[float]]]:
    """For each series, [NMSE, FANMSE, iterations] of its one estimate, or of each along a path of penalties."""
    where, generator = sweep.points()[point], stream(sweep.seed, point, index)
    matrices = torch.stack([gaussian_matrix(where.m, sweep.n, generator) for _ in range(max(sweep.blocks or [1]))])
    shared = Dense(matrices[0].to(device))
    prior = prior or (SparseBinary if sweep.prior == "binary" else SparseGaussian)
    problems = {
        size: _problem(
            sweep, where, size, Dense(matrices[:size].to(device)) if sweep.blocks else shared, prior, generator
        )
        for size in sweep.sizes
    }
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return [_scores(name, methods[name], *problems[size]) for name, size in series_of(sweep)]


def _problem(
    sweep: Sweep,
    point: Point,
    size: int,
    operator: Operator,
    prior_at: Callable[[float], Prior],
    generator: torch.Generator,
) -> tuple[Trial, Tensor]:
    joint, group = bool(sweep.blocks), 1 if sweep.blocks else size
    active = min(max(1, round(point.nonzeros / group)), max(1, sweep.n // group - 1))
    prior = prior_at(min(active * group / sweep.n, 1 - 1e-6))
    shape = (size, sweep.n) if joint else (sweep.n,)
    x = group_sparse_signals(prior, shape, group, active, generator, joint=joint).to(operator.device)
    y, noise = with_noise(operator(x), point.snr_db, generator)
    return Trial(operator, y, prior, Joint() if joint else Groups(size=size), noise, active * group), x


def _scores(name: str, method: Method, trial: Trial, x: Tensor) -> list[list[float]]:
    found: Any = method(replace(trial, y=trial.y.clone()))
    estimate, iterations = (found.x, found.iterations) if isinstance(found, Result) else (found, torch.nan)
    if not isinstance(estimate, Tensor) or estimate.shape[-x.ndim :] != x.shape:
        raise ValueError(f"The method {name!r} must return a Result, or a tensor of shape {tuple(x.shape)}.")
    estimates, truth = estimate.reshape(-1, x.numel()), x.flatten()
    counts = torch.as_tensor(iterations).float().reshape(-1)
    counts = counts if len(counts) == len(estimates) else counts.mean().expand(len(estimates))
    return torch.stack(
        [metrics.nmse(estimates, truth).cpu(), metrics.fanmse(estimates, truth).cpu(), counts.cpu()], -1
    ).tolist()
