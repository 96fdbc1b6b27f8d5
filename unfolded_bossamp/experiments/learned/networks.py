"""From settings to a new network."""

from typing import Any

import torch
from torch import Tensor, nn

from ...baselines import BlockLISTA
from ...denoisers import Convolutional
from ...files.inputs import read_basis, read_groups
from ...files.reading import TextOptions
from ...learning.advice import stage_for
from ...learning.batches import Batch
from ...operators import Blocks, Dense, Operator
from ...operators.bases import Basis, as_basis
from ...solver import BOSSAMP
from ...solver.frame import end_to_end, principal_axes
from ...structures import Groups, Joint, Neighborhood, Structure
from .first_priors import first_context, first_prior, fitting_batches
from .random_operators import RandomOperators
from .settings import Model, Settings
from .tasks import Task

_CONTEXT_DAMPING = 0.2


def with_choices(settings: Settings, task: Task) -> Settings:
    """With the stage and the damping chosen, unless they were told."""
    model = settings.model
    damping = model.damping
    if damping is None:
        damping = _CONTEXT_DAMPING if model.has_context else 0.0
    return settings.with_model(linear=model.linear or _usual_stage(model, task), damping=damping)


def new_network(settings: Settings, task: Task) -> BOSSAMP | BlockLISTA:
    model = settings.model
    if model.kind == "bossamp":
        return unfolded(make_solver(settings, task), model, task)
    if model.basis or task.signals.joint or not model.is_sparse or task.likelihood:
        raise ValueError("block_lista takes neither a basis nor joint blocks, a learned prior or an instrument.")
    if not task.has_one_operator:
        raise ValueError("block_lista learns its matrices for one operator, so it cannot take a new one each batch.")
    return BlockLISTA(task.operator, known_groups(settings, task) or Groups(size=1), model.layers)


def unfolded(solver: BOSSAMP, model: Model, task: Task) -> BOSSAMP:
    """At the settings' depth, and with the matrices that they name as parameters."""
    net = solver.unfold(model.layers, model.learned_in_layers, activation_checkpointing=model.activation_checkpointing)
    if "operator" in model.learn:
        if not task.has_one_operator:
            raise ValueError("Only a single operator can be learned. Take operator out of model.learn.")
        net.operator = _as_parameter(task.operator)
    if "basis" in model.learn:
        if net.basis is None:
            raise ValueError("To learn a basis, give model.basis for it to start from.")
        net.basis = _as_parameter(net.basis)
    return net


def make_solver(settings: Settings, task: Task) -> BOSSAMP:
    """The classical solver that the settings describe."""
    model = settings.model
    stage = model.linear or "amp"
    basis = _basis(settings, task)
    uses_noise = stage not in ("amp", "proximal") or task.likelihood is not None
    needs_noise = uses_noise and model.noise_variance is None
    batches = []
    if needs_noise or model.prior != "convolutional":
        batches = fitting_batches(task)

    noise_variance = model.noise_variance
    tune = list(model.tune)
    if needs_noise and task.shows_noise:
        noise_variance = task.mean_noise_variance(batches)
    elif needs_noise:
        tune.append("noise")

    prior: Any
    structure = None
    axes = None
    if model.prior == "convolutional":
        prior = Convolutional(shape_for_denoiser(task))
    elif model.has_context:
        axes = _common_axes(model, task, batches)
        prior = first_context(model, task, batches, axes)
    else:
        structure = _structure(settings, task, basis)
        prior = first_prior(model, task, batches, basis)

    return BOSSAMP(
        task.solver_operator,
        prior,
        structure,
        schedule=model.schedule,
        linear=stage,
        likelihood=task.likelihood,
        damping=model.damping or 0.0,
        noise_variance=noise_variance,
        tune=tune,
        basis=basis,
        decorrelate=model.decorrelate if axes is None else axes,
    )


def known_groups(settings: Settings, task: Task) -> Groups | None:
    """Those of the settings, or of the named problem. The latter describe its entries, and no basis."""
    model = settings.model
    if model.groups is not None:
        return read_groups(model.groups, task.signals.n, TextOptions(**settings.text))
    return None if model.basis else task.signals.groups


def shape_for_denoiser(task: Task) -> tuple[int, ...] | None:
    """None where every operator tells the picture's shape, so that the network serves pictures of any size."""
    draws_plain_matrices = isinstance(task.matrices, RandomOperators) and "gaussian" in task.matrices.names
    if task.operator.grid and not draws_plain_matrices:
        return None
    if task.signals.shape is None:
        raise ValueError("A convolutional network needs the picture's sides: give data.shape.")
    return task.signals.shape


def _usual_stage(model: Model, task: Task) -> str:
    if model.prior == "convolutional":
        return "proximal"
    draws = task.matrices.names if isinstance(task.matrices, RandomOperators) else set()
    if model.has_context:
        # Around masks and blurs, VAMP diverges with a context.
        return "vamp" if draws <= {"gaussian", "blocks"} else "annealed"
    if task.matrices is None:
        return stage_for(task.operator)
    # AMP suits Gaussian matrices, and need not factor each new one.
    return "amp" if draws <= {"gaussian"} else "vamp"


def _basis(settings: Settings, task: Task) -> Operator | None:
    if settings.model.basis is None:
        return None
    given = read_basis(settings.model.basis, TextOptions(**settings.text))
    return as_basis(given, task.signals.shape or task.signals.n)


def _structure(settings: Settings, task: Task, basis: Operator | None) -> Structure | None:
    structure: Structure | None
    if settings.model.neighborhood is None:
        structure = known_groups(settings, task)
    else:
        structure = _neighborhood(settings.model, task, basis)
    return Joint(structure) if task.signals.joint else structure


def _neighborhood(model: Model, task: Task, basis: Operator | None) -> Neighborhood:
    if "structure" not in model.learn or model.groups is not None:
        raise ValueError('A neighborhood is learned and replaces groups: put "structure" in learn, and give no groups.')
    grid = task.signals.shape or task.signals.n
    if basis is not None and not isinstance(basis, Basis):  # The columns of a dictionary lie on no grid.
        grid = basis.shape[1]
    return Neighborhood(grid, model.neighborhood, channels=model.channels)  # type: ignore[arg-type]


def _common_axes(model: Model, task: Task, batches: list[Batch]) -> Tensor | None:
    """One rotation for all problems, since a context learns what each block says of the others."""
    if not (model.prior == "context" and model.decorrelate and task.signals.joint):
        return None
    blocks = [end_to_end(batch.measured(task.operator)) for batch in batches]
    return principal_axes(torch.cat(blocks, -1))


def _as_parameter(operator: Operator) -> Operator:
    """Of a block camera, the one matrix is learned."""
    if isinstance(operator, Blocks):
        return Blocks(_as_parameter(operator.phi), operator.grid, operator.block)
    return Dense(nn.Parameter(operator.to_dense().detach().clone()))
