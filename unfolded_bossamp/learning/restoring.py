"""What a checkpoint holds so that `Training.load_from_checkpoint` needs nothing else, and reading it back.

Lightning's own loader imports what a file names, so it is not used. The network is stored as `ub.save` describes it.
"""

import inspect
import json
import os
import pickle
import warnings
from typing import Any

import torch
from lightning.fabric.utilities.cloud_io import get_filesystem
from lightning.pytorch.core.saving import load_hparams_from_tags_csv, load_hparams_from_yaml
from torch import nn

from ..files.models import check_version, pack, unpack

FORMAT = 3

# The checkpoint's entries: the module's own, and that which `fit` adds for its run.
MODULE_KEY = "unfolded_bossamp_module"
RUN_KEY = "unfolded_bossamp"


def add_module(checkpoint: dict[str, Any], net: nn.Module, options: dict[str, Any], loss_name: str | None) -> None:
    stored: dict[str, Any] = {"format": FORMAT, "options": options, "loss": loss_name}
    try:
        header, tensors = pack(net)
        stored["network"] = json.dumps(header)
        stored["tensors"] = {name: tensor.detach() for name, tensor in tensors.items()}
    except TypeError as error:  # A part is the user's code. The weights are still in the checkpoint.
        stored["obstacle"] = str(error)
    checkpoint[MODULE_KEY] = stored


def read_checkpoint(source: Any, map_location: Any, weights_only: bool | None) -> dict[str, Any]:
    """From a path, a URL or an open file. Only an explicit `weights_only=False` lets the file run code."""
    if isinstance(source, str | os.PathLike):
        with get_filesystem(os.fspath(source)).open(os.fspath(source), "rb") as file:
            return read_checkpoint(file, map_location, weights_only)
    if map_location is None and not torch.accelerator.is_available():
        map_location = "cpu"
    name = getattr(source, "name", "The file")
    try:
        checkpoint = torch.load(source, map_location=map_location, weights_only=weights_only is not False)
    except (RuntimeError, EOFError, OSError, KeyError, IndexError, pickle.UnpicklingError) as error:
        raise ValueError(
            f"{name} is damaged, is no checkpoint, or holds objects that only code could rebuild. "
            "A model that ub.save wrote is opened by ub.load."
        ) from error
    if not isinstance(checkpoint, dict) or "state_dict" not in checkpoint:
        raise ValueError(f"{name} is no checkpoint that a Trainer wrote.")
    if MODULE_KEY in checkpoint:
        check_version(checkpoint[MODULE_KEY].get("format"), FORMAT, name)
    return checkpoint


def read_options(hparams_file: Any) -> dict[str, Any]:
    if hparams_file is None:
        return {}
    if str(hparams_file).endswith(".csv"):
        return load_hparams_from_tags_csv(hparams_file)
    return load_hparams_from_yaml(hparams_file, use_omegaconf=False)


def arguments_for(cls: type, checkpoint: dict[str, Any], given: dict[str, Any], path: Any) -> dict[str, Any]:
    """The constructor's arguments: the stored ones that `cls` takes, and the `given` ones above them."""
    stored = checkpoint.get(MODULE_KEY, {})
    # A subclass may have saved hyperparameters. Those with an underscore are Lightning's, and name code.
    own = {name: value for name, value in checkpoint.get("hyper_parameters", {}).items() if not name.startswith("_")}
    arguments = stored.get("options", {}) | own

    parameters = inspect.signature(cls).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    if not takes_any:
        arguments = {name: value for name, value in arguments.items() if name in parameters}
    arguments |= given

    if "net" not in arguments and (takes_any or "net" in parameters):
        arguments["net"] = _network_in(stored, path)
    if stored.get("loss") and "loss" not in arguments and "loss" in parameters:
        warnings.warn(
            f"{path} was trained with the loss {stored['loss']}, which a checkpoint cannot hold. "
            "Pass it as loss=, or training and validation go by the NMSE.",
            stacklevel=3,
        )
    return arguments


def load_weights(module: Any, checkpoint: dict[str, Any], strict: bool | None) -> None:
    if RUN_KEY in checkpoint:  # These leave out a fixed operator.
        module.net.load_state_dict(checkpoint[RUN_KEY]["best"], strict=False)
        return
    state = checkpoint["state_dict"]
    if module.loss_module is None:
        state = {name: tensor for name, tensor in state.items() if not name.startswith("loss_module.")}
    module.load_state_dict(state, strict=module.strict_loading if strict is None else strict)


def device_in(checkpoint: dict[str, Any]) -> torch.device:
    """Where its weights were loaded."""
    for tensor in checkpoint["state_dict"].values():
        return tensor.device
    return torch.device("cpu")


def _network_in(stored: dict[str, Any], path: Any) -> nn.Module:
    if "network" not in stored:
        reason = stored.get("obstacle", "Checkpoints before format 3 hold only the weights.")
        raise ValueError(
            f"{path} does not describe its network. Build the network as for training, and pass it: "
            f"load_from_checkpoint(path, net=net). {reason}"
        )
    tensors = {name: tensor.cpu() for name, tensor in stored["tensors"].items()}
    return unpack(json.loads(stored["network"]), tensors, path)
