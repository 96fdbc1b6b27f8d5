"""Setting up Lightning's Trainer for a run, and running it quietly."""

import inspect
import logging
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning import Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.rank_zero import rank_zero_only

from .._checks import did_you_mean
from ..files.atomic import check_folder
from ..files.models import NAME_IN_A_RUN
from . import checkpoints
from .data import SignalData
from .keeping import BestKeeping
from .reporting import LearnedValues, StepProgress

_OTHER_NAMES = {"lr": "learning_rate", "epochs": "steps"}

# What Lightning says of choices that are deliberate here.
_NOISE = (
    ".*does not have many workers",
    ".*smaller than the logging interval",
    ".*sync_dist=True",
    ".*LeafSpec",
    "You have overridden `transfer_batch_to_device`",
    "Total length of .* across ranks is zero",
    ".*keys that are in the model state dict but not in the checkpoint",
    ".*lr_scheduler.step",
    ".*module\\(s\\) in eval mode",
)


def is_first_rank() -> bool:
    return getattr(rank_zero_only, "rank", 0) == 0


def check_trainer_options(options: dict[str, Any], own: Iterable[str]) -> None:
    for name in options:
        if name not in (known := list(inspect.signature(Trainer).parameters)):
            hint = did_you_mean(_OTHER_NAMES.get(name, name), [*own, *known])
            raise TypeError(f"{name!r} is an option neither of fit nor of Lightning's Trainer.{hint}")


def claim_folder(output: Path, resume: bool) -> None:
    """Make sure, before any work, that this run neither overwrites another nor continues one unasked."""
    if resume and not (output / checkpoints.NAME).is_file():
        raise FileNotFoundError(
            f"There is no {output / checkpoints.NAME} to resume. Start anew, in an empty output folder."
        )
    if not is_first_rank():
        return
    if not resume and any((output / name).exists() for name in (checkpoints.NAME, "tensorboard", NAME_IN_A_RUN)):
        raise FileExistsError(f"{output} already holds a run. Resume it, or choose another output folder.")
    check_folder(output)


def run(
    module: BestKeeping,
    data: SignalData,
    output: Path | None,
    stopped: checkpoints.Stopped | None,
    progress: bool,
    options: dict[str, Any],
) -> None:
    device = next(module.parameters()).device
    given = options.get("callbacks") or []
    callbacks = [*(given if isinstance(given, list | tuple) else [given]), LearnedValues()]
    if progress and "enable_progress_bar" not in options:
        callbacks.append(StepProgress(data.steps))
    checkpoint = None if output is None else checkpoints.RunCheckpoint(output / checkpoints.NAME, {})
    callbacks += [checkpoint] if checkpoint else []
    data.resumed_at = (stopped.epochs, stopped.steps) if stopped else (0, 0)
    defaults = {
        "accelerator": device.type,
        "devices": [device.index] if device.index is not None and "accelerator" not in options else 1,
        "max_epochs": data.epochs,
        "logger": output is not None and TensorBoardLogger(output, "tensorboard", version="", default_hp_metric=False),
        "log_every_n_steps": 5,
        "enable_checkpointing": any(isinstance(callback, checkpoints.Checkpoint) for callback in callbacks),
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
        "reload_dataloaders_every_n_epochs": 1,
        "use_distributed_sampler": False,
        "inference_mode": False,
    }
    with _quietly():
        trainer = Trainer(**{**defaults, **options, "callbacks": callbacks})
        if checkpoint:
            checkpoint.settings = _settings(module, data, trainer.world_size)
            if stopped:
                stopped.check(checkpoint.settings)
                vars(module).update(stopped.progress)
                if stopped.steps == data.steps:
                    return module.restore_best()
        module.strict_loading = False  # The checkpoint leaves out a fixed operator.
        try:
            trainer.fit(module, data, ckpt_path=stopped.path if stopped else None, weights_only=True)
        except SystemExit:
            if trainer.interrupted and not trainer.received_sigterm:  # Lightning turns Ctrl-C into an exit.
                raise KeyboardInterrupt from None
            raise
        finally:
            if trainer.interrupted:
                module.restore_best()
            module.net.to(device).zero_grad()


def _settings(module: BestKeeping, data: SignalData, ranks: int) -> dict[str, Any]:
    return {
        "steps": data.steps,
        "validate_every": data.validate_every,
        "batch_size": data.batch_size,
        "seed": data.seed,
        "snr_db": data.measuring.snr_db,
        "learning_rate": module.learning_rate,
        "the number of processes": ranks,
        f"the {module.roles[0]}": [batch.energy() for batch in data.validation[:4]],
        "the loss": module.judge.loss and getattr(module.judge.loss, "__name__", type(module.judge.loss).__name__),
        "the operator": _size_of(getattr(module.net, "operator", None)),
        "the network": [(name, tuple(value.shape)) for name, value in module.net.named_parameters()],
        "the solver or its operator": 10 ** (min(module.fixed_db, 300) / 10) if hasattr(module.net, "prior") else None,
    }


def _size_of(operator: Any) -> float | None:
    fixed = operator is not None and not any(tensor.requires_grad for tensor in operator.held_tensors())
    return float(operator.column_energy().cpu().double().sum()) if fixed else None


@contextmanager
def _quietly() -> Iterator[None]:
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        for message in _NOISE:
            warnings.filterwarnings("ignore", message)
        try:
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
