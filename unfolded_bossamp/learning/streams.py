"""Examples that can only be read in order: those of a `DataLoader` or an `IterableDataset`."""

import hashlib
import itertools
from collections.abc import Iterator
from typing import Any

import torch
from torch.utils.data import DataLoader

from ..utilities.checks import stream
from .examples import Example, Reader
from .items import items_of

_PASSES = 3  # The key of the passes' random streams.


class Streamed:
    """Pass after pass over the data. Held-out examples are known by their values, so a shuffle cannot let them in."""

    def __init__(self, data: Any, reader: Reader, seed: int) -> None:
        self.data = data
        self.reader = reader
        self.seed = seed
        self.held_out: set[bytes] = set()
        self._examples: Iterator[Example] | None = None
        self._position = 0

    def batch(self, position: int, count: int, generator: torch.Generator) -> list[Example]:
        if self._examples is None or position < self._position:
            self._examples = self._endless()
            self._position = 0
        skipped = position - self._position
        self._position = position + count
        return list(itertools.islice(self._examples, skipped, skipped + count))

    def hold_out(self, share: float, most: int) -> list[Example]:
        chosen = []
        for index, example in enumerate(self._pass(0)):
            if index * share % 1 < share:  # True at even intervals, for this share of the indices.
                chosen.append(example)
            if len(chosen) == most:
                break
        self.held_out = {_fingerprint(example) for example in chosen}
        return chosen

    def sample(self, most: int) -> list[Example]:
        return list(itertools.islice(self._pass(0), most))

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_examples": None}

    def _endless(self) -> Iterator[Example]:
        for number in itertools.count(1):
            yield from self._pass(number)

    def _pass(self, number: int) -> Iterator[Example]:
        is_batched = isinstance(self.data, DataLoader) and self.data.batch_sampler is not None
        found_any = False
        for entry in _seeded_entries(self.data, stream(self.seed, _PASSES, number).get_state()):
            items = items_of(entry) if is_batched else [entry]
            for example in self.reader.read(items):
                if _fingerprint(example) not in self.held_out:
                    found_any = True
                    yield example
        if not found_any:
            raise ValueError(
                f"Too few {self.reader.roles[0]}: a pass over the {type(self.data).__name__} gave none to train on. "
                "It must start anew each time it is iterated, and hold more than validation takes."
            )


def _seeded_entries(data: Any, state: torch.Tensor) -> Iterator[Any]:
    """Shuffles and augmentations draw from torch's global stream, so it is swapped for one of the run's own."""
    entries = None
    while True:
        with torch.random.fork_rng(devices=[]):
            torch.set_rng_state(state)
            if entries is None:
                entries = iter(data)
            entry = next(entries, None)
            state = torch.get_rng_state()
        if entry is None:
            return
        yield entry


def _fingerprint(example: Example) -> bytes:
    content = example.known.contiguous().view(torch.uint8).numpy(force=True)
    return hashlib.blake2b(content.tobytes()).digest()
