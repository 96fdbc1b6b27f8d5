"""A blank context's start, where there are only measurements."""

import warnings
from typing import Any

import torch
from torch import Tensor

from ..denoisers import Context
from ..operators import Operator
from ..recover import recover
from ..solver import BOSSAMP, ConvergenceWarning
from ..solver.frame import principal_axes
from .data import SignalData

_SAMPLED_ENTRIES = 2**18
_ARCHITECTURE = ("shape", "channels", "is_complex", "width", "depth")

# For fitting a context to estimates.
_ENTRIES_A_STEP = 50
_LEAST_STEPS = 150
_MOST_STEPS = 4000


@torch.no_grad()
def prime_blank_context(net: Any, data: SignalData) -> None:
    """If `net` has a blank context and no signals to learn from, let it learn from a sample of the measurements."""
    context = getattr(net, "prior", None)
    if data.validation[0].signals is not None or not isinstance(context, Context):
        return
    is_frozen = any(not parameter.requires_grad for parameter in context.parameters())
    if context.is_trained or is_frozen:
        return
    entries = context.channels * data.validation[0].operator_or(net.operator).shape[1]
    batches = data.training_sample(max(1, _SAMPLED_ENTRIES // entries))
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
