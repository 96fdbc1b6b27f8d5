"""Going on from a trained network: `model.start`."""

from collections.abc import Collection
from dataclasses import fields
from typing import Any

import torch
from torch import nn

from ...denoisers import Context, Convolutional
from ...files.models import load
from ...learning.requirements import is_learned, problem_axes
from ...solver import BOSSAMP
from ...solver.shipped import pretrained
from .first_priors import SPARSE_PRIORS, fitting_batches
from .networks import shape_for_denoiser, unfolded
from .settings import LEARNED_MATRICES, SHIPPED_START, Model, Settings, changed_fields
from .tasks import Task, instrument_of, make_task

# The keys of `model` that a run may set otherwise than its start has them.
_CHANGEABLE = ("start", "layers", "learn", "noise_variance", "activation_checkpointing")


def load_start(source: str) -> BOSSAMP:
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
    start = load_start(model.start)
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


def task_for_start(settings: Settings, start: BOSSAMP) -> Task:
    """The start keeps its instrument, and its operator unless the data describe another."""
    operator = None if settings.data.describes_operator else start.operator
    return make_task(settings, operator, start.likelihood)


def network_from_start(start: BOSSAMP, model: Model, task: Task) -> BOSSAMP:
    """`start` at the settings' depth, with the task's operator and noise. It is changed on the way."""
    depth = len(start.layers)
    start.layers = nn.ModuleList(start.layers[index * depth // model.layers] for index in range(model.layers))
    start.operator = task.solver_operator
    if isinstance(start.prior, Convolutional):
        for layer in start.layer_sequence(model.layers):
            layer.prior.shape = shape_for_denoiser(task)

    noise_variance = model.noise_variance
    if noise_variance is None and start.noise_variance is not None and task.shows_noise:
        noise_variance = task.mean_noise_variance(fitting_batches(task))
    if noise_variance is not None:
        start.noise_variance = torch.tensor(noise_variance, dtype=torch.float64)

    net = unfolded(start.requires_grad_(), model, task).train()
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


def _settings_of(start: BOSSAMP) -> dict[str, Any]:
    """The keys of `model` that can be read off a network."""
    matrices = [name for name in LEARNED_MATRICES if is_learned(getattr(start, name))]
    own = {
        "learn": [*start.learned, *matrices] or Model().learn,
        "schedule": start.schedule,
        "damping": round(float(start.first_layer.stored_value("damping").start), 6),
        "joint": problem_axes(start) == 2,
        "tune": list(start.tune),
        "linear": start.linear,
    }
    if not start.tol:  # A solver with a tolerance has no depth of its own.
        own["layers"] = start.max_iter
    for name, kind in (*SPARSE_PRIORS.items(), ("context", Context), ("convolutional", Convolutional)):
        if isinstance(start.prior, kind):
            own["prior"] = name
    return own
