"""From examples to batches: their noise, and any operator that is drawn for them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..operators import Dense, Operator, as_operator
from ..utilities.checks import check_number, stream
from ..utilities.tensors import real_type
from .batches import Batch, check_operator_count, groups_of, stacked
from .examples import Example

DrawOperator = Callable[[torch.Generator], Any]

_FIXED = 1  # The key of the random streams of fixed batches.
_FIXED_BATCH = 128

# With drawn operators the fixed batches are smaller, so that they meet more operators.
_FIXED_BATCH_OF_DRAWS = 16
_WANTED_DRAWS = 32  # Where the operators differ in kind or size.
_TRIAL_DRAWS = 4


class Acquisition(NamedTuple):
    """A drawn operator and, unless it is the run's, the range of SNR that goes with it."""

    operator: Any
    snr_db: tuple[float, float] | None = None


def acquisition_from(draw: DrawOperator, generator: torch.Generator) -> Acquisition:
    drawn = draw(generator)
    if isinstance(drawn, Acquisition):
        return drawn
    return Acquisition(as_operator(drawn))


def snr_range(snr_db: float | Sequence[float]) -> tuple[float, float]:
    given = snr_db if isinstance(snr_db, Sequence) else [snr_db, snr_db]
    ends = [check_number(end, "snr_db") for end in given]
    if len(ends) != 2 or ends[0] > ends[1]:
        raise ValueError(f"snr_db is a number or a range (low, high), not {snr_db!r}.")
    return ends[0], ends[1]


@dataclass(frozen=True)
class Measuring:
    """How examples become batches.

    Args:
        operator: The one that measures examples without their own, or a first draw of `matrices`.
        snr_db: The range of the simulated noise. Without it, the measurements are recorded ones.
        matrices: It draws an operator for each batch.
    """

    operator: Operator | None
    snr_db: tuple[float, float] | None
    matrices: DrawOperator | None = None

    @property
    def dtype(self) -> torch.dtype:
        if self.operator is None or self.operator.dtype is None:
            return real_type(torch.get_default_dtype())
        return real_type(self.operator.dtype)

    def batches(self, examples: Sequence[Example], generator: torch.Generator) -> list[Batch]:
        """One for each of `groups_of(examples)`."""
        batches = []
        for number, group in enumerate(groups_of(examples)):
            batch = stacked([examples[index] for index in group], self.dtype)
            if self.snr_db is not None and batch.measurements is None:
                batch = self._simulated(batch, self.snr_db, generator)
                batch = batch._replace(seed=generator.initial_seed() + number)
            batches.append(batch)
        return batches

    def fixed_batches(self, examples: Sequence[Example], *keys: int) -> list[Batch]:
        """All the examples, with noise and operators that are the same every time."""
        size = self._fixed_batch_size(len(examples))
        batches = []
        for index, first in enumerate(range(0, len(examples), size)):
            batches += self.batches(examples[first : first + size], stream(*keys, _FIXED, index))
        return batches

    def _simulated(self, batch: Batch, snr_db: tuple[float, float], generator: torch.Generator) -> Batch:
        # Stored runs resume exactly only while the draws keep this order.
        signals = batch.known
        position = torch.rand(len(signals), *(1,) * signals.ndim, generator=generator)
        noise = _white_noise(signals, batch.operator_or(self.operator), generator)
        if self.matrices is not None:
            operator, own_snr_db = acquisition_from(self.matrices, generator)
            snr_db = own_snr_db or snr_db
            batch = self._with_drawn(batch, operator)
            if operator.shape[0] != noise.shape[-2]:
                noise = _white_noise(signals, operator, generator)

        low, high = snr_db
        level = 10 ** (-(low + (high - low) * position) / 20)
        return batch._replace(noise=(noise * level).to(batch.dtype))

    def _with_drawn(self, batch: Batch, operator: Operator) -> Batch:
        if batch.operator is not None:
            raise ValueError("The items have operators of their own, so matrices has nothing to draw. Leave it out.")
        if operator.shape[1] != batch.known.shape[-1]:
            raise ValueError(
                f"matrices drew an operator with {operator.shape[1]} columns, but the signals have "
                f"{batch.known.shape[-1]} entries. Only the number of rows may change from draw to draw."
            )
        batch = batch._replace(operator=operator)
        if isinstance(operator, Dense):
            matrix = operator.to_dense(self.dtype)
            if batch.has_operator_for_each:  # The examples take the matrices of a stack in turn.
                matrix = matrix[torch.arange(len(batch.known)) % len(matrix)]
            batch = batch._replace(operator=Dense(matrix))
        check_operator_count(batch)
        return batch

    def _fixed_batch_size(self, count: int) -> int:
        if self.matrices is None:
            return _FIXED_BATCH
        if not _draws_differ(self.matrices):
            return _FIXED_BATCH_OF_DRAWS
        return min(_FIXED_BATCH_OF_DRAWS, max(1, count // _WANTED_DRAWS))


def _white_noise(signals: Tensor, operator: Operator, generator: torch.Generator) -> Tensor:
    """Real and imaginary parts for each measurement."""
    return torch.randn(*signals.shape[:-1], operator.shape[0], 2, generator=generator)


def _draws_differ(draw: DrawOperator) -> bool:
    """Whether the draws are a mixture of acquisitions, or of sizes."""
    if isinstance(draw(stream(0)), Acquisition):
        return True
    shapes = {acquisition_from(draw, stream(key)).operator.shape for key in range(_TRIAL_DRAWS)}
    return len(shapes) > 1
