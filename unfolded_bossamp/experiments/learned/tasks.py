"""From settings to an operator and three sets of signals that never mix."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Subset

from ..._checks import check_count, check_grid, did_you_mean, seeded, stream
from ..._tensors import real_type
from ...files.inputs import read_matrix, read_vectors
from ...files.reading import TextOptions
from ...learning.data import Batch, Measuring, snr_range
from ...learning.examples import MEASUREMENTS, PAIRS, SIGNALS, Form
from ...learning.objectives import HiddenRows, Objective, Supervised
from ...learning.sources import source_of
from ...operators import Operator, as_operator
from ...priors import Prior, SparseGaussian
from ...structures import Groups, Joint
from .. import recordings
from ..problems import gaussian_matrix, group_sparse_signals
from .settings import Data, Settings

_MATRIX, _TEST, _SAMPLE, _VALIDATION = 10, 11, 12, 13
_MOST_TEST, _MOST_VALIDATION, _SYNTHETIC_TEST, _MOST_MEASURED = 2000, 512, 1024, 4000


class Part(NamedTuple):
    """Signals as `fit` takes them, and their measurements if they were recorded. Either may be None."""

    signals: Any
    measurements: Any = None


@dataclass(frozen=True)
class Signals:
    """A problem's signals, and what is known of them."""

    training: Part
    validation: Part
    test: Part
    n: int
    rows: int
    snr_db: float = 30
    joint: bool = False
    shape: tuple[int, ...] | None = None
    groups: Groups | None = None
    true_prior: Prior | None = None
    told_prior: Prior | None = None


@dataclass(frozen=True)
class Task:
    signals: Signals
    operator: Operator
    snr_db: tuple[float, float] | None
    matrices: Callable[[torch.Generator], Tensor] | None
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
            Part(None, torch.cat([batch.measured(self.operator) for batch in batches]))
            for batches in (self.training_batches(_MOST_MEASURED), self.validation_batches(_MOST_VALIDATION))
        )
        return replace(self, signals=replace(self.signals, training=training, validation=validation))

    def training_batches(self, count: int) -> list[Batch]:
        return self._batches(self.signals.training, _SAMPLE, count)

    def validation_batches(self, count: int) -> list[Batch]:
        return self._batches(self.signals.validation, _VALIDATION, count)

    def test_batches(self) -> list[Batch]:
        return self._batches(self.signals.test, _TEST, None)

    def _batches(self, part: Part, key: int, most: int | None) -> list[Batch]:
        roles = MEASUREMENTS if part.signals is None else PAIRS if self.snr_db is None else SIGNALS
        form = Form(*self.operator.shape, 1 + self.signals.joint, roles)
        source = source_of(part, form, self.seed)
        if callable(part.signals):
            examples = source.batch(0, most or _SYNTHETIC_TEST, stream(self.seed, key))
        else:
            examples = source.sample(most or sys.maxsize)
        dtype = real_type(self.operator.dtype or torch.float32)
        return Measuring(form.m, dtype, self.snr_db, self.matrices).fixed_batches(examples, self.seed, key)


def make_task(settings: Settings, operator: Operator | None = None, *, all_for_testing: bool = False) -> Task:
    """With an `operator`, that one is used; `all_for_testing` keeps no signal of a file for training."""
    data, seed, options = settings.data, check_count(settings.seed, "seed", least=0), TextOptions(**settings.text)
    if data.operator is None and operator is None and data.measurements is not None:
        raise ValueError("Recorded measurements need the matrix that took them: give data.operator.")
    if data.measurements is not None and (data.snr_db is not None or (data.has_signals and data.signals in _NAMED)):
        raise ValueError("Recorded measurements go with a file of signals or alone, and without snr_db.")
    if operator is None and data.operator is not None:
        operator = as_operator(read_matrix(data.operator, options))
    if data.has_signals and data.signals in _NAMED:
        signals = _NAMED[data.signals](data, seed)
    else:
        signals = _from_files(settings, options, operator, all_for_testing)
    if data.shape is not None:
        signals = replace(signals, shape=check_grid(data.shape))
    if signals.shape and math.prod(signals.shape) != signals.n:
        raise ValueError(f"shape {signals.shape} does not hold the signals' {signals.n} entries.")
    rows = operator.shape[0] if operator else signals.rows if data.rows is None else check_count(data.rows, "rows")
    draw = partial(gaussian_matrix, rows, signals.n)
    operator = operator or as_operator(draw(stream(seed, _MATRIX)))
    if operator.shape[1] != signals.n:
        raise ValueError(f"The operator has {operator.shape[1]} columns, but the signals have {signals.n} entries.")
    snr_db = None if data.measurements else snr_range(signals.snr_db if data.snr_db is None else data.snr_db)
    task = Task(signals, operator, snr_db, draw if data.new_matrices else None, seed)
    return task if data.examples or all_for_testing or task.is_alone else task.without_examples()


