"""Which stage to train with, and the warnings for a run that cannot succeed or has not."""

import copy
import warnings
from functools import cache
from typing import Any

import torch
from torch import Tensor

from .._tensors import abs2, real_type
from ..baselines import LinearMMSE
from ..metrics import db
from ..operators import Operator, as_operator
from ..recover.diagnosis import plan_for
from ..solver import BOSSAMP, ConvergenceWarning
from .data import Batch, SignalData
from .objectives import Solve
from .scoring import Judge

_PROBED, _DEPTH, _RUNAWAY = 16, 20, 10.0  # Problems, iterations, and a residual's energy over that of y.
_MOST_ROWS, _MOST_ENTRIES, _FITTED_ON = 1024, 2**22, 2048  # For the linear estimator, which is only a check.
_ASSUMED_SNR_DB = 20.0
_PROBES = 32  # Training has no second stage to fall back on.


def stage_for(operator: Operator) -> str:
    """EP factors a matrix for each vector in each layer, so it is trained only where VAMP will not do."""
    dtype = real_type(operator.dtype or torch.get_default_dtype())
    stages = plan_for(operator, operator.column_energy(dtype), dtype, probes=_PROBES).stages
    return "vamp" if stages[0] == "ep" and "vamp" in stages else stages[0]


@torch.no_grad()
def warn_if_diverging(net: Any, batch: Batch) -> None:
    if not isinstance(net, BOSSAMP) or net.linear == "proximal":  # Each of its layers ends in agreement with y.
        return
    batch = batch.to(next(net.buffers()).device).recorded(net)
    y, operator = batch.measured(net.operator)[:_PROBED], as_operator(batch.operator_or(net.operator))
    solver = copy.copy(net)
    if not any(parameter.any() for parameter in net.layers.parameters()):  # Untrained layers may be repeated.
        solver.max_iter = max(net.max_iter, _DEPTH)
    # An unstable solver swings between huge estimates and none, so its last iterate may look harmless.
    iterates: Any = solver.solve(y, batch.matrix, history=True).history
    diverged = ~iterates[-1].isfinite().flatten(1).all(1)
    if net.likelihood is None:  # An instrument's readings need not have the scale of A x.
        residuals = abs2(y - operator(iterates[1:])).flatten(2).sum(2)
        diverged |= (residuals > _RUNAWAY * abs2(y).flatten(1).sum(1)).any(0)
    if (count := int((diverged & y.flatten(1).any(1)).sum())) > len(y) / 4:
        message = f'With linear="{net.linear}" the solver diverges on {count} of {len(y)} validation problems'
        warnings.warn(f"{message}, which training seldom mends. {_remedy(net, operator)}", ConvergenceWarning, 3)


@torch.no_grad()
def warn_if_no_better_than_linear(net: Any, data: SignalData, judge: Judge) -> None:
    first = data.validation[0].to(device := next(net.buffers()).device)
    operator = as_operator(first.operator_or(net.operator))
    trained, rival, bar = judge.score(net, data.validation).db, "an estimate of zero", 0.0
    (m, n), varies = operator.shape, first.matrix is not None or operator.batch_shape
    if not varies and m <= _MOST_ROWS and m * n <= _MOST_ENTRIES:
        examples = data.training_sample(max(1, min(_FITTED_ON, _MOST_ENTRIES // n))).to(device).recorded(net)
        linear = judge.score(net, data.validation, linear_estimator(operator, examples)).db
        rival, bar = ("the linear estimator", linear) if linear < bar else (rival, bar)
    if not trained < bar:
        message = f"The trained network is no better than {rival}: {trained:.1f} dB on validation, against {bar:.1f}."
        remedy = _remedy(net, operator) if isinstance(net, BOSSAMP) else "Try more steps or more layers."
        warnings.warn(f"{message} {remedy}", ConvergenceWarning, 3)


def linear_estimator(operator: Operator, examples: Batch) -> Solve:
    """It works on the CPU, in double precision. Without signals, the least ones that explain `y` stand in."""
    y, snr_db = examples.measured(operator), _ASSUMED_SNR_DB
    if examples.signals is None:
        signals = y.cpu().masked_fill(y.cpu().isnan(), 0)
        inverse = torch.linalg.pinv(operator.to_dense(y.dtype).cpu())
        signals = signals.to(inverse.dtype) @ inverse.to(torch.promote_types(inverse.dtype, y.dtype)).mT
    else:
        signals, clean = examples.signals.cpu(), examples.clean(operator)
        ratio = abs2(clean).mean() / abs2(y - clean).nanmean()
        snr_db = float(db(ratio).nan_to_num(_ASSUMED_SNR_DB).clamp(-60, 120))

    @cache
    def fitted(rows: Operator) -> LinearMMSE:
        return LinearMMSE(rows.to_dense(signals.dtype).cpu(), signals, snr_db)

    def solve(y: Tensor, rows: Operator | None) -> Tensor:
        return fitted(rows or operator)(y.masked_fill(y.isnan(), 0).cpu()).to(y.device)

    return solve


def _remedy(net: BOSSAMP, operator: Operator) -> str:
    stage = stage_for(operator)
    if stage not in (net.linear, "amp") and net.linear != "annealed":
        return f'For this matrix use linear="{stage}", with a noise_variance.'
    other = 'linear="vamp"' if net.linear == "amp" else "more damping"
    return f"Try {other}, more layers or steps, or a prior or basis that suits the signals."
