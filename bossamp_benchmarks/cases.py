"""What the speed benchmark is made of: the paper's problem, and the cases that are timed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from unfolded_bossamp import metrics
from unfolded_bossamp.experiments.problems import gaussian_matrix, group_sparse_signals, with_noise
from unfolded_bossamp.priors import SparseGaussian
from unfolded_bossamp.utilities.checks import seeded

GROUP_SIZE = 5
DENSITY = 0.16
PENALTIES = np.geomspace(0.002, 0.1, 8)  # Of a group lasso, as shares of the least that gives x = 0.

_SNR_DB = 25
_TUNING_SIGNALS = 4


class TimedCase(NamedTuple):
    problem: str
    method: str
    solve: Callable[[], Any]  # It returns estimates of the paper's signals, or None.
    signals: int  # It solves this many of the first signals.
    against: str = ""  # The method that its ratio is to.
    every: int = 1  # A slow case is timed in only some rounds.
    leaves_threads_spinning: bool = False


class PaperProblem(NamedTuple):
    """The signals stay on the CPU. Penalties are chosen on the tuning signals, which are not timed."""

    A: Tensor
    x: Tensor
    y: Tensor
    noise_variance: Tensor
    tuning_x: Tensor
    tuning_y: Tensor

    @classmethod
    def draw(cls, m: int, n: int, batch: int, device: str, nonzeros: int | None = None) -> "PaperProblem":
        generator = seeded(0)
        A = gaussian_matrix(m, n, generator)
        active_groups = round((nonzeros or DENSITY * n) / GROUP_SIZE)
        shape = (batch + _TUNING_SIGNALS, n)
        x = group_sparse_signals(SparseGaussian(DENSITY), shape, GROUP_SIZE, active_groups, generator)
        y, noise_variance = with_noise(x @ A.T, _SNR_DB, generator)
        y = y.to(device)
        return cls(A.to(device), x[:batch], y[:batch], noise_variance[:batch], x[batch:], y[batch:])

    def best_penalty(self, solve: Callable[[Tensor, float], Any]) -> float:
        """`solve` takes measurements and one of `PENALTIES`, and returns estimates on the CPU."""
        errors = [float(metrics.nmse(solve(self.tuning_y, share), self.tuning_x).mean()) for share in PENALTIES]
        return PENALTIES[np.argmin(errors)]
