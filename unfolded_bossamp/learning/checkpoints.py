"""A run's checkpoint: written whole after each validation, and resumed only by the run that wrote it."""

import math
import pickle
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.callbacks import Checkpoint
from torch import Tensor

from ..files.atomic import whole_file
from ..files.models import CHECKPOINT_IN_A_RUN, check_version
from ..solver import BOSSAMP
from ..solver.migration import current_name
from .data import SignalData
from .keeping import BestKeeping
from .requirements import is_learned
from .restoring import FORMAT, RUN_KEY
from .scoring import Score

NAME = CHECKPOINT_IN_A_RUN

_FINGERPRINTED_BATCHES = 4
_MOST_DB = 300
_ROUNDING = 1e-3  # Measured numbers may differ by this share from one machine to the next.
_FIXED_SCORE = "the solver or its operator"


class RunCheckpoint(Checkpoint):
    """Writes the checkpoint, with the run's `settings` and progress."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.settings: dict[str, Any] = {}

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        if trainer.is_global_zero:
            with whole_file(self.path) as temporary:
                trainer.save_checkpoint(temporary, weights_only=False)
        else:  # Writes nothing, but all ranks must meet in it.
            trainer.save_checkpoint(self.path, weights_only=False)

    def on_save_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["state_dict"] = {f"net.{name}": tensor for name, tensor in module.weights().items()}
        checkpoint[RUN_KEY] = {
            "format": FORMAT,
            "settings": self.settings,
            "done": trainer.datamodule.steps_done(trainer),  # type: ignore[attr-defined]
            "best": module.best_weights,
            "best_db": module.best_score.db,
            "best_loss": module.best_score.loss,
            "best_own": module.best_score.own,
            "pace": module.pace,
            "skipped": module.skipped,
            "skipped_in_a_row": module.skipped_in_a_row,
        }


def run_settings(module: BestKeeping, data: SignalData, ranks: int) -> dict[str, Any]:
    """All that must be the same for a resumed run to equal an uninterrupted one. Messages show the keys."""
    net = module.net
    probes = data.validation[:_FINGERPRINTED_BATCHES]
    operator_energy = None
    if net.operator is not None and not is_learned(net.operator):
        operator_energy = float(net.operator.column_energy().cpu().double().sum())
    fixed_error = None
    if isinstance(net, BOSSAMP):
        fixed_error = 10 ** (min(module.fixed_db, _MOST_DB) / 10)
    return {
        "steps": data.steps,
        "validate_every": data.validate_every,
        "batch_size": data.batch_size,
        "seed": data.seed,
        "snr_db": data.measuring.snr_db,
        "learning_rate": module.learning_rate,
        "network_learning_rate": module.network_learning_rate,
        "optimizer": module.optimizer_name,
        "the number of processes": ranks,
        f"the {module.roles[0]}": [batch.energy() for batch in probes],
        "the loss": module.scorer.loss_name,
        "the operator": operator_energy,
        "the examples' operators": [batch.operator.shape for batch in probes if batch.operator is not None],
        "the network": [(name, tuple(value.shape)) for name, value in net.named_parameters()],
        "what is frozen": [name for name, value in net.named_parameters() if not value.requires_grad],
        _FIXED_SCORE: fixed_error,
    }


@dataclass(frozen=True)
class StoppedRun:
    """Where the run of a checkpoint stands."""

    path: Path
    settings: dict[str, Any]
    epochs: int
    steps: int
    best_weights: dict[str, Tensor]
    best_score: Score
    pace: float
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

    def restore_progress(self, module: BestKeeping) -> None:
        module.best_weights = self.best_weights
        module.best_score = self.best_score
        module.pace = self.pace
        module.skipped = self.skipped
        module.skipped_in_a_row = self.skipped_in_a_row


def _stopped_run(path: Path, checkpoint: dict[str, Any]) -> StoppedRun:
    stored = checkpoint[RUN_KEY]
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
        pace=stored["pace"],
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
