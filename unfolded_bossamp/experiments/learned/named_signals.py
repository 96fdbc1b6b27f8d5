"""The problems that data.signals takes by name."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...priors import SparseGaussian
from ...structures import Groups, Joint
from ...utilities.checks import check_count, check_grid, seeded, stream
from .. import recordings
from ..photographs import training_photographs
from ..problems import group_sparse_signals
from .mosaics import Mosaics
from .settings import Data
from .signals import MOST_VALIDATION, TEST, VALIDATION, Part, Signals, patches_of, split_of

_SYNTHETIC_RATE = 0.3
_PATCH_SHAPE = (66, 66)
_MOSAIC_SHAPE = (108, 108)
_MOSAICS_HELD_OUT = 16
_SHARE_OF_PHOTOGRAPHS = 0.55


def _draw_synthetic(data: Data, count: int, generator: torch.Generator) -> Tensor:
    shape = (count, data.blocks, data.n) if data.blocks else (count, data.n)
    prior = SparseGaussian(data.density)
    if data.exact_count:
        active = max(1, round(data.density * data.n / data.group_size))
        return group_sparse_signals(prior, shape, data.group_size, active, generator, joint=bool(data.blocks))
    groups = Groups(size=data.group_size)
    structure = Joint(groups) if data.blocks else groups
    support = structure.sample_support(shape, data.density, generator)
    return prior.sample(shape, support=support, generator=generator)


def _synthetic(data: Data, seed: int) -> Signals:
    prior = SparseGaussian(data.density)
    groups = Groups(size=data.group_size)
    groups.check(check_count(data.n, "n"))
    if data.blocks is not None:
        check_count(data.blocks, "blocks")
    draw = partial(_draw_synthetic, data)
    return Signals(
        training=Part(draw),
        validation=Part(draw(MOST_VALIDATION, stream(seed, VALIDATION))),
        test=Part(draw),
        n=data.n,
        rows=max(1, round(_SYNTHETIC_RATE * data.n)),
        snr_db=25,
        joint=bool(data.blocks),
        groups=groups,
        true_prior=prior,
        told_prior=prior,
    )


def _mismatch(data: Data, seed: int) -> Signals:
    return replace(_synthetic(data, seed), told_prior=SparseGaussian(0.02, 0.1))


def _digits(data: Data, seed: int) -> Signals:
    """The groups are tiles of 2 x 2 pixels."""
    images = recordings.digits()[torch.randperm(5000, generator=seeded(0))]  # One split, whatever the seed.
    training, validation, test = images.split([3600, 400, 1000])
    row, column = np.divmod(np.arange(784), 28)
    tiles = Groups(labels=row // 2 * 14 + column // 2)
    return Signals(Part(training), Part(validation), Part(test), n=784, rows=196, shape=(28, 28), groups=tiles)


def _ecg(data: Data, seed: int) -> Signals:
    """The record is cut in time, and only then into windows: ten windows' worth to train, two to validate."""
    window = recordings.ECG_WINDOW
    training, validation, test = recordings.ecg()[:, : 18 * window].split([10 * window, 2 * window, 6 * window], -1)
    return Signals(
        training=Part(recordings.ecg_windows(training, stride=2)),
        validation=Part(recordings.ecg_windows(validation, stride=32)),
        test=Part(recordings.ecg_windows(test)),
        n=window,
        rows=192,
        snr_db=40,
        joint=True,
    )


def _photographs(data: Data, seed: int) -> Signals:
    pictures = training_photographs()
    split = split_of(len(pictures), data.test_share, seed, all_for_testing=False)
    signals = patches_of(pictures, check_grid(data.shape or _PATCH_SHAPE), split, seed)
    return replace(signals, rows=max(1, signals.n // 4), snr_db=40)


def _mosaics(data: Data, seed: int) -> Signals:
    """The photographs are too few to spare any, so validation and test have other synthetic pictures alone."""
    shape = check_grid(data.shape or _MOSAIC_SHAPE)
    training = Mosaics(shape, _SHARE_OF_PHOTOGRAPHS, series=2 + seed)
    validation = Mosaics(shape, 0.0, series=0)(_MOSAICS_HELD_OUT, stream(0, VALIDATION))
    test = Mosaics(shape, 0.0, series=1)(_MOSAICS_HELD_OUT, stream(0, TEST))
    n = math.prod(shape)
    return Signals(Part(training), Part(validation), Part(test), n, max(1, n // 4), snr_db=100, shape=shape)


NAMED: dict[str, Callable[[Data, int], Signals]] = {
    "mismatch": _mismatch,
    "synthetic": _synthetic,
    "digits": _digits,
    "ecg": _ecg,
    "photographs": _photographs,
    "mosaics": _mosaics,
}
