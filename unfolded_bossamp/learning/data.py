"""The data module. A batch depends on the seed, the step and the rank alone, so runs repeat and resume exactly."""

import math
from dataclasses import dataclass
from typing import Any

import lightning
import torch
from torch.utils.data import DataLoader, Dataset

from ..utilities.checks import stream
from .batches import Batch, MixedBatch
from .examples import Example
from .measuring import Measuring
from .sources import Source

_TRAINING = 0  # The key of the steps' random streams.


class SignalData(lightning.LightningDataModule):
    """Fresh noise at each step. One of Lightning's epochs is the stretch of steps between two validations."""

    def __init__(
        self,
        source: Source,
        validation: list[Example],
        measuring: Measuring,
        *,
        steps: int,
        validate_every: int,
        batch_size: int,
        seed: int,
    ) -> None:
        super().__init__()
        self.source = source
        self.measuring = measuring
        self.validation = measuring.fixed_batches(validation, seed)
        self.steps = steps
        self.validate_every = validate_every
        self.batch_size = batch_size
        self.seed = seed
        # Where a resumed run starts. Both are needed, since the last epoch of a run that is extended was short.
        self.first_epoch = 0
        self.first_step = 0

    @property
    def epochs(self) -> int:
        return self.first_epoch + math.ceil((self.steps - self.first_step) / self.validate_every)

    def steps_done(self, trainer: Any) -> int:
        """By the end of the last whole epoch."""
        epochs_done = trainer.fit_loop.epoch_progress.current.processed - self.first_epoch
        return min(self.steps, self.first_step + epochs_done * self.validate_every)

    def batches_at(self, position: int, count: int, generator: torch.Generator) -> list[Batch]:
        """`count` examples from this `position` of the training stream."""
        return self.measuring.batches(self.source.batch(position, count, generator), generator)

    def training_sample(self, most: int) -> list[Batch]:
        return self.measuring.batches(self.source.sample(most), stream(self.seed))

    def train_dataloader(self) -> DataLoader[Batch]:
        trainer: Any = self.trainer
        first = self.steps_done(trainer)
        steps = range(first, min(self.steps, first + self.validate_every))
        return _loader(_Steps(self, steps, trainer.global_rank, trainer.world_size))

    def val_dataloader(self) -> DataLoader[Batch]:
        return _loader(self.validation)


@dataclass(frozen=True)
class _Steps(Dataset[Batch | MixedBatch]):
    data: SignalData
    steps: range
    rank: int
    ranks: int

    def __len__(self) -> int:
        return len(self.steps)

    def __getitem__(self, index: int) -> Batch | MixedBatch:
        turn = self.steps[index] * self.ranks + self.rank
        size = self.data.batch_size
        batches = self.data.batches_at(turn * size, size, stream(self.data.seed, _TRAINING, turn))
        return batches[0] if len(batches) == 1 else MixedBatch(batches)


def _loader(batches: Any) -> DataLoader[Batch]:
    # With a generator of its own, a loader leaves the caller's random stream alone.
    return DataLoader(batches, batch_size=None, generator=torch.Generator())
