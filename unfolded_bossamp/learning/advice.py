"""Which stage to train with, and the warnings for a run that cannot succeed or has not."""

import copy
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor

from .. import stages
from ..baselines import LinearMMSE
from ..metrics import db
from ..operators import Operator
from ..recover.diagnosis import plan_for
from ..solver import BOSSAMP, ConvergenceWarning
from ..utilities.tensors import abs2, real_type
from .batches import Batch
from .callbacks import weights_of
from .data import Data
from .losses import Score, Scorer
from .module import Training
from .network import Network, evaluating

_MATRIX_PROBES = 32  # More than recover takes, since training has no second stage to fall back on.

_CALLER_OF_FIT = 4  # Frames, with that of no_grad.

# The check for divergence.
_PROBED_PROBLEMS = 16
_PROBED_ITERATIONS = 20
_RUNAWAY = 10.0  # A residual's energy over that of y.
_TOLERATED_SHARE = 0.25

# The linear estimator is only a check here, so it is fitted only where that is cheap.
_MOST_ROWS = 1024
_MOST_ENTRIES = 2**22
_FITTED_ON = 2048

_ASSUMED_SNR_DB = 20.0  # Where the examples cannot tell.
_SNR_DB_LIMITS = (-60, 120)


def stage_for(operator: Operator) -> str:
    """EP factors a matrix for each vector in each layer, so it is trained only where VAMP will not do."""
    dtype = real_type(operator.dtype or torch.get_default_dtype())
    planned = plan_for(operator, operator.column_energy(dtype), dtype, probes=_MATRIX_PROBES).stages
    if planned[0] == stages.EP.name and stages.VAMP.name in planned:
        return stages.VAMP.name
    return planned[0]


@torch.no_grad()
def warn_if_diverging(network: Network, batch: Batch) -> None:
    if not network.is_solver or network.keeps_to_y:
        return
    net = network.module
    batch = network.measure(batch)
    if not batch.has_operator_for_each:
        batch = batch.take(slice(_PROBED_PROBLEMS))
    with evaluating(network.parts):
        diverged = _diverged(net, batch)
    count = int(diverged.sum())
    if count > _TOLERATED_SHARE * len(diverged):
        warnings.warn(
            f'With linear="{net.linear}" the solver diverges on {count} of {len(diverged)} validation problems, '
            f"which training seldom mends. {_remedy(net, batch.operator_or(net.operator))}",
            ConvergenceWarning,
            stacklevel=_CALLER_OF_FIT,
        )


@torch.no_grad()
def warn_of_outcome(module: Training, data: Data, first_weights: dict[str, Tensor] | None) -> None:
    """`first_weights` are those that `fit` was given, unless it resumed a run."""
    if module.skipped:
        message = f"{module.skipped} steps had non-finite gradients and were skipped."
        warnings.warn(message, RuntimeWarning, stacklevel=_CALLER_OF_FIT)
    unchanged = "" if first_weights is None else _why_unchanged(module, first_weights)
    shortfall = ""
    if module.scorer.is_error_of_estimate:
        shortfall = _shortfall(module.network, data, Scorer(module.scorer.objective))
    if shortfall:
        warnings.warn(f"{shortfall} {unchanged}".strip(), ConvergenceWarning, stacklevel=_CALLER_OF_FIT)
    elif unchanged:
        warnings.warn(unchanged, stacklevel=_CALLER_OF_FIT)


def _why_unchanged(module: Training, first_weights: dict[str, Tensor]) -> str:
    """Empty if the network has changed."""
    weights = weights_of(module.net)
    if not all(torch.equal(weights[name], first) for name, first in first_weights.items()):
        return ""
    cause = "No step improved on them in validation. Try another learning_rate, or more steps."
    if module.global_step and not module.has_had_gradient:
        cause = "The loss had no gradient: it was zero in every step. Look for rounding, a sign or a detach."
    return f"fit returns the network with its first weights. {cause}"


