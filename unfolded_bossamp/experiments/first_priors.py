"""The prior or context that a new solver starts from, fitted to the training examples."""

import statistics
from typing import Any

import torch
from torch import Tensor

from ..denoisers import Context
from ..denoisers.context import usual_depth
from ..learning.batches import Batch
from ..operators import Blocks, Dense, Operator
from ..operators.bases import Basis
from ..priors import Prior, SparseBinary, SparseGaussian, SparseMixture, SparseNonnegative
from ..solver.frame import principal_axes
from ..utilities.tensors import abs2
from .settings import Model
from .tasks import Task

SPARSE_PRIORS: dict[str, Any] = {
    "gaussian": SparseGaussian,
    "mixture": SparseMixture,
    "nonnegative": SparseNonnegative,
    "binary": SparseBinary,
}

_FITTED_ON = 4000
_MOST_ENTRIES = 2**24
_LEAST_FITTED_ON = 16

_ZERO = 1e-5  # An entry below this share of the root mean square counts as zero.
_SPARSE_SHARE = 0.05  # Signals with fewer zeros than this count as compressible.
_LEVELS = 8  # Of the prior "powers".
_LEAST_POWER = 1e-9  # Of an entry, over the mean.


def fitting_batches(task: Task) -> list[Batch]:
    """The training examples that a start is fitted to."""
    affordable = max(_LEAST_FITTED_ON, _MOST_ENTRIES // task.signals.n)
    return task.training_batches(min(_FITTED_ON, affordable))


def first_context(model: Model, task: Task, batches: list[Batch], axes: Tensor | None) -> Context:
    """`axes` are those on which joint blocks are solved."""
    signals = task.signals
    if model.prior == "picture":
        if signals.shape is None:
            raise ValueError("The picture prior needs the picture's sides: give data.shape.")
        # Blocks tell the shape themselves, so the network then serves pictures of any size.
        takes_any_size = isinstance(task.solver_operator, Blocks)
        return Context.picture(None if takes_any_size else signals.shape)

    shape = signals.shape or (signals.n,)
    known = torch.cat([batch.known for batch in batches])
    if task.is_alone:  # It stays blank here. fit lets it learn from the measurements.
        blocks = known.shape[1] if signals.joint else 1
        return Context(shape, blocks, is_complex=known.is_complex(), depth=usual_depth(shape))
    if axes is not None:
        known = axes.mH @ known.to(axes.dtype)
    return Context.fit(known, shape, joint=signals.joint, steps=model.context_steps, seed=task.seed)


def first_prior(model: Model, task: Task, batches: list[Batch], basis: Operator | None) -> Prior:
    x = unknowns_of(task, batches, basis, model.decorrelate)
    if model.density is not None or model.variance is not None:
        return _given_prior(model, x)
    if model.prior == "powers":
        return _prior_of_levels(x, task, model.per_entry)
    is_plain_gaussian = model.prior == "gaussian" and not (model.per_entry or model.basis)
    if task.signals.told_prior and is_plain_gaussian:
        return task.signals.told_prior

    power = abs2(x).mean(0) if model.per_entry else abs2(x).mean()
    needs_zeros = model.prior in ("nonnegative", "binary")
    if needs_zeros and task.is_alone:
        return _prior_for_rate(model.prior, task, power)
    if needs_zeros or is_sparse(x):
        return fitted_prior(model.prior, x, model.per_entry)
    return _prior_of_power(model.prior, power)


def unknowns_of(task: Task, batches: list[Batch], basis: Operator | None, decorrelate: bool = False) -> Tensor:
    """The signals in the domain where the solver works or, without any, a stand-in."""
    if task.is_alone:
        return _flat_signal(task, batches, basis)
    pieces = []
    for batch in batches:
        x = batch.known
        if decorrelate and task.signals.joint:
            y = batch.measured(task.operator)
            x = principal_axes(y).mH @ x.to(y.dtype)
        pieces.append(x)
    x = torch.cat(pieces)
    if basis is None:
        return x
    if isinstance(basis, Basis):
        return basis.adjoint(x)
    return Dense(torch.linalg.pinv(basis.to_dense(x.dtype)))(x)


def is_sparse(x: Tensor) -> bool:
    """Whether there are exact zeros to count."""
    is_zero = abs2(x) < _ZERO**2 * abs2(x).mean()
    return bool(is_zero.float().mean() > _SPARSE_SHARE)


def fitted_prior(name: str, x: Tensor, per_entry: bool = False) -> Prior:
    return SPARSE_PRIORS[name].fit(x, per_entry, threshold=_ZERO * float(abs2(x).mean().sqrt()))


def _flat_signal(task: Task, batches: list[Batch], basis: Operator | None) -> Tensor:
    """One signal of the right shape and power, which is all that measurements alone tell."""
    power = statistics.fmean(batch.signal_power(task.operator) for batch in batches)
    blocks = batches[0].known.shape[1:-1]
    length = (basis or task.operator).shape[1]
    return torch.full((1, *blocks, length), power**0.5)


def _given_prior(model: Model, x: Tensor) -> Prior:
    if model.density is None or model.variance is None or model.prior != "gaussian":
        raise ValueError("density and variance go together, and with the gaussian prior. Without them it is fitted.")
    ones = torch.ones(x.shape[1:] if model.per_entry else (), dtype=torch.float64)
    return SparseGaussian(model.density * ones, model.variance * ones)


def _prior_of_levels(x: Tensor, task: Task, per_entry: bool) -> Prior:
    """Zero-mean Gaussians, at evenly spaced quantiles of the nonzero entries' power over their blocks."""
    if per_entry or not is_sparse(x):
        raise ValueError("model.prior powers is fitted to signals with exact zeros, and not for each entry.")
    power = abs2(x).mean(1) if task.signals.joint else abs2(x)
    active = power[power > _ZERO**2 * power.mean()].sort().values
    middles = (torch.arange(_LEVELS) + 0.5) / _LEVELS
    return SparseMixture(len(active) / power.numel(), torch.ones(_LEVELS), active[(middles * len(active)).long()])


def _prior_for_rate(name: str, task: Task, power: Tensor) -> Prior:
    """With one nonzero for every four measurements, which the matrix can surely resolve."""
    rate = task.operator.shape[0] / task.signals.n
    density = min(0.5, rate / 4) * torch.ones_like(power)
    if name == "binary":
        return SparseBinary(density)
    return SparseNonnegative(density, power / density)


def _prior_of_power(name: str, power: Tensor) -> Prior:
    """Compressible signals have no zeros to count, so the prior only starts out with their power."""
    power = power + _LEAST_POWER * power.mean()
    ones = torch.ones_like(power)
    if name == "gaussian":
        return SparseGaussian(0.5 * ones, 2 * power)
    weights = torch.stack([ones, ones], -1)
    variances = torch.stack([0.3 * power, 2.5 * power], -1)
    return SparseMixture(0.7 * ones, weights, variances)
