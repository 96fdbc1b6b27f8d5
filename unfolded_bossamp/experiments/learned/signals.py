"""A problem's signals in three sets that never mix, from a name or from files."""

import math
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Subset

from ..._checks import check_count, check_grid, did_you_mean, seeded, stream
from ...files.inputs import read_vectors
from ...files.pictures import read_pictures
from ...files.reading import TextOptions
from ...operators import Operator
from ...priors import Prior, SparseGaussian
from ...structures import Groups, Joint
from .. import recordings
from ..photographs import training_photographs
from ..problems import group_sparse_signals
from .mosaics import Mosaics
from .patches import Patches
from .settings import Data, Settings

TEST, VALIDATION = 11, 13  # Keys of random streams.
MOST_VALIDATION, _MOST_TEST, _PATCH_ENTRIES = 512, 2000, 2**18
_MOSAIC_SHAPE = (108, 108)
_MOSAICS_HELD_OUT = 16
_SHARE_OF_PHOTOGRAPHS = 0.55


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


def make_signals(settings: Settings, operator: Operator | None, all_for_testing: bool, gaps: bool) -> Signals:
    data = settings.data
    if data.has_signals and data.signals in NAMED:
        signals = NAMED[data.signals](data, settings.seed)
    elif data.has_signals and data.shape and data.measurements is None and Path(data.signals).is_dir():
        signals = _patches(read_pictures(data.signals), data, settings.seed, all_for_testing)
    else:
        signals = _from_files(settings, operator, all_for_testing, gaps)
    if data.shape is not None:
        signals = replace(signals, shape=check_grid(data.shape))
    if signals.shape and math.prod(signals.shape) != signals.n:
        raise ValueError(f"shape {signals.shape} does not hold the signals' {signals.n} entries.")
    return signals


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
    validation = Part(draw(MOST_VALIDATION, stream(seed, VALIDATION)))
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


def _photographs(data: Data, seed: int) -> Signals:
    signals = _patches(training_photographs(), replace(data, shape=data.shape or [66, 66]), seed, False)
    return replace(signals, rows=max(1, signals.n // 4), snr_db=40)


def _mosaics(data: Data, seed: int) -> Signals:
    """The photographs are too few to spare any, so validation and test have other synthetic pictures alone."""
    shape = check_grid(data.shape or _MOSAIC_SHAPE)
    training = Mosaics(shape, _SHARE_OF_PHOTOGRAPHS, series=2 + seed)
    validation = Mosaics(shape, 0.0, series=0)(_MOSAICS_HELD_OUT, stream(0, VALIDATION))
    test = Mosaics(shape, 0.0, series=1)(_MOSAICS_HELD_OUT, stream(0, TEST))
    n = math.prod(shape)
    return Signals(Part(training), Part(validation), Part(test), n, max(1, n // 4), snr_db=100, shape=shape)


def _patches(pictures: list[Any], data: Data, seed: int, all_for_testing: bool) -> Signals:
    """Patches overlap, so it is the pictures that are split."""
    if len(pictures) < 3 and not all_for_testing:
        raise ValueError(f"{data.signals} needs three or more pictures: to train, to validate and to test.")
    shape = check_grid(data.shape or ())
    cuts = _split(len(pictures), data.test_share, seed, all_for_testing)
    test, validation, training = (Patches([pictures[index] for index in cut or cuts[0]], shape) for cut in cuts)
    count = max(8, min(MOST_VALIDATION, _PATCH_ENTRIES // (n := math.prod(shape))))
    fixed = Part(validation(count, stream(seed, VALIDATION))), Part(test(2 * count, stream(seed, TEST)))
    return Signals(Part(training), *fixed, n, max(1, n // 2), shape=shape)


def _split(count: int, test_share: float, seed: int, all_for_testing: bool) -> list[list[int]]:
    """The indices for testing, validation and training."""
    if not 0 < test_share < 1:
        raise ValueError(f"test_share must be between 0 and 1, not {test_share}.")
    order = np.random.default_rng(seed).permutation(count)
    tested = min(_MOST_TEST, count - 2, math.ceil(test_share * count))
    validated = min(MOST_VALIDATION, math.ceil(0.1 * (count - tested)))
    return [sorted(cut) for cut in np.split(order, [count, count] if all_for_testing else [tested, tested + validated])]


NAMED = {
    "mismatch": _mismatch,
    "synthetic": _synthetic,
    "digits": _digits,
    "ecg": _ecg,
    "photographs": _photographs,
    "mosaics": _mosaics,
}


def _from_files(settings: Settings, operator: Operator | None, all_for_testing: bool, gaps: bool) -> Signals:
    data, joint, options = settings.data, settings.model.joint, TextOptions(**settings.text)
    if (
        data.has_signals
        and not Path(data.signals).exists()
        and "." not in data.signals
        and (hint := did_you_mean(data.signals, NAMED))
    ):
        raise ValueError(f"{data.signals!r} is neither a file nor a named problem.{hint}")
    m, n = operator.shape if operator else (None, math.prod(data.shape) if data.shape else None)
    x = y = None
    if data.has_signals:
        x, _ = read_vectors(data.signals, n, options, name="signals", layout=data.layout, images=True)
    if data.measurements is not None:
        y, _ = read_vectors(data.measurements, m, options, name="measurements", layout=data.layout, missing=gaps)
    if x is not None and y is not None and len(y) != len(x):
        raise ValueError(f"There are {len(x)} signals but {len(y)} measurements. Pair them up.")
    known: Any = y if x is None else x
    if known.ndim < 2 + joint or (count := len(known)) < (1 if all_for_testing else 3):
        file, role, side = (data.measurements, "vectors", "M") if x is None else (data.signals, "signals", "N")
        raise ValueError(
            f"{file} has shape {known.shape}. Give three or more {role}, as (count, {'B, ' * joint}{side})."
        )
    cuts = _split(count, data.test_share, settings.seed, all_for_testing)
    arrays: list[Any] = [x, y]
    test, validation, training = (
        Part(*(None if array is None else Subset(array, cut) for array in arrays)) for cut in cuts
    )
    sides = (n or 0,) if x is None else x.shape[1 + joint :]
    n, shape = math.prod(sides), sides if len(sides) > 1 else None
    return Signals(training, validation, test, n=n, rows=max(1, n // 2), joint=joint, shape=shape)