def _shortfall(network: Network, data: Data, scorer: Scorer) -> str:
    """Empty if the network beats the linear estimator."""
    trained = scorer.score(network, data.validation).db
    rival = "an estimate of zero"
    rival_db = 0.0
    linear = _linear_score(network, data, scorer)
    if linear is not None and linear.db < rival_db:
        rival = "the linear estimator"
        rival_db = linear.db
    if trained < rival_db:
        return ""

    remedy = "Try more steps or more layers."
    if network.is_solver and not network.keeps_to_y:
        remedy = _remedy(network.module, data.validation[0].to(network.device).operator_or(network.operator))
    return (
        f"The trained network is no better than {rival}: {trained:.1f} dB on validation, against {rival_db:.1f}. "
        f"{remedy}"
    )


def linear_estimator(measured_by: Operator, examples: Batch) -> Callable[..., Tensor]:
    """A function of `y` and the operator, fitted to the examples on the CPU.

    Without signals, the least ones that explain the measurements stand in for them.
    """
    measurements = examples.measured(measured_by)
    if examples.signals is None:
        signals = _least_norm_signals(measured_by, measurements)
        snr_db = _ASSUMED_SNR_DB
    else:
        signals = examples.signals.cpu()
        snr_db = _snr_db(examples.clean(measured_by), measurements)

    @cache
    def fitted_for(operator: Operator) -> LinearMMSE:
        return LinearMMSE(operator.to_dense(signals.dtype).cpu(), signals, snr_db)

    def estimate(y: Tensor, operator: Operator) -> Tensor:
        return fitted_for(operator)(_gaps_as_zeros(y).cpu()).to(y.device)

    return estimate


def _diverged(net: BOSSAMP, batch: Batch) -> Tensor:
    """A flag for each problem."""
    solver = copy.copy(net)
    is_untrained = not any(parameter.any() for parameter in net.layers.parameters())
    if is_untrained:  # Such layers may be repeated.
        solver.max_iter = max(net.max_iter, _PROBED_ITERATIONS)
    iterates: Any = Network(solver).layers(batch).history

    y = batch.measured(net.operator)
    diverged = ~iterates[-1].isfinite().flatten(1).all(1)
    # An unstable solver swings between huge estimates and none, so its last iterate may look harmless.
    if net.likelihood is None:  # An instrument's readings need not have the scale of A x.
        operator = batch.operator_or(net.operator)
        residuals = abs2(y - operator(iterates[1:])).flatten(2).sum(2)
        diverged |= (residuals > _RUNAWAY * abs2(y).flatten(1).sum(1)).any(0)
    return diverged & y.flatten(1).any(1)


def _linear_score(network: Network, data: Data, scorer: Scorer) -> Score | None:
    """None unless one small matrix measures all examples."""
    own = data.validation[0].operator
    if data.measuring.matrices is not None or any(batch.operator is not own for batch in data.validation):
        return None
    operator = network.operator if own is None else own
    if operator is None or (data.reader.shape is None and not network.is_solver):
        return None
    m, n = operator.shape
    if operator.batch_shape or m > _MOST_ROWS or m * n > _MOST_ENTRIES:
        return None
    examples, *others = data.sample(min(_FITTED_ON, _MOST_ENTRIES // n))
    if others or examples.operator is not own:
        return None
    examples = network.measure(examples)
    operator = examples.operator_or(network.operator)
    return scorer.score(network, data.validation, Network(linear_estimator(operator, examples), operator).estimate)


def _remedy(net: BOSSAMP, operator: Operator) -> str:
    own = net.first_layer.linear
    suited = stages.BY_NAME[stage_for(operator)]
    # Without an Onsager term, a stage makes no demands on the matrix.
    if suited.name != own.name and suited.needs_noise and own.needs_slope:
        return f'For this matrix use linear="{suited.name}", with a noise_variance.'
    return f"Try {own.remedy}, more layers or steps, or a prior or basis that suits the signals."


def _least_norm_signals(operator: Operator, y: Tensor) -> Tensor:
    inverse = torch.linalg.pinv(operator.to_dense(y.dtype).cpu())
    dtype = torch.promote_types(inverse.dtype, y.dtype)
    return _gaps_as_zeros(y).cpu().to(dtype) @ inverse.to(dtype).mT


def _snr_db(clean: Tensor, y: Tensor) -> float:
    ratio = abs2(clean).mean() / abs2(y - clean).nanmean()
    return float(db(ratio).nan_to_num(_ASSUMED_SNR_DB).clamp(*_SNR_DB_LIMITS))


def _gaps_as_zeros(y: Tensor) -> Tensor:
    return y.masked_fill(y.isnan(), 0)
