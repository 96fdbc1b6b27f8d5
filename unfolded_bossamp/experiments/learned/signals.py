"""A problem's signals, in three sets that never mix."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...priors import Prior
from ...structures import Groups
from ...utilities.checks import stream
from .patches import Patches

# Keys of random streams.
TEST = 11
VALIDATION = 13

MOST_VALIDATION = 512
_MOST_TEST = 2000
_VALIDATION_SHARE = 0.1
_PATCH_ENTRIES = 2**18  # In all validation patches together. The test set has twice as many.
_LEAST_PATCHES = 8


class Part(NamedTuple):
    """Signals as `fit` takes them, any recorded measurements, and any matrices of which each example has its own."""

    signals: Any
    measurements: Any = None
    operators: Any = None


@dataclass(frozen=True)
class Signals:
    """A problem's signals, and what is known of them."""

    training: Part
    validation: Part
    test: Part
    n: int
    rows: int  # Of the Gaussian matrix, unless the settings say otherwise.
    snr_db: float = 30
    joint: bool = False
    shape: tuple[int, ...] | None = None
    groups: Groups | None = None
    true_prior: Prior | None = None
    told_prior: Prior | None = None  # What the untrained solver is given.


class SignalSplit(NamedTuple):
    """Indices."""

    training: list[int]
    validation: list[int]
    test: list[int]


def split_of(count: int, test_share: float, seed: int, all_for_testing: bool) -> SignalSplit:
    if not 0 < test_share < 1:
        raise ValueError(f"test_share must be between 0 and 1, not {test_share}.")
    if all_for_testing:
        return SignalSplit([], [], list(range(count)))
    tested = min(_MOST_TEST, count - 2, math.ceil(test_share * count))
    validated = min(MOST_VALIDATION, math.ceil(_VALIDATION_SHARE * (count - tested)))
    order = np.random.default_rng(seed).permutation(count)
    test, validation, training = np.split(order, [tested, tested + validated])
    return SignalSplit(sorted(training), sorted(validation), sorted(test))


def patches_of(pictures: list[Any], shape: tuple[int, ...], split: SignalSplit, seed: int) -> Signals:
    """Patches overlap, so it is the pictures that are split. A set without any takes the test pictures."""

    def drawing_from(indices: list[int]) -> Patches:
        return Patches([pictures[index] for index in indices or split.test], shape)

    n = math.prod(shape)
    count = max(_LEAST_PATCHES, min(MOST_VALIDATION, _PATCH_ENTRIES // n))
    validation = drawing_from(split.validation)(count, stream(seed, VALIDATION))
    test = drawing_from(split.test)(2 * count, stream(seed, TEST))
    return Signals(Part(drawing_from(split.training)), Part(validation), Part(test), n, max(1, n // 2), shape=shape)
