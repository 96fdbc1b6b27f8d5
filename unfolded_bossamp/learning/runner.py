"""Setting up Lightning's Trainer for a run, and running it quietly."""

import inspect
import logging
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.rank_zero import rank_zero_only

from ..files.atomic import check_folder
from ..files.models import NAME_IN_A_RUN
from ..utilities.checks import did_you_mean
from . import checkpoints
from .checkpoints import RunCheckpoint, StoppedRun
from .data import SignalData
from .keeping import BestKeeping

_OTHER_NAMES = {"lr": "learning_rate", "epochs": "steps"}
_LOG_EVERY = 5  # Steps.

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
    known = list(inspect.signature(Trainer).parameters)
    for name in options:
        if name not in known:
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


def callbacks_in(options: dict[str, Any]) -> list[Callback]:
    """Those among a Trainer's options, where one may stand alone."""
    given = options.get("callbacks") or []
    return list(given) if isinstance(given, list | tuple) else [given]


def run(
    module: BestKeeping, data: SignalData, output: Path | None, stopped: StoppedRun | None, options: dict[str, Any]
) -> None:
    """Train, or go on from where a run `stopped`. The user's `options` for the Trainer replace the defaults."""
    device = next(module.parameters()).device
    callbacks = callbacks_in(options)
    checkpoint = None
    if output is not None:
        checkpoint = RunCheckpoint(output / checkpoints.NAME)
        callbacks.append(checkpoint)
    if stopped:
        data.first_epoch = stopped.epochs
        data.first_step = stopped.steps

    with _quietly():
        defaults = _defaults(data, output, device, callbacks)
        if "accelerator" in options:
            defaults["devices"] = 1
        trainer = Trainer(**defaults | options | {"callbacks": callbacks})
        if checkpoint:
            checkpoint.settings = checkpoints.run_settings(module, data, trainer.world_size)
        if checkpoint and stopped:
            stopped.check(checkpoint.settings)
            stopped.restore_progress(module)
        if stopped and stopped.steps == data.steps:
            module.restore_best()
            return
        try:
            _fit(trainer, module, data, stopped)
        finally:
            module.net.to(device).zero_grad()


def _defaults(data: SignalData, output: Path | None, device: torch.device, callbacks: list[Callback]) -> dict[str, Any]:
    logger: Any = False
    if output is not None:
        logger = TensorBoardLogger(output, "tensorboard", version="", default_hp_metric=False)
    return {
        "accelerator": device.type,
        "devices": 1 if device.index is None else [device.index],
        "max_epochs": data.epochs,
        "logger": logger,
        "log_every_n_steps": _LOG_EVERY,
        "enable_checkpointing": any(isinstance(callback, Checkpoint) for callback in callbacks),
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
        "reload_dataloaders_every_n_epochs": 1,
        "use_distributed_sampler": False,
        "inference_mode": False,
    }


def _fit(trainer: Trainer, module: BestKeeping, data: SignalData, stopped: StoppedRun | None) -> None:
    """An interrupted run leaves the network with its best weights."""
    module.strict_loading = False  # The checkpoint's state dict leaves out a fixed operator.
    try:
        trainer.fit(module, data, ckpt_path=stopped.path if stopped else None, weights_only=True)
    except SystemExit:
        if trainer.interrupted and not trainer.received_sigterm:  # Lightning turns Ctrl-C into an exit.
            raise KeyboardInterrupt from None
        raise
    finally:
        if trainer.interrupted:
            module.restore_best()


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
