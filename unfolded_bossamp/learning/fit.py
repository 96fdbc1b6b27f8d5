"""`ub.fit`: from the user's arguments to a training run."""

import inspect
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import nn

from ..solver import BOSSAMP
from ..utilities.checks import check_count, check_grid, stream
from . import advice, checkpoints, runner
from .checkpoints import StoppedRun
from .data import SignalData
from .fixed import untrained
from .inputs import FitInputs, open_data
from .keeping import BestKeeping
from .measuring import DrawOperator
from .priming import prime_blank_context
from .reporting import StepProgress, TensorBoardReport
from .rescaling import match_scale
from .scoring import Loss

Net = TypeVar("Net", bound=nn.Module)

_VALIDATIONS = 20  # In a run, by default.
_LEAST_STEPS_BETWEEN_VALIDATIONS = 25
_EXAMPLES_FOR_THE_SCALE = 64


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
    loss: Loss | None = None,
    operator: Any = None,
    noise_variance: Any = None,
    network_learning_rate: float | None = None,
    optimizer: str = "adam",
    shape: Sequence[int] | None = None,
    **trainer_options: Any,
) -> Net:
    """Train `net` in place and return it with the weights that did best on validation, its first ones included.

    Args:
        net: An unfolded solver, or a `BlockLISTA`.
        signals: (count, N), or (count, B, N) with `Joint`; images are flattened. An array, a memory map, a table,
            a file, a torch dataset or loader, or a function `draw(count, generator)`. Items may be (x, y),
            (x, y, operator), or dicts of x, y, operator and noise_variance.
        snr_db: Simulate measurements with fresh noise at this ratio, or at random ones in a range (low, high).
            A network with a likelihood gets them through its instrument.
        measurements: Or use these recorded ones, one for each signal. Without signals, the network learns from
            them alone, by predicting rows that are hidden from it. Items may then be (y, operator), or dicts.
        steps: How many batches to train on.
        seed: The same seed gives the same model.
        batch_size: Problems in a batch, for each process.
        learning_rate: The largest learning rate. That of a learned matrix is relative to the size of its entries.
        validation: The share of the examples to hold out (at most 512 are), or the validation examples themselves.
            Arrays go in a tuple, such as (signals, measurements) or (signals, measurements, operators).
        validate_every: Steps between validations; by default a twentieth of `steps`, and at least 25.
        matrices: A function `draw(generator)` that gives each batch a new matrix or operator, with any number of
            rows. The examples take the matrices of a stack in turn.
        output: A folder for TensorBoard's logs and a checkpoint. Without it no file is written.
        resume: Continue from the checkpoint in `output`. With more `steps`, a finished run goes on.
        progress: Show a progress bar.
        loss: A function `loss(estimate, target)` to train and validate on, in place of the mean log NMSE.
        operator: What measures the examples, in place of the network's own: one matrix, operator or deepinv physics
            for all, or a stack (count, M, N) or a list with one for each.
        noise_variance: That of recorded measurements, in place of the network's own: one number, or one for each.
        network_learning_rate: The largest for the weights of a `Convolutional`, or of a plain module that serves as
            the denoiser; by default 1e-4, for fine-tuning.
        optimizer: "adam", or "soap", which trains a network from scratch in fewer steps.
        shape: An image's sides, for the pictures in TensorBoard, where the network does not know them.
        trainer_options: Passed on to Lightning's Trainer, such as `devices=2, strategy="ddp"`.
    """
    runner.check_trainer_options(trainer_options, inspect.signature(fit).parameters)
    inputs = FitInputs(signals, measurements, snr_db, operator, matrices, noise_variance, validation)
    inputs.check(net)
    steps = check_count(steps, "steps")
    seed = check_count(seed, "seed", least=0)
    source, held_out, measuring = open_data(net, inputs, seed)

    folder = None if output is None else Path(output)
    stopped = _claim(folder, resume)
    if validate_every is None:
        validate_every = _usual_interval(steps, stopped)
    data = SignalData(
        source,
        held_out,
        measuring,
        steps=steps,
        validate_every=check_count(validate_every, "validate_every"),
        batch_size=check_count(batch_size, "batch_size"),
        seed=seed,
    )
    module = BestKeeping(
        net,
        data.validation,
        snr_db=snr_db,
        measurements_alone=signals is None,
        loss=loss,
        learning_rate=learning_rate,
        network_learning_rate=network_learning_rate,
        optimizer=optimizer,
        steps=steps,
        seed=seed,
    )
    report = TensorBoardReport(net, data.validation[0], None if shape is None else check_grid(shape))
    callbacks = [*runner.callbacks_in(trainer_options), report]
    if progress and "enable_progress_bar" not in trainer_options:
        callbacks.append(StepProgress(steps))

    module.fixed_db = module.validate(untrained(net) if isinstance(net, BOSSAMP) else net).db
    if not stopped:
        _before_first_step(module, data)
        advice.warn_if_diverging(net, data.validation[0])
    with torch.enable_grad():
        runner.run(module, data, folder, stopped, trainer_options | {"callbacks": callbacks})

    if module.skipped:
        message = f"{module.skipped} steps had non-finite gradients and were skipped."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    advice.warn_if_no_better_than_linear(net, data, module.scorer)
    return net


def _claim(folder: Path | None, resume: bool) -> StoppedRun | None:
    """Claim the output folder, and read the run to resume."""
    if folder is None:
        if resume:
            raise ValueError("resume needs the output folder of the run to continue.")
        return None
    runner.claim_folder(folder, resume)
    return StoppedRun.read(folder / checkpoints.NAME) if resume else None


def _usual_interval(steps: int, stopped: StoppedRun | None) -> int:
    if stopped:
        return stopped.settings["validate_every"]
    return max(_LEAST_STEPS_BETWEEN_VALIDATIONS, steps // _VALIDATIONS)


def _before_first_step(module: BestKeeping, data: SignalData) -> None:
    """Give the network a good start. Its first weights are kept as the best so far."""
    prime_blank_context(module.net, data)
    module.keep(module.validate())
    match_scale(module.net, data.batches_at(0, _EXAMPLES_FOR_THE_SCALE, stream(data.seed)), module.scorer)
