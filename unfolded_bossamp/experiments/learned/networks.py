"""From settings to a network."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from ..._tensors import abs2
from ...baselines import BlockLISTA
from ...denoisers import Context, Convolutional
from ...denoisers.context import usual_depth
from ...files.inputs import read_basis, read_groups
from ...files.models import load
from ...files.reading import TextOptions
from ...learning.advice import stage_for
from ...learning.data import Batch
from ...operators import Blocks, Dense, Operator
from ...operators.base import grid_of
from ...operators.bases import Basis, as_basis
from ...priors import Prior, SparseBinary, SparseGaussian, SparseMixture, SparseNonnegative
from ...solver import BOSSAMP
from ...solver.frame import end_to_end, principal_axes
from ...structures import Groups, Joint, Neighborhood, Structure
from .settings import Model, Settings
from .tasks import Task

_FITTED_ON, _CONTEXT_DAMPING = 4000, 0.2
_PRIORS: dict[str, Any] = {
    "gaussian": SparseGaussian,
    "mixture": SparseMixture,
    "nonnegative": SparseNonnegative,
    "binary": SparseBinary,
}


def with_choices(settings: Settings, task: Task) -> Settings:
    """With the stage and the damping chosen, unless they were told."""
    model = settings.model
    if model.prior == "convolutional":
        return replace(settings, model=replace(model, linear=model.linear or "proximal", damping=model.damping or 0.0))
    # New matrices are Gaussian, and AMP need not factor each one.
    stage: Any = model.linear or ("vamp" if model.has_context else "amp" if task.matrices else stage_for(task.operator))
    damping = _CONTEXT_DAMPING * model.has_context if model.damping is None else model.damping
    return replace(settings, model=replace(model, linear=stage, damping=damping))


def make_network(settings: Settings, task: Task) -> BOSSAMP | BlockLISTA:
    model = settings.model
    if model.kind == "bossamp":
        solver = make_solver(settings, task) if model.start is None else _stretched(load(model.start), model.layers)
        return solver.unfold(model.layers, model.learn, activation_checkpointing=model.activation_checkpointing)
    if model.basis or task.signals.joint or model.has_context or task.likelihood:
        raise ValueError("block_lista takes neither a basis nor joint blocks, a context or an instrument.")
    return BlockLISTA(task.operator, known_groups(settings, task) or Groups(size=1), model.layers)


def _stretched(net: BOSSAMP, depth: int) -> BOSSAMP:
    """With each layer repeated about equally often, to make so many."""
    net.layers = nn.ModuleList(net.layers[index * len(net.layers) // depth] for index in range(depth))
    return net


def make_solver(settings: Settings, task: Task) -> BOSSAMP:
    """The classical solver that the settings describe."""
    model, signals = settings.model, task.signals
    if model.prior == "convolutional":
        operator = None if settings.data.operators else task.operator
        denoiser = Convolutional(None if grid_of(task.operator) else signals.shape)
        return BOSSAMP(operator, denoiser, linear=model.linear or "proximal", noise_variance=model.noise_variance)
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
    batches = task.training_batches(min(_FITTED_ON, max(16, 2**24 // signals.n)))
    stage, noise, tune = model.linear or "amp", model.noise_variance, model.tune
    if noise is None and (stage != "amp" or task.likelihood):
        unknown = task.is_alone or (task.likelihood and task.snr_db is None)
        noise, tune = (None, [*tune, "noise"]) if unknown else (_noise(task, batches), tune)
    axes = _common_axes(task, batches) if model.prior == "context" and model.decorrelate and signals.joint else None
    return BOSSAMP(
        task.operator,
        _context(model, task, batches, axes) if model.has_context else _prior(model, task, batches, basis),
        Joint(structure) if signals.joint and not model.has_context else structure,
        schedule=model.schedule,
        linear=stage,
        likelihood=task.likelihood,
        damping=model.damping or 0.0,
        noise_variance=noise,
        tune=tune,
        basis=basis,
        decorrelate=model.decorrelate if axes is None else axes,
    )


def known_groups(settings: Settings, task: Task) -> Groups | None:
    if settings.model.groups is None:
        return None if settings.model.basis or settings.model.has_context else task.signals.groups
    return read_groups(settings.model.groups, task.signals.n, TextOptions(**settings.text))


def _noise(task: Task, batches: list[Batch]) -> float:
    """The mean noise variance."""
    misses = [batch.measured(task.operator) - batch.clean(task.operator) for batch in batches]
    return float(abs2(torch.cat(misses)).mean())


def _unknowns(task: Task, batches: list[Batch], basis: Operator | None, decorrelate: bool) -> Tensor:
    """The signals in the domain where the solver works."""
    x = torch.cat([batch.known for batch in batches])
    if decorrelate and task.signals.joint:
        y = torch.cat([batch.measured(task.operator) for batch in batches])
        x = principal_axes(y).mH @ x.to(y.dtype)
    if basis is None or isinstance(basis, Basis):
        return x if basis is None else basis.adjoint(x)
    return Dense(torch.linalg.pinv(basis.to_dense(x.dtype)))(x)


def _common_axes(task: Task, batches: list[Batch]) -> Tensor:
    """One rotation for all problems, since a context learns what each block says of the others."""
    y = torch.cat([batch.measured(task.operator) for batch in batches])
    return principal_axes(end_to_end(y))


def _context(model: Model, task: Task, batches: list[Batch], axes: Tensor | None) -> Context:
    signals, known = task.signals, torch.cat([batch.known for batch in batches])
    if model.prior == "picture":
        if signals.shape is None:
            raise ValueError("The picture prior needs the picture's sides: give data.shape.")
        # Blocks tell the shape themselves, so the network then serves pictures of any size.
        return Context.picture(None if isinstance(task.operator, Blocks) else signals.shape)
    shape = signals.shape or (signals.n,)
    if task.is_alone:
        blocks = known.shape[1] if signals.joint else 1
        return Context(shape, blocks, is_complex=known.is_complex(), depth=usual_depth(shape))
    known = known if axes is None else axes.mH @ known.to(axes.dtype)
    return Context.fit(known, shape, joint=signals.joint, steps=model.context_steps, seed=task.seed)


def _prior(model: Model, task: Task, batches: list[Batch], basis: Operator | None) -> Prior:
    if task.is_alone:  # The measurements tell the power alone.
        shape = (1, *batches[0].known.shape[1:-1], (basis or task.operator).shape[1])
        x = torch.full(shape, (sum(batch.signal_power(task.operator) for batch in batches) / len(batches)) ** 0.5)
    else:
        x = _unknowns(task, batches, basis, model.decorrelate)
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
    if task.is_alone and model.prior in ("nonnegative", "binary"):
        density = min(0.5, task.operator.shape[0] / (4 * task.signals.n)) * torch.ones_like(power)
        return SparseBinary(density) if model.prior == "binary" else SparseNonnegative(density, power / density)
    if (abs2(x) < 1e-10 * power.mean()).float().mean() > 0.05 or model.prior in ("nonnegative", "binary"):
        return _PRIORS[model.prior].fit(x, model.per_entry, threshold=1e-5 * float(power.mean().sqrt()))
    # Compressible signals have no zeros to count, so the prior only starts out with their power.
    power, ones = power + 1e-9 * power.mean(), torch.ones_like(power)
    if model.prior == "gaussian":
        return SparseGaussian(0.5 * ones, 2 * power)
    return SparseMixture(0.7 * ones, torch.stack([ones, ones], -1), torch.stack([0.3 * power, 2.5 * power], -1))
