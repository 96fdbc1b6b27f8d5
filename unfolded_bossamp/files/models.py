"""Saved models: a safetensors file whose header describes the model and carries the format's version."""

import json
import os
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from .atomic import whole_file
from .descriptions import Unregistered, build, describe

FORMAT = 2
NAME_IN_A_RUN = "model.safetensors"
_HEADER_KEY = "unfolded_bossamp"


def save(solver: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write a solver, fixed or trained, with its operator. The file is written whole or not at all."""
    if not isinstance(solver, nn.Module):
        raise TypeError(f"save takes the model first and the path second, but the first is a {type(solver).__name__}.")
    state = solver.state_dict(keep_vars=True)
    names: dict[int, str] = {}
    tensors: dict[str, Tensor] = {}

    def store(tensor: Tensor, name: str | None = None) -> str:
        """Layers may have a tensor in common, and an argument may be in no state dict."""
        name = names.setdefault(id(tensor), name or f"arguments.{len(names)}")
        tensors.setdefault(name, tensor)
        return name

    header = {
        "format": FORMAT,
        "state": {name: store(tensor, name) for name, tensor in state.items()},
        "model": describe(solver, store),
        "complex": [name for name, tensor in tensors.items() if tensor.is_complex()],
    }
    content = safetensors.torch.save(
        {name: _storable(tensor) for name, tensor in tensors.items()}, {_HEADER_KEY: json.dumps(header)}
    )
    with whole_file(path) as temporary:
        temporary.write_bytes(content)


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` wrote, or the model in a run's folder, onto the CPU. No code in the file is run."""
    header, tensors = _read(Path(path, NAME_IN_A_RUN) if Path(path).is_dir() else Path(path))
    try:
        tensors |= {name: torch.view_as_complex(tensors[name]) for name in header["complex"]}
        model = build(header["model"], tensors)
        state = header["state"] if header["format"] > 1 else dict(zip(tensors, tensors, strict=True))
        model.load_state_dict({name: tensors[stored] for name, stored in state.items()}, assign=True)
    except Unregistered:
        raise
    except (KeyError, TypeError, ValueError, RuntimeError, AttributeError, IndexError) as error:
        raise ValueError(f"{path} is damaged: {' '.join(str(error).split())[:200]}") from error
    return model


def check_version(found: Any, newest: int, path: os.PathLike[str]) -> None:
    if not isinstance(found, int) or found < 1:
        raise ValueError(f"{path} is damaged: it has no format version.")
    if found > newest:
        raise ValueError(f"{path} has format {found}, but this version reads up to {newest}. Upgrade unfolded-bossamp.")


def _storable(tensor: Tensor) -> Tensor:
    tensor = tensor.detach().resolve_conj().cpu().clone(memory_format=torch.contiguous_format)
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


def _read(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    if not path.is_file():
        raise FileNotFoundError(f"There is no model file {path}.")
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            header = json.loads((file.metadata() or {}).get(_HEADER_KEY, "null"))
            if not isinstance(header, dict):
                raise ValueError(f"{path} is a safetensors file, but not one that ub.save wrote.")
            check_version(header.get("format"), FORMAT, path)
            # A copy, since the file may be replaced while the model lives.
            return header, {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, json.JSONDecodeError) as error:
        raise ValueError(f"{path} is truncated, or is no model that ub.save wrote ({error}).") from error
