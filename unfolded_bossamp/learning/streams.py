"""Examples that can only be read in order: those of a `DataLoader` or an `IterableDataset`."""

import hashlib
from collections.abc import Iterator
from itertools import count, islice
from typing import Any

import torch
from torch.utils.data import DataLoader

from .._checks import stream
from .._tensors import as_tensor
from .examples import Examples, Form


class Streamed:
    """Pass after pass over the data. Held-out examples are known by their values, so a shuffle cannot let them in."""

    def __init__(self, data: Any, form: Form, seed: int) -> None:
        self.data, self.form, self.seed = data, form, seed
        self.held_out: set[bytes] = set()
        self._reader: Iterator[Examples] | None = None
        self._position = 0

    def batch(self, position: int, count: int, generator: torch.Generator) -> Examples:
        if self._reader is None or position < self._position:
            self._reader, self._position = self._endless(), 0
        skipped, self._position = position - self._position, position + count
        return Examples.joined(list(islice(self._reader, skipped, skipped + count)))

    def hold_out(self, share: float, most: int) -> Examples:
        chosen = list(islice((one for index, one in enumerate(self._pass(0)) if index * share % 1 < share), most))
        self.held_out = set(map(_fingerprint, chosen))
        return Examples.joined(chosen)

    def sample(self, most: int) -> Examples:
        return Examples.joined(list(islice(self._pass(0), most)))

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_reader": None}

    def _endless(self) -> Iterator[Examples]:
        for number in count(1):
            yield from self._pass(number)

    def _pass(self, number: int) -> Iterator[Examples]:
        """One example at a time."""
        batched, found = isinstance(self.data, DataLoader) and self.data.batch_sampler is not None, False
        for item in _seeded_items(self.data, stream(self.seed, 3, number).get_state()):
            parts = (item if isinstance(item, tuple | list) else (item,))[: len(self.form.roles)]
            examples = self.form.examples(parts if batched else [as_tensor(part, "An item")[None] for part in parts])
            for row in range(len(examples.parts[0])):
                if _fingerprint(one := examples.take([row])) not in self.held_out:
                    found = True
                    yield one
        if not found:
            raise ValueError(
                f"Too few {self.form.roles[0]}: a pass over the {type(self.data).__name__} gave none to train on. "
                "It must start anew each time it is iterated, and hold more than validation takes."
            )


def _seeded_items(data: Any, state: torch.Tensor) -> Iterator[Any]:
    """Shuffles and augmentations draw from torch's global stream, so it is swapped for one of the run's own."""
    items = None
    while True:
        with torch.random.fork_rng(devices=[]):
            torch.set_rng_state(state)
            items = iter(data) if items is None else items
            item, state = next(items, None), torch.get_rng_state()
        if item is None:
            return
        yield item


def _fingerprint(one: Examples) -> bytes:
    return hashlib.blake2b(one.parts[0].contiguous().view(torch.uint8).numpy(force=True).tobytes()).digest()
