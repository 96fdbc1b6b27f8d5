"""Saved models: a safetensors file whose header describes the model and carries the format's version."""

import json
import os
import shlex
import zipfile
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from ..solver.unfolding import frozen_by_user, keep_frozen
from ..stationary import Stationary
from .atomic import whole_file
from .descriptions import Unregistered, build, describe

FORMAT = 3
NAME_IN_A_RUN = "model.safetensors"
CHECKPOINT_IN_A_RUN = "checkpoint.ckpt"
_RUNNER_UP = "runner_up."  # Before the names of its tensors.
_HEADER_KEY = "unfolded_bossamp"
_MOST_QUOTED = 200  # Characters of another error's message.


def save(solver: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write a solver, fixed or trained, with its operator. The file is written whole or not at all."""
    if not isinstance(solver, nn.Module):
        raise TypeError(f"save takes the model first and the path second, but the first is a {type(solver).__name__}.")
    header, tensors = pack(solver)
    storable = {name: _storable(tensor) for name, tensor in tensors.items()}
    content = safetensors.torch.save(storable, {_HEADER_KEY: json.dumps(header)})
    with whole_file(path) as temporary:
        temporary.write_bytes(content)


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` wrote, or the model in a run's folder, onto the CPU. No code in the file is run.

    What was frozen or in evaluation mode when it was saved is so again.
    """
    path = Path(path)
    header, tensors = _read(_model_in_run(path) if path.is_dir() else path)
    return unpack(header, tensors, path)


def pack(model: nn.Module) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """A header that JSON can hold, and the tensors that it names."""
    names: dict[int, str] = {}
    tensors: dict[str, Tensor] = {}

    def store(tensor: Tensor, name: str | None = None) -> str:
        """Layers may have a tensor in common, and an argument may be in no state dict."""
        name = names.setdefault(id(tensor), name or f"arguments.{len(names)}")
        tensors.setdefault(name, tensor)
        return name

    state = {name: store(tensor, name) for name, tensor in model.state_dict(keep_vars=True).items()}
    description = describe(model, store)
    frozen = frozen_by_user(model)
    header = {
        "format": FORMAT,
        "state": state,
        "model": description,
        "complex": [name for name, tensor in tensors.items() if tensor.is_complex()],
        "evaluating": [name for name, part in model.named_modules() if not part.training],
        "frozen": [name for name, parameter in model.named_parameters() if parameter in frozen],
        "tied": _tied_modules(model),
    }
    if isinstance(model, Stationary) and model.runner_up is not None:
        header["runner_up"], own = pack(model.runner_up)
        tensors |= {_RUNNER_UP + name: tensor for name, tensor in own.items()}
    return header, tensors


def _tied_modules(model: nn.Module) -> dict[str, str]:
    """From each later name of a module to its first."""
    first_names = {part: name for name, part in model.named_modules()}
    every_name = model.named_modules(remove_duplicate=False)
    return {name: first_names[part] for name, part in every_name if name != first_names[part]}


def unpack(header: dict[str, Any], tensors: dict[str, Tensor], path: Any) -> Any:
    """The inverse of `pack`. Complex tensors may come as pairs of real numbers, and `path` serves in messages."""
    check_version(header.get("format"), FORMAT, path)
    try:
        return _rebuild(header, dict(tensors))
    except Unregistered:
        raise
    except (KeyError, TypeError, ValueError, RuntimeError, AttributeError, IndexError) as error:
        cause = " ".join(str(error).split())[:_MOST_QUOTED]
        raise ValueError(f"{path} is damaged: {cause}") from error


def check_version(found: Any, newest: int, path: Any) -> None:
    if not isinstance(found, int) or found < 1:
        raise ValueError(f"{path} is damaged: it has no format version.")
    if found > newest:
        raise ValueError(f"{path} has format {found}, but this version reads up to {newest}. Upgrade unfolded-bossamp.")


def _rebuild(header: dict[str, Any], tensors: dict[str, Tensor]) -> nn.Module:
    for name in header["complex"]:
        if not tensors[name].is_complex():
            tensors[name] = torch.view_as_complex(tensors[name])
    model = build(header["model"], tensors)

    state = tensors
    if header["format"] >= 2:
        state = {name: tensors[stored] for name, stored in header["state"].items()}
    model.load_state_dict(state, assign=True)
    _tie(model, header)

    if header["format"] >= 3:
        evaluating = set(header["evaluating"])
        for name, part in model.named_modules():
            part.training = name not in evaluating
        keep_frozen(model, {model.get_parameter(name) for name in header["frozen"]})
    if "runner_up" in header:
        own = {name.removeprefix(_RUNNER_UP): tensors[name] for name in tensors if name.startswith(_RUNNER_UP)}
        model.keep_runner_up(_rebuild(header["runner_up"], own))
    return model


def _tie(model: nn.Module, header: dict[str, Any]) -> None:
    """What was one module or one parameter is so again."""
    for name, first in header.get("tied", {}).items():
        model.set_submodule(name, model.get_submodule(first), strict=True)
    parameters = dict(model.named_parameters(remove_duplicate=False))
    for name, first in header.get("state", {}).items():
        if name in parameters and first in parameters and name != first:
            owner, _, attribute = name.rpartition(".")
            model.get_submodule(owner).register_parameter(attribute, parameters[first])


def _storable(tensor: Tensor) -> Tensor:
    tensor = tensor.detach().resolve_conj().cpu().clone(memory_format=torch.contiguous_format)
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


def _model_in_run(folder: Path) -> Path:
    model = folder / NAME_IN_A_RUN
    checkpoint = folder / CHECKPOINT_IN_A_RUN
    if checkpoint.is_file() and not model.exists():
        raise FileNotFoundError(f"{folder} holds a checkpoint, but no model yet. {_checkpoint_advice(checkpoint)}")
    return model


def _checkpoint_advice(checkpoint: Path) -> str:
    advice = f"Its network is ub.Training.load_from_checkpoint({str(checkpoint)!r}).net, which ub.save can write."
    if checkpoint.with_name("run.json").is_file():
        advice = f"To finish the run: train --resume --output {shlex.quote(str(checkpoint.parent))}. {advice}"
    return advice


def _read(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    if not path.is_file():
        raise FileNotFoundError(f"There is no model file {path}.")
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            metadata = file.metadata() or {}
            header = json.loads(metadata.get(_HEADER_KEY, "null"))
            if not isinstance(header, dict):
                raise ValueError(f"{path} is a safetensors file, but not one that ub.save wrote.")
            check_version(header.get("format"), FORMAT, path)
            # A copy, since the file may be replaced while the model lives.
            return header, {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, json.JSONDecodeError) as error:
        if not zipfile.is_zipfile(path):
            raise ValueError(f"{path} is truncated, or is no model that ub.save wrote ({error}).") from error
        raise ValueError(
            f"{path} is no model that ub.save wrote, but may be a checkpoint. {_checkpoint_advice(path)}"
        ) from error
