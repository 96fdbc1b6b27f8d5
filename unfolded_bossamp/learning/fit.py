"""`ub.fit`: from the user's arguments to a run of Lightning's Trainer."""

import inspect
import logging
import math
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import torch
from lightning import Callback, LightningDataModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.loggers import TensorBoardLogger
from torch import nn
from torch.utils.data import DataLoader

from ..files.models import CHECKPOINT_IN_A_RUN
from ..utilities.checks import check_count, check_grid, did_you_mean, stream
from . import advice
from .batches import Batch, DrawOperator
from .callbacks import KeepBest, StepProgress, TensorBoardReport, weights_of
from .checkpoints import RunCheckpoint, StoppedRun, claim_folder, run_settings
from .data import Data
from .initialization import match_scale, prime_blank_context
from .losses import Loss, ResultLoss, Scorer
from .module import Training, check_module, check_trainable
from .network import Network, untrained

Net = TypeVar("Net", bound=nn.Module)

_VALIDATIONS = 20  # In a run, by default.
_LEAST_STEPS_BETWEEN_VALIDATIONS = 25
_EXAMPLES_FOR_THE_SCALE = 64
_GLOBAL_STREAM = 5  # The key of the seeds that torch's own generator gets.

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


def fit(
    net: Net,
    signals: Any = None,
    *,
    snr_db: float | Sequence[float] | None = None,
    measurements: Any = None,
    steps: int = 500,
    seed: int = 0,
    batch_size: int = 32,
    learning_rate: float = 0.02,
    validation: Any = 0.1,
    validate_every: int | None = None,
    matrices: DrawOperator | None = None,
    output: str | os.PathLike[str] | None = None,
    resume: bool = False,
    progress: bool = True,
    loss: str | Loss | None = None,
    operator: Any = None,
    noise_variance: Any = None,
    network_learning_rate: float | None = None,
    optimizer: str = "adam",
    shape: Sequence[int] | None = None,
    result_loss: ResultLoss | None = None,
    **trainer_options: Any,
) -> Net:
    """Train `net` in place and return it with the weights that did best on validation, its first ones included.

    Args:
        net: Any module. It is called as `net(y)`, and with the operator too if its `forward` takes one: as the matrix
            if that argument is named `A`, and as an `Operator` if it is named `operator`.
        signals: (count, N), or (count, B, N) with `Joint`; images are flattened. An array, a memory map, a table,
            a file, a torch dataset or loader, or a function `draw(count, generator)`. Items may be (x, y),
            (x, y, operator), or dicts of x, y, operator and noise_variance.
        snr_db: Simulate measurements with fresh noise at this ratio, or at random ones in a range (low, high).
            `inf` adds none. A network with a likelihood gets them through its instrument.
        measurements: Or use these recorded ones, one for each signal. Without signals, the network learns from
            them alone, by predicting rows that are hidden from it. Items may then be (y, operator), or dicts.
        steps: How many batches to train on.
        seed: The same seed gives the same model.
        batch_size: Problems in a batch, for each process.
        learning_rate: The largest learning rate. That of a matrix is relative to the size of its entries.
        validation: The share of the examples to hold out (at most 512 are), or the validation examples themselves.
            Arrays go in a tuple, such as (signals, measurements) or (signals, measurements, operators).
        validate_every: Steps between validations; by default a twentieth of `steps`, and at least 25.
        matrices: A function `draw(generator)` that gives each batch a new matrix or operator, with any number of
            rows. The examples take the matrices of a stack in turn.
        output: A folder for TensorBoard's logs and a checkpoint. Without it no file is written.
        resume: Continue from the checkpoint in `output`. With more `steps`, a finished run goes on.
        progress: Show a progress bar.
        loss: What to train and validate on. "squared", the default, is the mean log NMSE, and "absolute" the same with
            absolute errors. "layers" is the mean of "squared" over `net.iterates(y)`. "support" and "symbols" are the
            cross-entropies of a solver's probabilities. It may also be a function `loss(estimate, target)`.
        operator: What measures the examples, in place of the network's own: one matrix, operator or deepinv physics
            for all, or a stack (count, M, N) or a list with one for each.
        noise_variance: That of recorded measurements, in place of the network's own: one number, or one for each.
        network_learning_rate: The largest for the weights of a `Convolutional`, or of a plain module that serves as
            the denoiser; by default 1e-4, for fine-tuning.
        optimizer: "adam", or "soap", which trains a network from scratch in fewer steps.
        shape: An image's sides, for the pictures in TensorBoard, where the network does not know them.
        result_loss: In place of `loss`, a function `result_loss(result, target)` of the `Result`, with its history.
        trainer_options: Passed on to Lightning's Trainer, such as `devices=2, strategy="ddp"`.
    """
    _check_trainer_options(trainer_options)
    check_module(net)
    steps = check_count(steps, "steps")
    seed = check_count(seed, "seed", least=0)
    data = Data(
        Network(net),
        signals,
        measurements,
        snr_db=snr_db,
        operator=operator,
        matrices=matrices,
        noise_variance=noise_variance,
        seed=seed,
    )
    module = Training(
        net,
        snr_db=snr_db,
        measurements_alone=signals is None,
        loss=loss,
        result_loss=result_loss,
        learning_rate=learning_rate,
        network_learning_rate=network_learning_rate,
        optimizer=optimizer,
        steps=steps,
        seed=seed,
    )
    module.scale_is_matched = True  # That is done below, after the first weights have been scored.
    check_trainable(module.network, module.roles)

    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(stream(seed, _GLOBAL_STREAM).initial_seed())
        data.hold_out(validation)
        folder = None if output is None else Path(output)
        stopped = _claim(folder, resume)
        schedule = Schedule(data, steps, validate_every, batch_size, stopped)

        report = TensorBoardReport(module.network, data.validation[0], None if shape is None else check_grid(shape))
        best = KeepBest(data.validation, _fixed_db(module, data.validation))
        callbacks = [*callbacks_in(trainer_options), best, report]
        if progress and "enable_progress_bar" not in trainer_options:
            callbacks.append(StepProgress(steps, best))

        first_weights = None if stopped else weights_of(net)
        if not stopped:
            _before_first_step(module, data, best)
            advice.warn_if_diverging(module.network, data.validation[0])
        with torch.enable_grad(), _quietly():
            _run(module, schedule, best, folder, stopped, trainer_options | {"callbacks": callbacks})

        advice.warn_of_outcome(module, data, first_weights)
    return net


