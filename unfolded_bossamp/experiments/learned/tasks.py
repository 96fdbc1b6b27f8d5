"""From settings to a task: the signals, and the operator and instrument that measure them."""

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch

from ..._checks import check_count, check_grid, stream
from ..._tensors import real_type
from ...files.inputs import read_matrix
from ...files.reading import TextOptions
from ...learning.data import Batch, Measuring, snr_range
from ...learning.examples import MEASUREMENTS, PAIRS, SIGNALS, Form
from ...learning.objectives import HiddenRows, Objective, Supervised
from ...learning.sources import source_of
from ...likelihoods import Clipped, Likelihood, Missing, Outliers, Quantized
from ...operators import Blocks, Operator, as_operator
from ..problems import gaussian_matrix
from .random_operators import RandomOperators
from .settings import Data, Settings
from .signals import MOST_VALIDATION, NAMED, TEST, VALIDATION, Part, Signals, make_signals

_MATRIX, _SAMPLE = 10, 12  # Keys of random streams.
_SYNTHETIC_TEST, _MOST_MEASURED = 1024, 4000


@dataclass(frozen=True)
class Task:
    signals: Signals
    operator: Operator
    likelihood: Likelihood | None
    snr_db: tuple[float, float] | None
    matrices: Callable[[torch.Generator], Any] | None
    seed: int

    @property
    def is_alone(self) -> bool:
        """Whether training has nothing but measurements."""
        return self.signals.training.signals is None

    def objective(self) -> Objective:
        return HiddenRows(self.seed) if self.is_alone else Supervised()

    def without_examples(self) -> "Task":
        """The signals for training and validation are measured once, and then forgotten."""
        training, validation = (
            Part(None, torch.cat([batch.measured(self.operator, self.likelihood) for batch in batches]))
            for batches in (self.training_batches(_MOST_MEASURED), self.validation_batches(MOST_VALIDATION))
        )
        return replace(self, signals=replace(self.signals, training=training, validation=validation))

    def training_batches(self, count: int) -> list[Batch]:
        return self._batches(self.signals.training, _SAMPLE, count)

    def validation_batches(self, count: int) -> list[Batch]:
        return self._batches(self.signals.validation, VALIDATION, count)

    def test_batches(self) -> list[Batch]:
        return self._batches(self.signals.test, TEST, None)

    def _batches(self, part: Part, key: int, most: int | None) -> list[Batch]:
        roles = MEASUREMENTS if part.signals is None else PAIRS if self.snr_db is None else SIGNALS
        form = Form(*self.operator.shape, 1 + self.signals.joint, roles, gaps=self.likelihood is not None)
        source = source_of(part, form, self.seed)
        if callable(part.signals):
            examples = source.batch(0, most or _SYNTHETIC_TEST, stream(self.seed, key))
        else:
            examples = source.sample(most or sys.maxsize)
        dtype = real_type(self.operator.dtype or torch.float32)
        return Measuring(form.m, dtype, self.snr_db, self.matrices).fixed_batches(examples, self.seed, key)


def make_task(settings: Settings, net: Any = None, *, all_for_testing: bool = False) -> Task:
    """With a `net`, its operator and likelihood are used; `all_for_testing` keeps no signal of a file for training."""
    data, seed = settings.data, check_count(settings.seed, "seed", least=0)
    if data.operator is None and net is None and data.measurements is not None:
        raise ValueError("Recorded measurements need the matrix that took them: give data.operator.")
    if data.measurements is not None and (data.snr_db is not None or (data.has_signals and data.signals in NAMED)):
        raise ValueError("Recorded measurements go with a file of signals or alone, and without snr_db.")
    likelihood = _instrument(data) if net is None else getattr(net, "likelihood", None)
    operator, phi = None if net is None else net.operator, None
    if operator is None and data.operator is not None:
        operator = as_operator(read_matrix(data.operator, TextOptions(**settings.text)))
        if data.block:
            phi, operator = operator, _blocks(operator, data.shape, data.block) if data.shape else None
    signals = make_signals(settings, operator, all_for_testing, likelihood is not None)
    rows = operator.shape[0] if operator else signals.rows if data.rows is None else check_count(data.rows, "rows")
    if operator is None and data.block:
        entries = math.prod(_sides(data.block, signals.shape or (signals.n,)))
        rows = data.rows or max(1, round(entries * signals.rows / signals.n))
        phi = phi or as_operator(gaussian_matrix(rows, entries, stream(seed, _MATRIX)))
        operator = _blocks(phi, signals.shape or (signals.n,), data.block)
    if data.operators:
        operators = RandomOperators(data.operators, signals.shape or (signals.n,))
        snr = snr_range(signals.snr_db if data.snr_db is None else data.snr_db)
        return Task(signals, operators(stream(0)).operator, likelihood, snr, operators, seed)
    draw = partial(gaussian_matrix, rows, signals.n)
    operator = operator or as_operator(draw(stream(seed, _MATRIX)))
    if operator.shape[1] != signals.n:
        raise ValueError(f"The operator has {operator.shape[1]} columns, but the signals have {signals.n} entries.")
    snr_db = None if data.measurements else snr_range(signals.snr_db if data.snr_db is None else data.snr_db)
    task = Task(signals, operator, likelihood, snr_db, draw if data.new_matrices else None, seed)
    return task if data.examples or all_for_testing or task.is_alone else task.without_examples()


def _blocks(phi: Operator, shape: Sequence[int], block: list[int]) -> Blocks:
    return Blocks(phi, shape, _sides(block, shape))


def _sides(block: list[int], shape: Sequence[int]) -> tuple[int, ...]:
    """One side stands for a square."""
    return check_grid(block * min(len(shape), 2) if len(block) == 1 else block, "block")


def _instrument(data: Data) -> Likelihood | None:
    if data.quantized is not None:
        return Quantized(data.quantized)
    if data.clipped is not None:
        return Clipped(*data.clipped)
    if data.outliers is not None:
        return Outliers(data.outliers)
    return None if data.missing is None else Missing(data.missing)
