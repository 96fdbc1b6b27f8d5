"""`ub.fit`: from the user's arguments to a training run."""

import inspect
import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import nn

from .._checks import check_count, stream
from ..denoisers import Context
from ..solver import BOSSAMP
from . import advice, checkpoints, runner
from .data import Measuring, SignalData, snr_range
from .examples import MEASUREMENTS, PAIRS, SIGNALS, Examples, Form, form_of
from .keeping import BestKeeping
from .priming import prime
from .scoring import Loss, match_scale, untrained
from .sources import Source, Stored, source_of

Net = TypeVar("Net", bound=nn.Module)

_MOST_HELD_OUT = 512
_ENTRIES_FOR_A_CONTEXT = 2**18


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
    network_learning_rate: float | None = None,
    optimizer: str = "adam",
    validation: Any = 0.1,
    validate_every: int | None = None,
    matrices: Callable[[torch.Generator], Any] | None = None,
    output: str | os.PathLike[str] | None = None,
    resume: bool = False,
    progress: bool = True,
    loss: Loss | None = None,
    **trainer_options: Any,
) -> Net:
    """Train `net` in place and return it with the weights that did best on validation, its first ones included.

    Args:
        net: An unfolded solver, or a `BlockLISTA`.
        signals: (count, N), or (count, B, N) with `Joint`; images are flattened. An array, a memory map, a table,
            a file, a torch dataset or loader, or a function `draw(count, generator)`. Items may be pairs
            (signal, measurement).
        snr_db: Simulate measurements with fresh noise at this ratio, or at random ones in a range (low, high).
            A network with a likelihood gets them through its instrument.
        measurements: Or use these recorded ones, one for each signal. Without signals, the network learns from
            them alone, by predicting rows that are hidden from it.
        steps: How many batches to train on.
        seed: The same seed gives the same model.
        batch_size: Problems in a batch, for each process.
        learning_rate: Adam's largest.
        network_learning_rate: The largest for the weights of a `Convolutional`; by default 1e-4, for fine-tuning.
        optimizer: "adam", or "soap", which trains a network from scratch in fewer steps.
        validation: The share of the signals to hold out (at most 512 are), or the validation signals
            themselves; with recorded pairs, (signals, measurements); without signals, measurements.
        validate_every: Steps between validations; by default a twentieth of `steps`, and at least 25.
        matrices: A function `draw(generator)` that gives each batch a new matrix.
        output: A folder for TensorBoard's logs and a checkpoint. Without it no file is written.
        resume: Continue from the checkpoint in `output`. With more `steps`, a finished run goes on.
        progress: Show a progress bar.
        loss: A function `loss(estimate, target)` to train and validate on, in place of the mean log NMSE.
        trainer_options: Passed on to Lightning's Trainer, such as `devices=2, strategy="ddp"`.
    """
    runner.check_trainer_options(trainer_options, inspect.signature(fit).parameters)
    if signals is None and measurements is None:
        raise ValueError("fit needs signals, or measurements to learn from alone.")
    if snr_db is not None and measurements is not None:
        raise ValueError("Pass snr_db to simulate measurements or measurements that were recorded, not both.")
    if snr_db is None and matrices is not None:
        raise ValueError("New matrices need simulated measurements: pass snr_db.")
    if resume and output is None:
        raise ValueError("resume needs the output folder of the run to continue.")
    form, dtype = form_of(net, MEASUREMENTS if signals is None else PAIRS if snr_db is None else SIGNALS, matrices)
    steps, seed = check_count(steps, "steps"), check_count(seed, "seed", least=0)
    source = source_of((signals, measurements), form, seed)
    held_out = _validation_examples(source, validation, form, seed)
    folder = None if output is None else Path(output)
    if folder:
        runner.claim_folder(folder, resume)
    stopped = checkpoints.Stopped.read(folder / checkpoints.NAME) if folder and resume else None
    if validate_every is None:
        validate_every = stopped.settings["validate_every"] if stopped else max(25, steps // 20)
    data = SignalData(
        source,
        held_out,
        Measuring(form.m, dtype, None if snr_db is None else snr_range(snr_db), matrices),
        steps=steps,
        validate_every=check_count(validate_every, "validate_every"),
        batch_size=check_count(batch_size, "batch_size"),
        seed=seed,
    )
    options: dict[str, Any] = {"loss": loss, "learning_rate": learning_rate, "steps": steps, "seed": seed}
    options |= {"network_learning_rate": network_learning_rate, "optimizer": optimizer}
    module = BestKeeping(net, data.validation, snr_db=snr_db, measurements_alone=signals is None, **options)
    module.fixed_db = module.validate(untrained(net) if isinstance(net, BOSSAMP) else net).db
    if not stopped:
        if signals is None and isinstance(context := getattr(net, "prior", None), Context) and not context.is_trained:
            sample = data.training_sample(max(1, _ENTRIES_FOR_A_CONTEXT // (form.n * context.channels)))
            prime(net, sample.measured(net.operator))  # type: ignore[arg-type]
        module.keep(module.validate())
        generator = stream(seed)
        match_scale(net, data.measuring.batch(source.batch(0, 64, generator), generator), module.judge)
        advice.warn_if_diverging(net, data.validation[0])
    with torch.enable_grad():
        runner.run(module, data, folder, stopped, progress, trainer_options)
    if module.skipped:
        warnings.warn(
            f"{module.skipped} steps had non-finite gradients and were skipped.", RuntimeWarning, stacklevel=2
        )
    advice.warn_if_no_better_than_linear(net, data, module.judge)
    return net


def _validation_examples(source: Source, validation: Any, form: Form, seed: int) -> Examples:
    """They never enter the training stream."""
    role = form.roles[0]
    if isinstance(validation, int | float) and not 0 < validation < 1:
        raise ValueError(f"validation must be a share between 0 and 1, or {role}, not {validation}.")
    if isinstance(validation, float):
        held_out = source.hold_out(validation, _MOST_HELD_OUT)
    else:
        given = validation if isinstance(validation, tuple) else (validation,)
        if form.roles == PAIRS and len(given) == 1 and hasattr(validation, "shape"):
            raise ValueError("With recorded measurements, validation must be a pair (signals, measurements).")
        apart = source_of(given, form, seed)
        held_out = apart.sample(len(apart.rows) if isinstance(apart, Stored) else _MOST_HELD_OUT)
    if not held_out.parts[0].nan_to_num().any():
        raise ValueError(f"The validation {role} are all zero, so they cannot tell a better network from a worse one.")
    return held_out
