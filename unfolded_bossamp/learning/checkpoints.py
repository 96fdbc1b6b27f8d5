"""Checkpoints: that of `Training`, which loads without other files, and that of `fit`, which resumes its run.

Lightning's own loader imports what a file names, so it is not used. The network is stored as `ub.save` describes it.
"""

import inspect
import json
import math
import os
import pickle
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.fabric.utilities.cloud_io import get_filesystem
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.core.saving import load_hparams_from_tags_csv, load_hparams_from_yaml
from lightning.pytorch.utilities.rank_zero import rank_zero_only
from torch import Tensor, nn

from ..compat import current_name
from ..files.atomic import check_folder, whole_file
from ..files.models import CHECKPOINT_IN_A_RUN, NAME_IN_A_RUN, check_version, pack, unpack
from ..operators import Dense
from .callbacks import KeepBest, weights_of
from .losses import Score
from .network import is_learned

FORMAT = 4

# The checkpoint's entries: the module's own, and that which `fit` adds for its run.
_MODULE_KEY = "unfolded_bossamp_module"
_RUN_KEY = "unfolded_bossamp"

_FINGERPRINTED_BATCHES = 4
_MOST_DB = 300
_ROUNDING = 1e-3  # Measured numbers may differ by this share from one machine to the next.
_FIXED_SCORE = "the solver or its operator"


def add_module(checkpoint: dict[str, Any], net: nn.Module, options: dict[str, Any], loss_name: str | None) -> None:
    stored: dict[str, Any] = {"format": FORMAT, "options": options, "loss": loss_name}
    try:
        header, tensors = pack(net)
        stored["network"] = json.dumps(header)
        stored["tensors"] = {name: tensor.detach() for name, tensor in tensors.items()}
    except TypeError as error:  # A part is the user's code. The weights are still in the checkpoint.
        stored["obstacle"] = str(error)
    checkpoint[_MODULE_KEY] = stored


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
    if _MODULE_KEY in checkpoint:
        check_version(checkpoint[_MODULE_KEY].get("format"), FORMAT, name)
    return checkpoint


def read_options(hparams_file: Any) -> dict[str, Any]:
    if hparams_file is None:
        return {}
    if str(hparams_file).endswith(".csv"):
        return load_hparams_from_tags_csv(hparams_file)
    return load_hparams_from_yaml(hparams_file, use_omegaconf=False)


def arguments_for(cls: type, checkpoint: dict[str, Any], given: dict[str, Any], path: Any) -> dict[str, Any]:
    """The constructor's arguments: the stored ones that `cls` takes, and the `given` ones above them."""
    stored = checkpoint.get(_MODULE_KEY, {})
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
    if stored.get("loss") and "loss" in parameters and not arguments.keys() & {"loss", "result_loss"}:
        warnings.warn(
            f"{path} was trained with the loss {stored['loss']}, which a checkpoint cannot hold. "
            "Pass it again, or training and validation go by the NMSE.",
            stacklevel=3,
        )
    return arguments


def load_weights(module: Any, checkpoint: dict[str, Any], strict: bool | None) -> None:
    if _RUN_KEY in checkpoint:  # These leave out a fixed operator.
        module.net.load_state_dict(checkpoint[_RUN_KEY]["best"], strict=False)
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


def is_first_rank() -> bool:
    return getattr(rank_zero_only, "rank", 0) == 0


def claim_folder(output: Path, resume: bool) -> None:
    """Make sure, before any work, that this run neither overwrites another nor continues one unasked."""
    if resume and not (output / CHECKPOINT_IN_A_RUN).is_file():
        raise FileNotFoundError(
            f"There is no {output / CHECKPOINT_IN_A_RUN} to resume. Start anew, in an empty output folder."
        )
    if not is_first_rank():
        return
    if not resume and any((output / name).exists() for name in (CHECKPOINT_IN_A_RUN, "tensorboard", NAME_IN_A_RUN)):
        raise FileExistsError(f"{output} already holds a run. Resume it, or choose another output folder.")
    check_folder(output)


class RunCheckpoint(Checkpoint):
    """Writes the checkpoint, with the run's `settings` and progress."""

    def __init__(self, path: Path, best: KeepBest) -> None:
        self.path = path
        self.best = best
        self.settings: dict[str, Any] = {}

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        if trainer.is_global_zero:
            with whole_file(self.path) as temporary:
                trainer.save_checkpoint(temporary, weights_only=False)
        else:  # Writes nothing, but all ranks must meet in it.
            trainer.save_checkpoint(self.path, weights_only=False)

    def on_save_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["state_dict"] = {f"net.{name}": tensor for name, tensor in weights_of(module.net).items()}
        checkpoint[_RUN_KEY] = {
            "format": FORMAT,
            "settings": self.settings,
            "done": trainer.datamodule.steps_done(trainer),  # type: ignore[attr-defined]
            "best": self.best.weights,
            "best_db": self.best.score.db,
            "best_loss": self.best.score.loss,
            "best_own": self.best.score.own,
            "pace": module.rate_factor,
            "skipped": module.skipped,
            "skipped_in_a_row": module.skipped_in_a_row,
        }


