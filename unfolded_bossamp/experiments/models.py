"""From settings to a network before training: a new solver, one that goes on from a start, or any other module."""

import importlib
import inspect
import os
import shlex
import sys
from collections.abc import Collection
from dataclasses import fields
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from .. import baselines, stages
from ..denoisers import Context, Convolutional
from ..files.inputs import read_basis, read_groups
from ..files.models import load
from ..files.reading import TextOptions
from ..learning.advice import stage_for
from ..learning.batches import Batch
from ..learning.network import MATRIX_NAMES, Network, is_learned, wants_matrix
from ..operators import Blocks, Dense, Operator
from ..operators.bases import Basis, as_basis
from ..solver import BOSSAMP, pretrained
from ..solver.frame import end_to_end, principal_axes
from ..solver.unfolding import resampled_layers
from ..structures import Groups, Joint, Neighborhood, Structure
from ..utilities.checks import check_choice, stream
from .first_priors import SPARSE_PRIORS, first_context, first_prior, fitting_batches
from .problems import RandomOperators
from .settings import LEARNED_MATRICES, SHIPPED_START, Model, Settings, changed_fields
from .tasks import Task, instrument_of, make_task

_BASELINES = {"lista": baselines.LISTA, "alista": baselines.ALISTA, "lamp": baselines.LAMP}
_FIRST_WEIGHTS = 14  # The key of their random stream.
_CONTEXT_DAMPING = 0.2


# The keys of `model` that a run may set otherwise than its start has them.
_CHANGEABLE = ("start", "layers", "learn", "noise_variance", "activation_checkpointing")


def build(settings: Settings, imports: Collection[str] = ()) -> tuple[Settings, Task, nn.Module]:
    """The settings with all that they left open, their task, and the network before its first step.

    The same settings give the same network. `imports` are the Python modules that the user has named.
    """
    settings.data.check()
    if settings.model.start is not None:
        start = _load_start(settings.model.start)
        operator = None if settings.data.describes_operator else start.operator
        task = make_task(settings, operator, start.likelihood)
        return settings, task, _network_from_start(start, settings.model, task)

    settings.model.check()
    task = make_task(settings)
    settings = _with_choices(settings, task)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(stream(settings.seed, _FIRST_WEIGHTS).initial_seed())
        if settings.model.is_solver:
            return settings, task, _unfolded(make_solver(settings, task), settings.model, task)
        return settings, task, _other_network(settings, task, imports)


def import_modules(names: Collection[str]) -> list[str]:
    """Import what the user has named: modules, also those in the working folder, or .py files. Returns their names."""
    modules = []
    for name in names:
        folder = os.getcwd()
        if name.endswith(".py"):
            folder = str(Path(name).resolve().parent)
            name = Path(name).stem
        if not all(part.isidentifier() for part in name.split(".")):
            raise ValueError(f"{name!r} is no name of a Python module. For mine.py, give mine; its class is mine.Net.")
        if folder not in sys.path:
            sys.path.append(folder)
        importlib.invalidate_caches()
        importlib.import_module(name)
        modules.append(name)
    return modules


def _other_network(settings: Settings, task: Task, imports: Collection[str]) -> nn.Module:
    model = settings.model
    if model.class_path is None and task.signals.joint:
        raise ValueError(f"{model.name} takes no joint blocks.")
    if model.class_path is None and not task.has_one_operator:
        raise ValueError(f"{model.name} is made for one operator, so it cannot take a new one each batch.")

    net: nn.Module
    if model.kind == "block_lista":
        net = baselines.BlockLISTA(task.operator, known_groups(settings, task) or Groups(size=1), model.layers)
    else:
        cls = _BASELINES[model.kind] if model.class_path is None else _named_class(model.class_path, imports)
        net = cls(**_constructor_arguments(cls, model, task))
    if task.likelihood is not None and repr(task.likelihood) != repr(Network(net).likelihood):
        raise ValueError(f"{model.name} holds no solver that was built for the data's instrument, {task.likelihood!r}.")
    return net


def _named_class(class_path: str, imports: Collection[str]) -> type[nn.Module]:
    """It imports nothing, since the name may come from a stored run."""
    module, _, name = class_path.rpartition(".")
    if module not in (*imports, baselines.__name__):
        raise ValueError(
            f"The network is a {class_path!r}, and a name in a stored file is never imported. "
            f"If that code is yours, add --import {shlex.quote(module)}"
        )
    members = vars(sys.modules[module]).items()
    classes = {key: value for key, value in members if isinstance(value, type) and issubclass(value, nn.Module)}
    if name not in classes:
        raise ValueError(
            f"{module} has no class {name!r} that is derived from torch.nn.Module. It has {list(classes)}."
        )
    return classes[name]


def _constructor_arguments(cls: type, model: Model, task: Task) -> dict[str, Any]:
    """`init_args`, and what the run knows of the others: the operator and the depth."""
    signature = inspect.signature(cls)
    arguments: dict[str, Any] = {}
    for name, argument in signature.parameters.items():
        if name in ("operator", *MATRIX_NAMES):
            arguments[name] = task.operator.to_dense().clone() if wants_matrix(argument) else task.operator
    if changed_fields(model, ["layers"]):
        if "layers" not in signature.parameters or model.init_args.get("layers", model.layers) != model.layers:
            raise ValueError(f"{model.name} would not get model.layers. Give its depth in model.init_args alone.")
        arguments["layers"] = model.layers
    elif "layers" in signature.parameters and signature.parameters["layers"].default is inspect.Parameter.empty:
        arguments["layers"] = model.layers
    arguments |= model.init_args
    try:
        signature.bind(**arguments)
    except TypeError as error:
        raise TypeError(
            f"model.init_args do not fit {model.name}({', '.join(signature.parameters)}): {error}."
        ) from None
    return arguments


