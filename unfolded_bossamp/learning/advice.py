"""Which stage to train with, and the warnings for a run that cannot succeed or has not."""

import copy
import warnings
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..operators import Operator
from ..recover.diagnosis import plan_for
from ..solver import BOSSAMP, ConvergenceWarning
from ..utilities.tensors import abs2, real_type
from .batches import Batch
from .data import SignalData
from .linear import linear_estimator
from .modes import evaluating
from .objectives import call
from .scoring import Scorer, device_of

_MATRIX_PROBES = 32  # More than recover takes, since training has no second stage to fall back on.

# The check for divergence.
_PROBED_PROBLEMS = 16
_PROBED_ITERATIONS = 20
_RUNAWAY = 10.0  # A residual's energy over that of y.
_TOLERATED_SHARE = 0.25

# The linear estimator is only a check here, so it is fitted only where that is cheap.
_MOST_ROWS = 1024
_MOST_ENTRIES = 2**22
_FITTED_ON = 2048


def stage_for(operator: Operator) -> str:
    """EP factors a matrix for each vector in each layer, so it is trained only where VAMP will not do."""
    dtype = real_type(operator.dtype or torch.get_default_dtype())
    stages = plan_for(operator, operator.column_energy(dtype), dtype, probes=_MATRIX_PROBES).stages
    if stages[0] == "ep" and "vamp" in stages:
        return "vamp"
    return stages[0]


@torch.no_grad()
def warn_if_diverging(net: Any, batch: Batch) -> None:
    if not isinstance(net, BOSSAMP) or net.linear == "proximal":  # Each of its layers ends in agreement with y.
        return
    batch = batch.to(device_of(net)).recorded(net)
    if not batch.has_operator_for_each:
        batch = batch.take(slice(_PROBED_PROBLEMS))
    diverged = _diverged(net, batch)
    count = int(diverged.sum())
    if count > _TOLERATED_SHARE * len(diverged):
        warnings.warn(
            f'With linear="{net.linear}" the solver diverges on {count} of {len(diverged)} validation problems, '
            f"which training seldom mends. {_remedy(net, batch.operator_or(net.operator))}",
            ConvergenceWarning,
            stacklevel=3,
        )


@torch.no_grad()
def warn_if_no_better_than_linear(net: Any, data: SignalData, scorer: Scorer) -> None:
    trained = scorer.score(net, data.validation).db
    rival = "an estimate of zero"
    rival_db = 0.0
    linear_db = _linear_score(net, data, scorer)
    if linear_db is not None and linear_db < rival_db:
        rival = "the linear estimator"
        rival_db = linear_db
    if trained < rival_db:
        return

    remedy = "Try more steps or more layers."
    if isinstance(net, BOSSAMP) and net.linear != "proximal":
        remedy = _remedy(net, data.validation[0].to(device_of(net)).operator_or(net.operator))
    warnings.warn(
        f"The trained network is no better than {rival}: {trained:.1f} dB on validation, against {rival_db:.1f}. "
        f"{remedy}",
        ConvergenceWarning,
        stacklevel=3,
    )


def _diverged(net: BOSSAMP, batch: Batch) -> Tensor:
    """A flag for each problem."""
    solver = copy.copy(net)
    is_untrained = not any(parameter.any() for parameter in net.layers.parameters())
    if is_untrained:  # Such layers may be repeated.
        solver.max_iter = max(net.max_iter, _PROBED_ITERATIONS)
    with evaluating(net):
        iterates = call(partial(solver.solve, history=True), batch).history

    y = batch.measured(net.operator)
    diverged = ~iterates[-1].isfinite().flatten(1).all(1)
    # An unstable solver swings between huge estimates and none, so its last iterate may look harmless.
    if net.likelihood is None:  # An instrument's readings need not have the scale of A x.
        operator = batch.operator_or(net.operator)
        residuals = abs2(y - operator(iterates[1:])).flatten(2).sum(2)
        diverged |= (residuals > _RUNAWAY * abs2(y).flatten(1).sum(1)).any(0)
    return diverged & y.flatten(1).any(1)


def _linear_score(net: Any, data: SignalData, scorer: Scorer) -> float | None:
    """None unless one small matrix measures all examples."""
    own = data.validation[0].operator
    if data.measuring.matrices is not None or any(batch.operator is not own for batch in data.validation):
        return None
    operator = net.operator if own is None else own
    m, n = operator.shape
    if operator.batch_shape or m > _MOST_ROWS or m * n > _MOST_ENTRIES:
        return None
    examples, *others = data.training_sample(min(_FITTED_ON, _MOST_ENTRIES // n))
    if others or examples.operator is not own:
        return None
    examples = examples.to(device_of(net)).recorded(net)
    return scorer.score(net, data.validation, linear_estimator(examples.operator_or(net.operator), examples)).db


def _remedy(net: BOSSAMP, operator: Operator) -> str:
    stage = stage_for(operator)
    if stage not in (net.linear, "amp") and net.linear != "annealed":
        return f'For this matrix use linear="{stage}", with a noise_variance.'
    other = 'linear="vamp"' if net.linear == "amp" else "more damping"
    return f"Try {other}, more layers or steps, or a prior or basis that suits the signals."
