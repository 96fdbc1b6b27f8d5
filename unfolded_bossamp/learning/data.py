"""The data module. A batch depends on the seed, the step and the rank alone, so runs repeat and resume exactly."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import lightning
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from .._checks import check_number, stream
from .._tensors import abs2, real_type, with_precision
from ..likelihoods import Likelihood
from ..operators import Dense, Operator, as_operator
from .examples import Examples
from .sources import Source

_TRAINING, _VALIDATION = 0, 1
_VALIDATION_BATCH = 128


class Acquisition(NamedTuple):
    """A batch's own operator and, unless it is the run's, its own range of SNR."""

    operator: Any
    snr_db: tuple[float, float] | None = None


class Batch(NamedTuple):
    signals: Tensor | None
    measurements: Tensor | None  # Recorded ones.
    noise: Tensor | None  # Or, to simulate them, noise in units of each vector's root mean square.
    matrix: Tensor | Operator | None  # This batch's own, if each has one.
    seed: int = 0  # Of what a simulated instrument leaves to chance.

    def to(self, device: torch.device, **options: Any) -> "Batch":
        parts: list[Any] = [
            part.to(device, **options) if isinstance(part, Tensor | Operator) else part for part in self
        ]
        return Batch(*parts)

    @property
    def known(self) -> Tensor:
        """The signals or, without them, the measurements."""
        return self.measurements if self.signals is None else self.signals  # type: ignore[return-value]

    @property
    def dtype(self) -> torch.dtype:
        return real_type(self.known.dtype)

    def energy(self) -> float:
        """Of what is known. It serves as a fingerprint too."""
        return float(abs2(with_precision(self.known.cpu(), torch.float64)).nansum())

    def signal_power(self, operator: Any) -> float:
        """The mean square of an entry of the signals, or the one that explains the measurements."""
        power = self.energy() / max(1, int((~self.known.isnan()).sum()))
        if self.signals is not None:
            return power
        return power * operator.shape[0] / float(operator.column_energy().sum(-1).mean())

    def operator_or(self, operator: Operator | None) -> Any:
        return operator if self.matrix is None else self.matrix

    def clean(self, operator: Operator | None) -> Tensor:
        return as_operator(self.operator_or(operator))(self.signals)

    def measured(self, operator: Operator | None, likelihood: Likelihood | None = None) -> Tensor:
        """`y`. It is formed here, on the device, so that a learned operator gets its gradient."""
        if self.noise is None:
            return self.measurements  # type: ignore[return-value]
        clean = self.clean(operator)
        noise = self.noise[..., 0] if not clean.is_complex() else torch.view_as_complex(self.noise) * 0.5**0.5
        y = clean + torch.linalg.vector_norm(clean, dim=-1, keepdim=True) / clean.shape[-1] ** 0.5 * noise
        return y if likelihood is None else likelihood.simulate(y, stream(self.seed))

    def noise_variance(self, operator: Operator | None) -> Tensor:
        """That of each vector of `y`."""
        return abs2(self.measured(operator) - self.clean(operator)).mean(-1).detach()

    def recorded(self, owner: Any) -> "Batch":
        """With its measurements made, by the operator and any likelihood of `owner`, such as a network."""
        y = self.measured(owner.operator, getattr(owner, "likelihood", None))
        return self._replace(measurements=y, noise=None)


def acquisition_from(draw: Callable[[torch.Generator], Any], generator: torch.Generator) -> Acquisition:
    drawn = draw(generator)
    return drawn if isinstance(drawn, Acquisition) else Acquisition(as_operator(drawn))


def snr_range(snr_db: float | Sequence[float]) -> tuple[float, float]:
    ends = [check_number(end, "snr_db") for end in (snr_db if isinstance(snr_db, Sequence) else [snr_db] * 2)]
    if len(ends) != 2 or ends[0] > ends[1]:
        raise ValueError(f"snr_db is a number or a range (low, high), not {snr_db!r}.")
    return ends[0], ends[1]


@dataclass(frozen=True)
class Measuring:
    """How examples become batches."""

    m: int
    dtype: torch.dtype
    snr_db: tuple[float, float] | None
    matrices: Callable[[torch.Generator], Any] | None = None

    def batch(self, examples: Examples, generator: torch.Generator) -> Batch:
        signals, recorded = (None if part is None else with_precision(part, self.dtype) for part in examples)
        if signals is None or recorded is not None or self.snr_db is None:
            return Batch(signals, recorded, None, None)
        position = torch.rand(len(signals), *(1,) * signals.ndim, generator=generator)
        noise = torch.randn(*signals.shape[:-1], self.m, 2, generator=generator)
        matrix, (low, high) = None, self.snr_db
        if self.matrices is not None:
            operator, snr_db = acquisition_from(self.matrices, generator)
            low, high = snr_db or self.snr_db
            matrix = operator.to_dense(self.dtype) if isinstance(operator, Dense) else operator
            if operator.shape[0] != self.m:
                noise = torch.randn(*signals.shape[:-1], operator.shape[0], 2, generator=generator)
        noise = noise * 10 ** (-(low + (high - low) * position) / 20)
        return Batch(signals, None, noise.to(real_type(self.dtype)), matrix, generator.initial_seed())

    def fixed_batches(self, examples: Examples, *keys: int) -> list[Batch]:
        """All the examples, with noise that is the same every time."""
        size = _VALIDATION_BATCH
        if self.matrices is not None:  # Small batches meet more operators.
            is_dense = isinstance(acquisition_from(self.matrices, stream(0)).operator, Dense)
            size = _VALIDATION_BATCH // 8 if is_dense else 1
        parts = [examples.take(slice(first, first + size)) for first in range(0, len(examples.parts[0]), size)]
        return [self.batch(part, stream(*keys, _VALIDATION, index)) for index, part in enumerate(parts)]


@dataclass(frozen=True)
class _Steps(Dataset[Batch]):
    data: "SignalData"
    steps: range
    rank: int
    ranks: int

    def __len__(self) -> int:
        return len(self.steps)

    def __getitem__(self, index: int) -> Batch:
        data, turn = self.data, self.steps[index] * self.ranks + self.rank
        generator = stream(data.seed, _TRAINING, turn)
        return data.measuring.batch(data.source.batch(turn * data.batch_size, data.batch_size, generator), generator)


class SignalData(lightning.LightningDataModule):
    """Fresh noise at each step. One of Lightning's epochs is the stretch of steps between two validations."""

    def __init__(
        self,
        source: Source,
        validation: Examples,
        measuring: Measuring,
        *,
        steps: int,
        validate_every: int,
        batch_size: int,
        seed: int,
    ) -> None:
        super().__init__()
        self.source, self.measuring = source, measuring
        self.steps, self.validate_every, self.batch_size, self.seed = steps, validate_every, batch_size, seed
        self.validation = measuring.fixed_batches(validation, seed)
        self.resumed_at = (0, 0)  # An epoch and its first step. The last epoch of a run that is extended was short.

    @property
    def epochs(self) -> int:
        epoch, step = self.resumed_at
        return epoch + math.ceil((self.steps - step) / self.validate_every)

    def steps_done(self, trainer: Any) -> int:
        """By the end of the last whole epoch."""
        epoch, step = self.resumed_at
        return min(self.steps, step + (trainer.fit_loop.epoch_progress.current.processed - epoch) * self.validate_every)

    def training_sample(self, most: int) -> Batch:
        return self.measuring.batch(self.source.sample(most), stream(self.seed))

    def train_dataloader(self) -> DataLoader[Batch]:
        trainer: Any = self.trainer
        first = self.steps_done(trainer)
        steps = range(self.steps)[first : first + self.validate_every]
        return _loader(_Steps(self, steps, trainer.global_rank, trainer.world_size))

    def val_dataloader(self) -> DataLoader[Batch]:
        return _loader(self.validation)


def _loader(batches: Any) -> DataLoader[Batch]:
    # With a generator of its own, a loader leaves the caller's random stream alone.
    return DataLoader(batches, batch_size=None, generator=torch.Generator())
