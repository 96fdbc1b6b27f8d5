"""A run's checkpoint: written whole after each validation, and resumed only by the run that wrote it."""

import math
import pickle
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.callbacks import Checkpoint

from ..files.atomic import whole_file
from ..files.models import check_version
from ..solver.layer import current_name

FORMAT = 2
NAME = "checkpoint.ckpt"
_KEY = "unfolded_bossamp"
_PROGRESS = ("best", "best_db", "best_loss", "pace", "skipped", "skipped_in_a_row")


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
        checkpoint[_KEY] = {"format": FORMAT, "settings": self.settings, **progress}

    def on_load_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        for name in _PROGRESS:
            setattr(module, name, checkpoint[_KEY][name])
        module.best = {current_name(name): tensor for name, tensor in module.best.items()}

    def check(self) -> None:
        """Refuse a checkpoint that is damaged, newer, or of another run."""
        try:
            stored = torch.load(self.path, map_location="cpu", weights_only=True)[_KEY]
        except (RuntimeError, KeyError, TypeError, IndexError, EOFError, OSError, pickle.UnpicklingError) as error:
            raise ValueError(f"{self.path} is damaged, or is no checkpoint that ub.fit wrote.") from error
        check_version(stored.get("format"), FORMAT, self.path)
        if network := stored["settings"].get("the network"):
            stored["settings"]["the network"] = [(current_name(name), shape) for name, shape in network]
        changed = [name for name, value in stored["settings"].items() if not _same(value, self.settings.get(name))]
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