class Schedule(LightningDataModule):
    """Which steps each rank takes. One of Lightning's epochs is the stretch between two validations."""

    def __init__(
        self, data: Data, steps: int, validate_every: int | None, batch_size: int, stopped: StoppedRun | None
    ) -> None:
        super().__init__()
        if validate_every is None and stopped:
            validate_every = stopped.settings["validate_every"]
        elif validate_every is None:
            validate_every = max(_LEAST_STEPS_BETWEEN_VALIDATIONS, steps // _VALIDATIONS)
        self.data = data
        self.steps = steps
        self.validate_every = check_count(validate_every, "validate_every")
        self.batch_size = check_count(batch_size, "batch_size")
        # Where a resumed run starts. Both are needed, since the last epoch of a run that is extended was short.
        self.first_epoch = stopped.epochs if stopped else 0
        self.first_step = stopped.steps if stopped else 0

    @property
    def epochs(self) -> int:
        return self.first_epoch + math.ceil((self.steps - self.first_step) / self.validate_every)

    def steps_done(self, trainer: Any) -> int:
        """By the end of the last whole epoch."""
        epochs_done = trainer.fit_loop.epoch_progress.current.processed - self.first_epoch
        return min(self.steps, self.first_step + epochs_done * self.validate_every)

    def train_dataloader(self) -> DataLoader[Any]:
        trainer: Any = self.trainer
        first = self.steps_done(trainer)
        steps = range(first, min(self.steps, first + self.validate_every))
        turns: Any = [step * trainer.world_size + trainer.global_rank for step in steps]
        return DataLoader(turns, batch_size=None, collate_fn=self._step)

    def val_dataloader(self) -> DataLoader[Batch]:
        batches: Any = self.data.validation
        return DataLoader(batches, batch_size=None)

    def _step(self, turn: Any) -> Batch | list[Batch]:
        # Dropout and a dataset's augmentations draw from torch's own generator.
        torch.default_generator.manual_seed(stream(self.data.seed, _GLOBAL_STREAM, turn).initial_seed())
        batches = self.data.step(turn, self.batch_size)
        return batches[0] if len(batches) == 1 else batches


def callbacks_in(options: dict[str, Any]) -> list[Callback]:
    """Those among a Trainer's options, where one may stand alone."""
    given = options.get("callbacks") or []
    return list(given) if isinstance(given, list | tuple) else [given]


def _check_trainer_options(options: dict[str, Any]) -> None:
    known = list(inspect.signature(Trainer).parameters)
    for name in options:
        if name not in known:
            hint = did_you_mean(_OTHER_NAMES.get(name, name), [*inspect.signature(fit).parameters, *known])
            raise TypeError(f"{name!r} is an option neither of fit nor of Lightning's Trainer.{hint}")


def _claim(folder: Path | None, resume: bool) -> StoppedRun | None:
    """Claim the output folder, and read the run to resume."""
    if folder is None:
        if resume:
            raise ValueError("resume needs the output folder of the run to continue.")
        return None
    claim_folder(folder, resume)
    return StoppedRun.read(folder / CHECKPOINT_IN_A_RUN) if resume else None


def _fixed_db(module: Training, validation: list[Batch]) -> float:
    """The error of a solver without what it has learned, and of any other network as it is."""
    network = module.network
    if not network.is_solver:
        return module.scorer.score(network, validation).db
    return Scorer(module.scorer.objective).score(network, validation, Network(untrained(module.net)).estimate).db


def _before_first_step(module: Training, data: Data, best: KeepBest) -> None:
    """Give the network a good start. Its first weights are kept as the best so far."""
    prime_blank_context(module.network, data)
    best.keep(module.net, module.scorer.score(module.network, data.validation))
    match_scale(module.network, data.first(_EXAMPLES_FOR_THE_SCALE), module.scorer)


def _run(
    module: Training,
    schedule: Schedule,
    best: KeepBest,
    folder: Path | None,
    stopped: StoppedRun | None,
    options: dict[str, Any],
) -> None:
    """Train, or go on from where a run `stopped`. The user's `options` for the Trainer replace the defaults."""
    device = next(module.parameters()).device
    callbacks = list(options["callbacks"])
    checkpoint = None
    if folder is not None:
        checkpoint = RunCheckpoint(folder / CHECKPOINT_IN_A_RUN, best)
        callbacks.append(checkpoint)
    defaults = _trainer_defaults(schedule, folder, device, callbacks)
    if "accelerator" in options:
        defaults["devices"] = 1
    trainer = Trainer(**defaults | options | {"callbacks": callbacks})

    if checkpoint:
        checkpoint.settings = run_settings(module, schedule, best, trainer.world_size)
    if checkpoint and stopped:
        stopped.check(checkpoint.settings)
        stopped.restore_progress(module, best)
    if stopped and stopped.steps == schedule.steps:
        best.restore(module.net)
        return

    module.strict_loading = False  # The checkpoint's state dict leaves out a fixed operator.
    try:
        trainer.fit(module, schedule, ckpt_path=stopped.path if stopped else None, weights_only=True)
    except SystemExit:
        if trainer.interrupted and not trainer.received_sigterm:  # Lightning turns Ctrl-C into an exit.
            raise KeyboardInterrupt from None
        raise
    finally:
        if trainer.interrupted:
            best.restore(module.net)
        module.net.to(device).zero_grad()


def _trainer_defaults(
    schedule: Schedule, output: Path | None, device: torch.device, callbacks: list[Callback]
) -> dict[str, Any]:
    logger: Any = False
    if output is not None:
        logger = TensorBoardLogger(output, "tensorboard", version="", default_hp_metric=False)
    return {
        "accelerator": device.type,
        "devices": 1 if device.index is None else [device.index],
        "max_epochs": schedule.epochs,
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