def _with_choices(settings: Settings, task: Task) -> Settings:
    """With the stage and the damping chosen, unless they were told."""
    model = settings.model
    damping = model.damping
    linear = check_choice(model.linear or _usual_stage(model, task), "model.linear", stages.BY_NAME)
    if damping is None and model.prior == "powers":
        damping = stages.BY_NAME[linear].usual_damping
    elif damping is None:
        damping = _CONTEXT_DAMPING if model.has_context else 0.0
    return settings.with_model(linear=linear, damping=damping)


def _unfolded(solver: BOSSAMP, model: Model, task: Task) -> BOSSAMP:
    """At the settings' depth, and with the matrices that they name as parameters."""
    net = solver.unfold(
        model.layers,
        model.learned_in_layers,
        tied=model.tied or None,
        activation_checkpointing=model.activation_checkpointing,
    )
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
    stage = model.linear or _usual_stage(model, task)
    basis = _basis(settings, task)
    uses_noise = stages.BY_NAME[stage].needs_noise or task.likelihood is not None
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
        prior = Convolutional(_shape_for_denoiser(task))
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


def _shape_for_denoiser(task: Task) -> tuple[int, ...] | None:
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


def _load_start(source: str) -> BOSSAMP:
    if source == SHIPPED_START:
        return pretrained(source)
    start = load(source)
    if not isinstance(start, BOSSAMP):
        raise ValueError(f"model.start takes an unfolded solver, but {source} is a {type(start).__name__}.")
    return start


def with_settings_of_start(settings: Settings, given: Collection[str]) -> Settings:
    """The settings of a new run, completed by what its start is. `given` are the keys that the user set."""
    model = settings.model
    if model.start is None:
        return settings
    model.check()
    start = _load_start(model.start)
    own = _settings_of(start)

    names = [field.name for field in fields(Model) if field.name not in _CHANGEABLE]
    changed = changed_fields(model, names)
    for name in names:
        is_set = name in changed or f"model.{name}" in given
        if is_set and getattr(model, name) != own.get(name, getattr(Model(), name)):
            raise ValueError(f"model.start goes on with the network as it was built. Leave out model.{name}.")
    instrument = instrument_of(settings.data)
    if instrument is not None and repr(instrument) != repr(start.likelihood):
        raise ValueError(
            f"The data's instrument is {instrument!r}, but model.start was built for "
            f"{start.likelihood or 'plain Gaussian noise'}. Leave out one of them."
        )
    inherited = {name: value for name, value in own.items() if f"model.{name}" not in given}
    return settings.with_model(**inherited)


def _network_from_start(start: BOSSAMP, model: Model, task: Task) -> BOSSAMP:
    """`start` at the settings' depth, with the task's operator and noise. It is changed on the way."""
    if not _is_tied(start):
        start.layers = resampled_layers(start.layers, model.layers)
    start.operator = task.solver_operator
    if isinstance(start.prior, Convolutional):
        for layer in start.layer_sequence(model.layers):
            layer.prior.shape = _shape_for_denoiser(task)

    noise_variance = model.noise_variance
    if noise_variance is None and start.noise_variance is not None and task.shows_noise:
        noise_variance = task.mean_noise_variance(fitting_batches(task))
    if noise_variance is not None:
        start.noise_variance = torch.tensor(noise_variance, dtype=torch.float64)

    net = _unfolded(start.requires_grad_(), model, task).train()
    _freeze_the_rest(net, model)
    return net


def _freeze_the_rest(net: BOSSAMP, model: Model) -> None:
    """What the start has learned, but the settings do not name, keeps its values."""
    wanted = BOSSAMP(**net.arguments() | {"operator": None}).unfold(1, model.learned_in_layers)
    trained = {name for name, parameter in wanted.first_layer.named_parameters() if parameter.requires_grad}
    for layer in net.layers:
        for name, parameter in layer.named_parameters():
            parameter.requires_grad_(name in trained)
    for name in LEARNED_MATRICES:
        matrix = getattr(net, name)
        if matrix is not None and name not in model.learn:
            matrix.requires_grad_(False)


def _is_tied(net: BOSSAMP) -> bool:
    return len(net.layers) > 1 and len(set(net.layers)) == 1


def _settings_of(start: BOSSAMP) -> dict[str, Any]:
    """The keys of `model` that can be read off a network."""
    matrices = [name for name in LEARNED_MATRICES if is_learned(getattr(start, name))]
    own = {
        "learn": [*start.learned, *matrices] or Model().learn,
        "schedule": start.schedule,
        "damping": round(float(start.first_layer.stored_value("damping").start), 6),
        "joint": Network(start).axes == 2,
        "tune": list(start.tune),
        "linear": start.linear,
        "tied": _is_tied(start),
    }
    if not start.tol:  # A solver with a tolerance has no depth of its own.
        own["layers"] = start.max_iter
    for name, kind in (*SPARSE_PRIORS.items(), ("context", Context), ("convolutional", Convolutional)):
        if isinstance(start.prior, kind):
            own["prior"] = name
    return own