def run_settings(module: Any, schedule: Any, best: KeepBest, ranks: int) -> dict[str, Any]:
    """All that must be the same for a resumed run to equal an uninterrupted one. Messages show the keys."""
    net = module.net
    operator = module.network.operator
    probes = best.validation[:_FINGERPRINTED_BATCHES]
    operator_energy = None
    if operator is not None and not is_learned(operator):
        operator_energy = float(operator.column_energy().cpu().double().sum())
    fixed_error = None
    if module.network.is_solver:
        fixed_error = 10 ** (min(best.fixed_db, _MOST_DB) / 10)
    return {
        "steps": schedule.steps,
        "validate_every": schedule.validate_every,
        "batch_size": schedule.batch_size,
        "seed": module.seed,
        "snr_db": module.snr_db,
        "learning_rate": module.learning_rate,
        "network_learning_rate": module.network_learning_rate,
        "optimizer": module.optimizer_name,
        "the number of processes": ranks,
        f"the {module.roles[0]}": [batch.energy() for batch in probes],
        "the loss": module.scorer.loss_name,
        "the operator": operator_energy,
        "the examples' operators": [batch.operator.shape for batch in probes if batch.operator is not None],
        "the examples' matrix": _energy_of(probes[0].operator),
        "the network": [(name, tuple(value.shape)) for name, value in net.named_parameters()],
        "what is frozen": [name for name, value in net.named_parameters() if not value.requires_grad],
        _FIXED_SCORE: fixed_error,
    }


def _energy_of(operator: Any) -> float | None:
    return float(operator.column_energy().cpu().double().sum()) if isinstance(operator, Dense) else None


@dataclass(frozen=True)
class StoppedRun:
    """Where the run of a checkpoint stands."""

    path: Path
    settings: dict[str, Any]
    epochs: int
    steps: int
    best_weights: dict[str, Tensor]
    best_score: Score
    rate_factor: float
    skipped: int
    skipped_in_a_row: int

    @staticmethod
    def read(path: Path) -> "StoppedRun":
        """It refuses a checkpoint that is damaged or newer."""
        try:
            return _stopped_run(path, torch.load(path, map_location="cpu", weights_only=True))
        except (RuntimeError, KeyError, TypeError, IndexError, EOFError, OSError, pickle.UnpicklingError) as error:
            raise ValueError(f"{path} is damaged, or is no checkpoint that ub.fit wrote.") from error

    def check(self, settings: dict[str, Any]) -> None:
        """Refuse to continue as another run. It may become longer. What an older format lacks is not compared."""
        asked = settings | {"steps": min(settings["steps"], self.settings["steps"])}
        changed = [name for name, value in self.settings.items() if not _same(value, asked.get(name))]
        if changed == ["steps"]:
            raise ValueError(f"{self.path} is of a run of {self.settings['steps']} steps. Resume with no fewer.")
        if changed:
            raise ValueError(
                f"{self.path} is of another run: these differ: {', '.join(changed)}. "
                "Resume with the same settings, or start anew in another output folder."
            )

    def restore_progress(self, module: Any, best: KeepBest) -> None:
        best.weights = self.best_weights
        best.score = self.best_score
        module.rate_factor = self.rate_factor
        module.skipped = self.skipped
        module.skipped_in_a_row = self.skipped_in_a_row


def _stopped_run(path: Path, checkpoint: dict[str, Any]) -> StoppedRun:
    stored = checkpoint[_RUN_KEY]
    check_version(stored.get("format"), FORMAT, path)
    settings = stored["settings"]
    if stored["format"] < 3:
        settings = _upgraded(settings, checkpoint)
    epochs = checkpoint["loops"]["fit_loop"]["epoch_progress"]["current"]["processed"]
    steps_in_whole_epochs = min(settings["steps"], epochs * settings["validate_every"])
    return StoppedRun(
        path,
        settings,
        epochs,
        steps=stored.get("done", steps_in_whole_epochs),
        best_weights={current_name(name): tensor for name, tensor in stored["best"].items()},
        best_score=Score(stored["best_db"], stored["best_loss"], stored.get("best_own")),
        rate_factor=stored["pace"],
        skipped=stored["skipped"],
        skipped_in_a_row=stored["skipped_in_a_row"],
    )


def _upgraded(settings: dict[str, Any], checkpoint: dict[str, Any]) -> dict[str, Any]:
    """The settings of a checkpoint of format 1 or 2."""
    settings = dict(settings)
    if "the network" in settings:
        settings["the network"] = [(current_name(name), shape) for name, shape in settings["the network"]]
    first_group = checkpoint["optimizer_states"][0]["param_groups"][0]
    settings["optimizer"] = "soap" if "precondition_frequency" in first_group else "adam"
    if any(name.endswith("running_mean") for name in checkpoint["state_dict"]):
        settings.pop(_FIXED_SCORE, None)  # It was measured with batch normalization in training mode.
    return settings


def _same(old: Any, new: Any) -> bool:
    if isinstance(old, list | tuple) and isinstance(new, list | tuple):
        return len(old) == len(new) and all(map(_same, old, new))
    if isinstance(old, float) and isinstance(new, float):
        return math.isclose(old, new, rel_tol=_ROUNDING)
    return old == new
