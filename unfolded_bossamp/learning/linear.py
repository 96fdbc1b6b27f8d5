"""The linear estimator that a trained network must beat."""

from functools import cache

import torch
from torch import Tensor

from ..baselines import LinearMMSE
from ..metrics import db
from ..operators import Operator
from ..utilities.tensors import abs2
from .batches import Batch
from .objectives import Solve

_ASSUMED_SNR_DB = 20.0  # Where the examples cannot tell.
_SNR_DB_LIMITS = (-60, 120)


def linear_estimator(operator: Operator, examples: Batch) -> Solve:
    """Fitted to the examples, on the CPU. Without signals, the least ones that explain `y` stand in for them."""
    y = examples.measured(operator)
    if examples.signals is None:
        signals = _least_norm_signals(operator, y)
        snr_db = _ASSUMED_SNR_DB
    else:
        signals = examples.signals.cpu()
        snr_db = _snr_db(examples.clean(operator), y)

    @cache
    def fitted_for(rows: Operator) -> LinearMMSE:
        return LinearMMSE(rows.to_dense(signals.dtype).cpu(), signals, snr_db)

    def solve(batch: Batch) -> Tensor:
        measurements = batch.measured(operator)
        estimator = fitted_for(batch.operator_or(operator))
        return estimator(_gaps_as_zeros(measurements).cpu()).to(measurements.device)

    return solve


def _least_norm_signals(operator: Operator, y: Tensor) -> Tensor:
    inverse = torch.linalg.pinv(operator.to_dense(y.dtype).cpu())
    dtype = torch.promote_types(inverse.dtype, y.dtype)
    return _gaps_as_zeros(y).cpu().to(dtype) @ inverse.to(dtype).mT


def _snr_db(clean: Tensor, y: Tensor) -> float:
    ratio = abs2(clean).mean() / abs2(y - clean).nanmean()
    return float(db(ratio).nan_to_num(_ASSUMED_SNR_DB).clamp(*_SNR_DB_LIMITS))


def _gaps_as_zeros(y: Tensor) -> Tensor:
    return y.masked_fill(y.isnan(), 0)
