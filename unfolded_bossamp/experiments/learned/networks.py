"""From settings to a network."""

from typing import Any

import torch
from torch import Tensor

from ..._tensors import abs2
from ...baselines import BlockLISTA
from ...files.inputs import read_basis, read_groups
from ...files.reading import TextOptions
from ...operators import Dense, Operator
from ...operators.bases import Basis, as_basis
from ...priors import Prior, SparseBinary, SparseGaussian, SparseMixture, SparseNonnegative
from ...solver import BOSSAMP
from ...solver.frame import principal_axes
from ...structures import Groups, Joint, Neighborhood, Structure
from .settings import Model, Settings
from .tasks import Task

_FITTED_ON = 4000
_PRIORS: dict[str, Any] = {
    "gaussian": SparseGaussian,
    "mixture": SparseMixture,
    "nonnegative": SparseNonnegative,
    "binary": SparseBinary,
}


def make_network(settings: Settings, task: Task) -> BOSSAMP | BlockLISTA:
    model = settings.model
    if model.kind == "bossamp":
        return make_solver(settings, task).unfold(
            model.layers, model.learn, activation_checkpointing=model.activation_checkpointing
        )
    if model.basis or task.signals.joint:
        raise ValueError("block_lista takes neither a basis nor joint blocks.")
    return BlockLISTA(task.operator, known_groups(settings, task) or Groups(size=1), model.layers)


def make_solver(settings: Settings, task: Task) -> BOSSAMP:
    """The classical solver that the settings describe."""
    model, signals = settings.model, task.signals
    basis = None
    if model.basis is not None:
        basis = as_basis(read_basis(model.basis, TextOptions(**settings.text)), signals.shape or signals.n)
    structure: Structure | None = known_groups(settings, task)
    if model.neighborhood is not None:
        if "structure" not in model.learn or model.groups is not None:
            raise ValueError(
                'A neighborhood is learned and replaces groups: put "structure" in learn, and give no groups.'
            )
        grid = signals.shape if signals.shape and (basis is None or isinstance(basis, Basis)) else None
        unknowns = signals.n if basis is None else basis.shape[1]
        structure = Neighborhood(grid or unknowns, model.neighborhood, channels=model.channels)
    x, y, noise = _examples(task)
    return BOSSAMP(
        task.operator,
        _prior(model, task, _unknowns(x, y, basis, model.decorrelate and signals.joint)),
        Joint(structure) if signals.joint else structure,
        schedule=model.schedule,
        linear=model.linear,
        damping=model.damping,
        noise_variance=noise if model.noise_variance is None and model.linear != "amp" else model.noise_variance,
        tune=model.tune,
        basis=basis,
        decorrelate=model.decorrelate,
    )


def known_groups(settings: Settings, task: Task) -> Groups | None:
    if settings.model.groups is None:
        return None if settings.model.basis else task.signals.groups
    return read_groups(settings.model.groups, task.signals.n, TextOptions(**settings.text))


def _examples(task: Task) -> tuple[Tensor, Tensor, float]:
    """Training signals, their measurements, and the mean noise variance."""
    batches = task.training_batches(min(_FITTED_ON, max(16, 2**24 // task.signals.n)))
    x, y = torch.cat([b.signals for b in batches]), torch.cat([b.measured(task.operator) for b in batches])
    clean = torch.cat([batch.clean(task.operator) for batch in batches])
    return x, y, float(abs2(y - clean).mean())


def _unknowns(x: Tensor, y: Tensor, basis: Operator | None, decorrelate: bool) -> Tensor:
    """The signals in the domain where the solver works."""
    x = principal_axes(y).mH @ x.to(y.dtype) if decorrelate else x
    if basis is None or isinstance(basis, Basis):
        return x if basis is None else basis.adjoint(x)
    return Dense(torch.linalg.pinv(basis.to_dense(x.dtype)))(x)


def _prior(model: Model, task: Task, x: Tensor) -> Prior:
    if model.density is not None or model.variance is not None:
        if model.density is None or model.variance is None or model.prior != "gaussian":
            raise ValueError(
                "density and variance go together, and with the gaussian prior. Without them it is fitted."
            )
        ones = torch.ones(x.shape[1:] if model.per_entry else (), dtype=torch.float64)
        return SparseGaussian(model.density * ones, model.variance * ones)
    if task.signals.told_prior and model.prior == "gaussian" and not (model.per_entry or model.basis):
        return task.signals.told_prior
    power = abs2(x).mean(0) if model.per_entry else abs2(x).mean()
    if (abs2(x) < 1e-10 * power.mean()).float().mean() > 0.05 or model.prior in ("nonnegative", "binary"):
        return _PRIORS[model.prior].fit(x, model.per_entry, threshold=1e-5 * float(power.mean().sqrt()))
    # Compressible signals have no zeros to count, so the prior only starts out with their power.
    power, ones = power + 1e-9 * power.mean(), torch.ones_like(power)
    if model.prior == "gaussian":
        return SparseGaussian(0.5 * ones, 2 * power)
    return SparseMixture(0.7 * ones, torch.stack([ones, ones], -1), torch.stack([0.3 * power, 2.5 * power], -1))
