"""A good start for a solver's prior, before the first step: the signals' scale, and a context from measurements."""

import copy
import statistics
import warnings
from typing import Any

import torch
from torch import Tensor, nn

from ..denoisers import Context
from ..operators import Operator
from ..priors import Prior
from ..recover import recover
from ..solver import BOSSAMP, ConvergenceWarning
from ..solver.frame import principal_axes
from ..utilities.tensors import abs2
from ..utilities.values import Value
from .batches import Batch
from .data import Data
from .losses import Scorer
from .network import Network

_NEAR_ENOUGH = 2.0  # Gradient steps make up a factor below this.

_SAMPLED_ENTRIES = 2**18
_ARCHITECTURE = ("shape", "channels", "is_complex", "width", "depth")

# For fitting a context to estimates.
_ENTRIES_A_STEP = 50
_LEAST_STEPS = 150
_MOST_STEPS = 4000


@torch.no_grad()
def match_scale(network: Network, batches: list[Batch], scorer: Scorer) -> None:
    """Rescale the priors that are being trained to the power of these signals, if that lowers the error.

    Gradient steps would take hundreds of iterations to cross the same orders of magnitude.
    """
    solver = network.solver
    prior = None if solver is None else _first_trained_prior(solver)
    if solver is None or prior is None:
        return
    batches = [batch.to(network.device) for batch in batches]
    mean, variance = prior.entry_moments(*prior.parameters_at(batches[0].dtype))
    prior_power = float((abs2(mean) + variance).mean())
    signal_power = statistics.fmean(batch.signal_power(network.operator) for batch in batches)
    factor = (signal_power / prior_power) ** 0.5
    if factor == 0 or 1 / _NEAR_ENOUGH < factor < _NEAR_ENOUGH:
        return

    before = scorer.score(network, batches)
    saved = copy.deepcopy(solver.layers.state_dict())
    for value in _trained_values(solver.layers):
        value.rescale(factor)
    if not scorer.score(network, batches).beats(before):
        solver.layers.load_state_dict(saved)


def _first_trained_prior(net: BOSSAMP) -> Prior | None:
    """None also where the solver finds the scale of each problem by itself."""
    if not isinstance(net.prior, Prior):
        return None
    if "prior" in net.tune or net.normalize:
        return None
    for layer in net.layer_sequence(len(net.layers)):
        if _trained_values(layer.prior):
            return layer.prior
    return None


def _trained_values(module: nn.Module) -> list[Value]:
    values = [part for part in module.modules() if isinstance(part, Value)]
    return [value for value in values if value.shift is not None and value.shift.requires_grad]


@torch.no_grad()
def prime_blank_context(network: Network, data: Data) -> None:
    """If a solver has a blank context and no signals to learn from, let it learn from a sample of the measurements."""
    net = network.module
    context = net.prior if network.is_solver else None
    if data.validation[0].signals is not None or not isinstance(context, Context):
        return
    is_frozen = any(not parameter.requires_grad for parameter in context.parameters())
    if context.is_trained or is_frozen:
        return
    entries = context.channels * data.validation[0].operator_or(net.operator).shape[1]
    batches = data.sample(max(1, _SAMPLED_ENTRIES // entries))
    largest = max(batches, key=lambda batch: len(batch.known)).to(context.unit.device)
    _prime(net, largest.operator_or(net.operator), largest.known)


def _prime(net: BOSSAMP, operator: Operator, y: Tensor) -> None:
    """Take the context that `recover` learns. If it learns none that fits, learn from its estimates instead."""
    context = net.prior
    joint = context.channels > 1
    if joint and net.decorrelate:  # The context sees the blocks on the solver's axes.
        axes = principal_axes(y) if net.axes is None else net.axes
        y = axes.to(y.dtype).mH @ y
    options: dict[str, Any] = {name: getattr(net, name) for name in ("basis", "likelihood", "real")}
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        found = recover(
            operator, y, prior="learn", shape=context.shape, joint=joint, check=False, progress=False, **options
        )

    if _has_context_like(found.solver, context):
        learned = found.solver.prior
    else:
        learned = _fitted_to(found.x if net.basis is None else found.coefficients, context)
    context.take(learned.weights)
    context.unit = learned.unit.to(context.unit)


def _has_context_like(solver: Any, context: Context) -> bool:
    learned = solver.prior if isinstance(solver, BOSSAMP) else None
    if not isinstance(learned, Context) or solver.decorrelate:
        return False
    return all(getattr(learned, name) == getattr(context, name) for name in _ARCHITECTURE)


def _fitted_to(estimates: Any, like: Context) -> Context:
    steps = min(_MOST_STEPS, max(_LEAST_STEPS, estimates.numel() // _ENTRIES_A_STEP))
    finite = estimates.nan_to_num(0.0, 0.0, 0.0)
    return Context.fit(finite, like.shape, joint=like.channels > 1, steps=steps, width=like.width, depth=like.depth)