def _draw(data: Data, count: int, generator: torch.Generator) -> Tensor:
    shape = (count, *([data.blocks] if data.blocks else []), data.n)
    prior, groups = SparseGaussian(data.density), Groups(size=data.group_size)
    if data.exact_count:
        active = max(1, round(data.density * data.n / data.group_size))
        return group_sparse_signals(prior, shape, data.group_size, active, generator, joint=bool(data.blocks))
    support = (Joint(groups) if data.blocks else groups).sample_support(shape, data.density, generator)
    return prior.sample(shape, support=support, generator=generator)


def _synthetic(data: Data, seed: int) -> Signals:
    prior, groups, draw = SparseGaussian(data.density), Groups(size=data.group_size), partial(_draw, data)
    groups.check(check_count(data.n, "n"))
    if data.blocks is not None:
        check_count(data.blocks, "blocks")
    validation = Part(draw(_MOST_VALIDATION, stream(seed, _VALIDATION)))
    rows = max(1, round(0.3 * data.n))
    return Signals(Part(draw), validation, Part(draw), data.n, rows, 25, bool(data.blocks), None, groups, prior, prior)


def _mismatch(data: Data, seed: int) -> Signals:
    return replace(_synthetic(data, seed), told_prior=SparseGaussian(0.02, 0.1))


def _digits(data: Data, seed: int) -> Signals:
    images = recordings.digits()[torch.randperm(5000, generator=seeded(0))]  # One split, whatever the seed.
    row, column = np.divmod(np.arange(784), 28)
    tiles = Groups(labels=row // 2 * 14 + column // 2)
    training, validation, test = map(Part, images.split([3600, 400, 1000]))
    return Signals(training, validation, test, 784, 196, shape=(28, 28), groups=tiles)


def _ecg(data: Data, seed: int) -> Signals:
    """The record is cut in time, and only then into windows: ten windows' worth to train, two to validate."""
    window = recordings.ECG_WINDOW
    pieces = recordings.ecg()[:, : 18 * window].split([10 * window, 2 * window, 6 * window], -1)
    training, validation, test = map(Part, map(recordings.ecg_windows, pieces, (2, 32, window)))
    return Signals(training, validation, test, n=window, rows=192, snr_db=40, joint=True)


_NAMED = {"mismatch": _mismatch, "synthetic": _synthetic, "digits": _digits, "ecg": _ecg}


def _from_files(settings: Settings, options: TextOptions, operator: Operator | None, all_for_testing: bool) -> Signals:
    data, joint = settings.data, settings.model.joint
    if data.has_signals and "." not in data.signals and (hint := did_you_mean(data.signals, _NAMED)):
        raise ValueError(f"{data.signals!r} is neither a file nor a named problem.{hint}")
    m, n = operator.shape if operator else (None, math.prod(data.shape) if data.shape else None)
    x = y = None
    if data.has_signals:
        x, _ = read_vectors(data.signals, n, options, name="signals", layout=data.layout, images=True)
    if data.measurements is not None:
        y, _ = read_vectors(data.measurements, m, options, name="measurements", layout=data.layout)
    if x is not None and y is not None and len(y) != len(x):
        raise ValueError(f"There are {len(x)} signals but {len(y)} measurements. Pair them up.")
    known: Any = y if x is None else x
    if known.ndim < 2 + joint or (count := len(known)) < (1 if all_for_testing else 3):
        file, role, side = (data.measurements, "vectors", "M") if x is None else (data.signals, "signals", "N")
        raise ValueError(
            f"{file} has shape {known.shape}. Give three or more {role}, as (count, {'B, ' * joint}{side})."
        )
    if not 0 < data.test_share < 1:
        raise ValueError(f"test_share must be between 0 and 1, not {data.test_share}.")
    order = np.random.default_rng(settings.seed).permutation(count)
    tested = min(_MOST_TEST, count - 2, math.ceil(data.test_share * count))
    validated = min(_MOST_VALIDATION, math.ceil(0.1 * (count - tested)))
    cuts = np.split(order, [count, count] if all_for_testing else [tested, tested + validated])
    arrays: list[Any] = [x, y]
    test, validation, training = (
        Part(*(None if array is None else Subset(array, sorted(cut)) for array in arrays)) for cut in cuts
    )
    sides = (n or 0,) if x is None else x.shape[1 + joint :]
    n, shape = math.prod(sides), sides if len(sides) > 1 else None
    return Signals(training, validation, test, n=n, rows=max(1, n // 2), joint=joint, shape=shape)
