"""From settings to a task: the signals, and the operator and instrument that measure them."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch

from ..files.inputs import read_matrix
from ..files.reading import TextOptions
from ..learning.batches import Batch, DrawOperator, Measuring, acquisition_from, snr_range
from ..learning.examples import Reader, roles_for
from ..learning.losses import HiddenRows, Scorer, Supervised
from ..learning.sources import MOST_VALIDATION, source_of
from ..likelihoods import Clipped, Likelihood, Missing, Outliers, Quantized
from ..operators import Blocks, Dense, Operator, as_operator
from ..utilities.checks import check_count, check_grid, stream
from .problems import RandomOperators, gaussian_matrix
from .settings import Data, Settings
from .signals import NAMED, TEST, VALIDATION, Part, Signals, signals_in_files, with_operator_for_each

# Keys of random streams.
_MATRIX = 10
_SAMPLE = 12

_DRAWN_FOR_TESTING = 1024
_MOST_MEASURED = 4000  # Signals that are measured once and hidden.


@dataclass(frozen=True)
class Task:
    """What is to be recovered, and how it is measured.

    Args:
        signals: The three sets of examples.
        operator: The one that measures all signals or, where each batch or example has its own, a first of those.
        likelihood: The instrument.
        snr_db: The range of the simulated noise, or None for recorded measurements.
        matrices: It draws an operator for each batch.
        seed: Decides the noise.
        tells_noise: Whether batches carry their mean noise variance, for a solver that was built for another.
    """

    signals: Signals
    operator: Operator
    likelihood: Likelihood | None
    snr_db: tuple[float, float] | None
    matrices: DrawOperator | None
    seed: int
    tells_noise: bool = False

    @property
    def is_alone(self) -> bool:
        """Whether training has nothing but measurements."""
        return self.signals.training.signals is None

    @property
    def has_one_operator(self) -> bool:
        return self.matrices is None and self.signals.training.operators is None

    @property
    def solver_operator(self) -> Operator | None:
        """What the solver holds as its own. With new Gaussian matrices that is one of them."""
        if isinstance(self.matrices, RandomOperators) or self.signals.training.operators is not None:
            return None
        return self.operator

    @property
    def shows_noise(self) -> bool:
        """Whether the noise can be told from the training examples. An instrument's readings hide it."""
        return not self.is_alone and (self.snr_db is not None or self.likelihood is None)

    def scorer(self) -> Scorer:
        return Scorer(HiddenRows(self.seed) if self.is_alone else Supervised())

    def without_examples(self) -> "Task":
        """The signals for training and validation are measured once, and then forgotten."""
        training = self._measured_once(self.training_batches(_MOST_MEASURED))
        validation = self._measured_once(self.validation_batches(MOST_VALIDATION))
        return replace(self, signals=replace(self.signals, training=training, validation=validation))

    def training_batches(self, most: int) -> list[Batch]:
        return self._batches(self.signals.training, _SAMPLE, most)

    def validation_batches(self, most: int) -> list[Batch]:
        return self._batches(self.signals.validation, VALIDATION, most)

    def test_batches(self, most: int | None = None) -> list[Batch]:
        return self._batches(self.signals.test, TEST, most)

    def mean_noise_variance(self, batches: list[Batch]) -> float:
        return float(torch.cat([batch.true_noise_variance(self.operator) for batch in batches]).mean())

    def _batches(self, part: Part, key: int, most: int | None) -> list[Batch]:
        roles = roles_for(self.snr_db, measurements_alone=part.signals is None)
        axes = 2 if self.signals.joint else 1
        reader = Reader(roles, self.operator.shape, axes, allows_gaps=self.likelihood is not None)
        each = {} if part.operators is None else {"operator": part.operators}
        source = source_of((part.signals, part.measurements), reader, self.seed, each)
        if callable(part.signals):
            count = most or _DRAWN_FOR_TESTING
            examples = source.batch(0, min(count, self.signals.most_drawn or count), stream(self.seed, key))
        else:
            examples = source.sample(most or sys.maxsize)
        batches = Measuring(self.operator, self.snr_db, self.matrices).fixed_batches(examples, self.seed, key)
        if self.tells_noise and part.signals is not None:
            return self._with_noise_variance(batches)
        return batches

    def _with_noise_variance(self, batches: list[Batch]) -> list[Batch]:
        """One mean for all, as a solver gets it in training."""
        mean = self.mean_noise_variance(batches)
        told = []
        for batch in batches:
            variances = torch.full(batch.known.shape[:-1], mean, dtype=batch.dtype)
            told.append(batch._replace(noise_variance=variances))
        return told

    def _measured_once(self, batches: list[Batch]) -> Part:
        return Part(None, torch.cat([batch.measured(self.operator, self.likelihood) for batch in batches]))


