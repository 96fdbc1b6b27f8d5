"""What goes into the iteration, and what comes out. Every tensor has the axes (problems, blocks, entries)."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..operators import Dense
from ..solver.frame import root_mean_square
from .smoothing import Smoothing


class Observations(NamedTuple):
    """Without a `matrix`, the measurements are samples and lie on the signal's grid."""

    y: Tensor  # Zero where it is not known.
    typical: Tensor  # Values of the size of `A x`, which a likelihood's readings need not be.
    is_known: Tensor
    is_exact: Tensor  # Known, and read as it is by the likelihood, if there is one.
    noise: Tensor | None  # (problems, blocks, 1), if it is given.
    given: dict[str, Tensor]  # The fields of `Smoothing` that are not to be searched for.
    matrix: Dense | None = None

    def size(self) -> Tensor:
        """The root mean square (problems, blocks, 1) of the known measurements."""
        is_silent = (self.typical == 0).all(-1, keepdim=True)
        size = root_mean_square(torch.where(is_silent, 1.0, self.typical))  # Zeros would have no gradient.
        known_share = known_count(self.is_known) / self.y.shape[-1]
        return torch.where(is_silent, 0.0, size / known_share.sqrt())


class Levels(NamedTuple):
    """Variances of a measurement, each (problems, blocks, 1)."""

    noise: Tensor
    error: Tensor  # The mean squared error in predicting it from the others,
    expected: Tensor  # and the part of that which the signal's posterior variance accounts for.


class Findings(NamedTuple):
    x: Tensor
    variance: Tensor
    spectrum: Tensor  # At the N frequencies of the signal's DFT. Its mean is the signal's power.
    levels: Levels
    smoothing: Smoothing
    iterations: Tensor  # (problems,)


def known_count(is_known: Tensor) -> Tensor:
    """(..., 1), and at least one, so that it can be divided by."""
    return is_known.sum(-1, keepdim=True).clamp(min=1)


def mean_of_known(values: Tensor, is_known: Tensor) -> Tensor:
    return torch.where(is_known, values, 0.0).sum(-1, keepdim=True) / known_count(is_known)
