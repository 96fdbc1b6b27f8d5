"""`ub.fit`: from the user's arguments to a training run."""

import inspect
import math
import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from torch import nn

from .._checks import check_count, check_number, stream
from .._tensors import real_type
from ..baselines import BlockLISTA
from ..operators import as_operator
from ..solver import BOSSAMP
from . import runner
from .data import Measuring, SignalData, snr_range
from .module import Training
from .scoring import match_scale, score, untrained
from .sources import Drawn, Examples, Shapes, Stored

Net = TypeVar("Net", bound=nn.Module)

_MOST_HELD_OUT = 512


def fit(
    net: Net,
    signals: Any,
    *,
    snr_db: float | Sequence[float] | None = None,
    measurements: Any = None,
    steps: int = 500,
    seed: int = 0,
    batch_size: int = 32,
    learning_rate: float = 0.02,
    validation: Any = 0.1,
    validate_every: int | None = None,
    matrices: Callable[[torch.Generator], Any] | None = None,
    output: str | os.PathLike[str] | None = None,
    resume: bool = False,
    progress: bool = True,
    **trainer_options: Any,
) -> Net:
    """Train `net` in place and return it with the weights that did best on validation, its first ones included.

    Args:
        net: An unfolded solver, or a `BlockLISTA`.
        signals: (count, N), or (count, B, N) with `Joint`; images are flattened. An array, a memory map, a file,
            a torch dataset, or a function `draw(count, generator)`. Items may be pairs (signal, measurement).
        snr_db: Simulate measurements with fresh noise at this ratio, or at random ones in a range (low, high).
        measurements: Or use these recorded ones, one for each signal.
        steps: How many batches to train on.
        seed: The same seed gives the same model.
        batch_size: Problems in a batch, for each process.
        learning_rate: Adam's largest.
        validation: The share of the signals to hold out (at most 512 are), or the validation signals
            themselves; with recorded measurements, a pair (signals, measurements).
        validate_every: Steps between validations; by default a twentieth of `steps`, and at least 25.
        matrices: A function `draw(generator)` that gives each batch a new matrix.
        output: A folder for TensorBoard's logs and a checkpoint. Without it no file is written.
        resume: Continue from the checkpoint in `output`.
        progress: Show a progress bar.
        trainer_options: Passed on to Lightning's Trainer, such as `devices=2, strategy="ddp"`.
    """
    runner.check_trainer_options(trainer_options, inspect.signature(fit).parameters)
    shapes, dtype = _shapes_of(net, matrices)
    steps, seed = check_count(steps, "steps"), check_count(seed, "seed", least=0)
    if snr_db is not None and measurements is not None:
        raise ValueError("Pass snr_db to simulate measurements or measurements that were recorded, not both.")
    if snr_db is None and matrices is not None:
        raise ValueError("New matrices need simulated measurements: pass snr_db.")
    if check_number(learning_rate, "learning_rate") <= 0:
        raise ValueError(f"learning_rate must be positive, not {learning_rate}.")
    if resume and output is None:
        raise ValueError("resume needs the output folder of the run to continue.")
    data = SignalData(
        *_split(signals, measurements, validation, shapes, snr_db is None, seed),
        Measuring(shapes.m, dtype, None if snr_db is None else snr_range(snr_db), matrices),
        steps=steps,
        validate_every=max(25, steps // 20)
        if validate_every is None
        else check_count(validate_every, "validate_every"),
        batch_size=check_count(batch_size, "batch_size"),
        seed=seed,
    )
    if output is not None:
        runner.claim_folder(Path(output), resume)

    start = score(net, data.validation)
    fixed = score(untrained(net), data.validation) if isinstance(net, BOSSAMP) else start
    module = Training(net, steps, learning_rate, start, fixed.nmse_db)
    if isinstance(net, BOSSAMP) and not resume:
        generator = stream(seed)
        match_scale(net, data.measuring.batch(data.source.batch(0, 64, generator), generator))
    with torch.enable_grad():
        runner.run(module, data, None if output is None else Path(output), resume, progress, trainer_options)
    if module.skipped:
        warnings.warn(
            f"{module.skipped} steps had non-finite gradients and were skipped.", RuntimeWarning, stacklevel=2
        )
    return net


def _shapes_of(net: nn.Module, matrices: Callable[[torch.Generator], Any] | None) -> tuple[Shapes, torch.dtype]:
    if not isinstance(net, BOSSAMP | BlockLISTA):
        raise TypeError(f"fit trains an unfolded solver or a BlockLISTA, not a {type(net).__name__}.")
    if not any(parameter.requires_grad for parameter in net.parameters()):
        raise ValueError(
            'This solver has nothing to learn. Unfold it first: solver.unfold(8, learn=("damping", "prior")).'
        )
    if matrices is not None and isinstance(net, BlockLISTA):
        raise ValueError("BlockLISTA learns its matrices for one operator, so it cannot take a new one each batch.")
    operator = net.operator if matrices is None else as_operator(matrices(stream(0)))
    if operator is None:
        raise ValueError("This solver has no operator. Build it with one, or pass matrices to draw one each batch.")
    axes = net.first_layer.denoiser.problem_axes if isinstance(net, BOSSAMP) else 1
    if len(operator.batch_shape) >= axes:
        raise ValueError("fit needs one operator for all signals, or one for each block of a Joint structure.")
    return Shapes(*operator.shape, axes), real_type(operator.dtype or torch.get_default_dtype())


def _split(
    signals: Any, measurements: Any, validation: Any, shapes: Shapes, paired: bool, seed: int
) -> tuple[Stored | Drawn, Examples]:
    """The training stream, and the validation examples, which never enter it."""
    source = (
        Drawn(signals, shapes, paired) if callable(signals) else Stored(signals, measurements, shapes, paired, seed)
    )
    if isinstance(validation, int | float) and not 0 < validation < 1:
        raise ValueError(f"validation must be a share between 0 and 1, or signals, not {validation}.")
    if not isinstance(validation, float):
        given, recorded = validation if isinstance(validation, tuple) else (validation, None)
        if measurements is not None and recorded is None:
            raise ValueError("With recorded measurements, validation must be a pair (signals, measurements).")
        apart = Stored(given, recorded, shapes, paired, seed)
        held_out = apart.read(np.arange(len(apart.rows)))
    elif isinstance(source, Drawn):
        held_out = source.batch(0, _MOST_HELD_OUT, stream(seed, 2, 0))
    else:
        held_out = source.hold_out(min(_MOST_HELD_OUT, math.ceil(validation * len(source.rows))))
    if isinstance(source, Stored) and not len(source.rows):
        raise ValueError("Too few signals: training and validation need at least one each.")
    if not held_out.signals.any():
        raise ValueError("The validation signals are all zero, so they cannot tell a better network from a worse one.")
    return source, held_out