def make_task(
    settings: Settings,
    operator: Operator | None = None,
    likelihood: Likelihood | None = None,
    *,
    all_for_testing: bool = False,
) -> Task:
    """A network's `operator` and `likelihood` replace the settings'. `all_for_testing` keeps no signal for training."""
    data = settings.data
    seed = check_count(settings.seed, "seed", least=0)
    check_count(settings.data_seed, "data.seed", least=0)
    if data.measurements is not None:
        _check_recorded(data, operator)
    likelihood = likelihood or instrument_of(data)

    # A block camera is known only once the picture's shape is, which the signals' file may tell.
    matrix = _matrix_in_file(settings) if operator is None else None
    if matrix is not None and not data.block:
        operator = matrix
    elif matrix is not None and data.shape:
        operator = _block_camera(matrix, data, data.shape)
    signals = _signals(settings, operator, all_for_testing, gaps=likelihood is not None)

    matrices = _draw_of(data, signals, operator)
    if data.operators:
        operator = acquisition_from(matrices, stream(0)).operator  # type: ignore[arg-type]
    elif operator is None:
        operator = _default_operator(data, signals, matrix, settings.data_seed)
    elif isinstance(matrix, Dense) and len(matrix.batch_shape) > int(signals.joint):
        if not data.examples:
            raise ValueError("Without examples the measurements are taken by one matrix. Give one, and not a stack.")
        signals = with_operator_for_each(signals, matrix.matrix, str(data.operator))
        operator = Dense(matrix.matrix[0])
    if operator.shape[1] != signals.n:
        raise ValueError(f"The operator has {operator.shape[1]} columns, but the signals have {signals.n} entries.")

    task = Task(signals, operator, likelihood, _snr_db(data, signals), matrices, seed)
    if data.examples or all_for_testing or task.is_alone:
        return task
    return task.without_examples()


def instrument_of(data: Data) -> Likelihood | None:
    if data.quantized is not None:
        return Quantized(data.quantized)
    if data.clipped is not None:
        return Clipped(*data.clipped)
    if data.outliers is not None:
        return Outliers(data.outliers)
    if data.missing is not None:
        return Missing(data.missing)
    return None


def _check_recorded(data: Data, operator: Operator | None) -> None:
    if data.operator is None and operator is None:
        raise ValueError("Recorded measurements need the matrix that took them: give data.operator.")
    if data.snr_db is not None or (data.has_signals and data.signals in NAMED):
        raise ValueError("Recorded measurements go with a file of signals or alone, and without snr_db.")


def _matrix_in_file(settings: Settings) -> Operator | None:
    if settings.data.operator is None:
        return None
    matrix = as_operator(read_matrix(settings.data.operator, TextOptions(**settings.text)))
    if settings.model.prior == "convolutional":  # Double precision would only slow its convolutions down.
        return matrix.to(torch.float32)
    return matrix


def _signals(settings: Settings, operator: Operator | None, all_for_testing: bool, gaps: bool) -> Signals:
    data = settings.data
    if data.has_signals and data.signals in NAMED:
        signals = NAMED[data.signals](data, settings.data_seed)
    else:
        signals = signals_in_files(settings, operator, all_for_testing, gaps)
    if data.shape is not None:
        signals = replace(signals, shape=check_grid(data.shape))
    if signals.shape and math.prod(signals.shape) != signals.n:
        raise ValueError(f"shape {signals.shape} does not hold the signals' {signals.n} entries.")
    return signals


def _draw_of(data: Data, signals: Signals, operator: Operator | None) -> DrawOperator | None:
    if data.operators:
        return RandomOperators(data.operators, signals.shape or (signals.n,))
    if not data.new_matrices:
        return None
    rows = _gaussian_rows(data, signals) if operator is None else operator.shape[0]
    return partial(gaussian_matrix, rows, signals.n, is_complex=signals.has_complex_matrix)


def _default_operator(data: Data, signals: Signals, phi: Operator | None, seed: int) -> Operator:
    """A Gaussian matrix, or a block camera whose `phi` is Gaussian unless a file gave it."""
    if not data.block:
        rows = _gaussian_rows(data, signals)
        return Dense(gaussian_matrix(rows, signals.n, stream(seed, _MATRIX), signals.has_complex_matrix))
    shape = signals.shape or (signals.n,)
    if phi is None:
        entries = math.prod(_block_sides(data, shape))
        usual_rows = max(1, round(entries * signals.rows / signals.n))
        rows = usual_rows if data.rows is None else check_count(data.rows, "rows")
        phi = Dense(gaussian_matrix(rows, entries, stream(seed, _MATRIX)))
    return _block_camera(phi, data, shape)


def _gaussian_rows(data: Data, signals: Signals) -> int:
    return signals.rows if data.rows is None else check_count(data.rows, "rows")


def _block_camera(phi: Operator, data: Data, shape: Sequence[int]) -> Blocks:
    return Blocks(phi, shape, _block_sides(data, shape))


def _block_sides(data: Data, shape: Sequence[int]) -> tuple[int, ...]:
    """For a picture, one side stands for a square."""
    sides = data.block or []
    if len(sides) == 1 and len(shape) > 1:
        sides = 2 * sides
    return check_grid(sides, "block")


def _snr_db(data: Data, signals: Signals) -> tuple[float, float] | None:
    if data.measurements is not None:
        return None
    return snr_range(signals.snr_db if data.snr_db is None else data.snr_db)
