"""A run's checkpoint: written whole after each validation, and resumed only by the run that wrote it."""

import math
import pickle
from pathlib import Path
from typing import Any, NamedTuple

import torch
from lightning import Trainer
from lightning.pytorch.callbacks import Checkpoint

from ..files.atomic import whole_file
from ..files.models import check_version
from ..solver.migration import current_name

FORMAT = 2
NAME = "checkpoint.ckpt"
_KEY = "unfolded_bossamp"
_PROGRESS = ("best", "best_db", "best_loss", "best_own", "pace", "skipped", "skipped_in_a_row")


class RunCheckpoint(Checkpoint):
    """`settings` are all that must be the same for a resumed run to equal an uninterrupted one."""

    def __init__(self, path: Path, settings: dict[str, Any]) -> None:
        self.path, self.settings = path, settings

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        if trainer.is_global_zero:
            with whole_file(self.path) as temporary:
                trainer.save_checkpoint(temporary, weights_only=False)
        else:  # Writes nothing, but all ranks must meet in it.
            trainer.save_checkpoint(self.path, weights_only=False)

    def on_save_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["state_dict"] = {f"net.{name}": tensor for name, tensor in module.weights().items()}
        progress = {name: getattr(module, name) for name in _PROGRESS}
        done = trainer.datamodule.steps_done(trainer)  # type: ignore[attr-defined]
        checkpoint[_KEY] = {"format": FORMAT, "settings": self.settings, "done": done, **progress}


class Stopped(NamedTuple):
    """Where the run of a checkpoint stands."""

    path: Path
    settings: dict[str, Any]
    epochs: int
    steps: int
    progress: dict[str, Any]  # The module's attributes.

    @staticmethod
    def read(path: Path) -> "Stopped":
        """It refuses a checkpoint that is damaged or newer."""
        try:
            checkpoint = torch.load(path, map_location="cpu", weights_only=True)
            stored = checkpoint[_KEY]
            check_version(stored.get("format"), FORMAT, path)
            settings = stored["settings"]
            epochs = checkpoint["loops"]["fit_loop"]["epoch_progress"]["current"]["processed"]
            steps = stored.get("done", min(settings["steps"], epochs * settings["validate_every"]))
            progress = {name: stored.get(name) for name in _PROGRESS}
            progress["best"] = {current_name(name): tensor for name, tensor in stored["best"].items()}
        except (RuntimeError, KeyError, TypeError, IndexError, EOFError, OSError, pickle.UnpicklingError) as error:
            raise ValueError(f"{path} is damaged, or is no checkpoint that ub.fit wrote.") from error
        if network := settings.get("the network"):
            settings["the network"] = [(current_name(name), shape) for name, shape in network]
        return Stopped(path, settings, epochs, steps, progress)

    def check(self, settings: dict[str, Any]) -> None:
        """Refuse to continue as another run. It may become longer."""
        longer = {**settings, "steps": min(settings["steps"], self.settings["steps"])}
        changed = [name for name, value in self.settings.items() if not _same(value, longer.get(name))]
        if changed == ["steps"]:
            raise ValueError(f"{self.path} is of a run of {self.settings['steps']} steps. Resume with no fewer.")
        if changed:
            raise ValueError(
                f"{self.path} is of another run: these differ: {', '.join(changed)}. "
                "Resume with the same settings, or start anew in another output folder."
            )


def _same(old: Any, new: Any) -> bool:
    if isinstance(old, list | tuple) and isinstance(new, list | tuple):
        return len(old) == len(new) and all(map(_same, old, new))
    # Measured numbers may differ by rounding from one machine to the next.
    return math.isclose(old, new, rel_tol=1e-3) if isinstance(old, float) and isinstance(new, float) else old == new
