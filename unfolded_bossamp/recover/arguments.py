"""From `recover`'s arguments to a solver's."""

import math
from collections.abc import Sequence
from functools import lru_cache
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import check_grid
from ..operators import Operator
from ..operators.bases import Basis, as_basis
from ..priors import Prior, SparseMixture, SparseNonnegative
from ..solver.borrowing import copy_of
from ..solver.inputs import check_entries
from ..structures import Groups, Joint, Structure
from .request import Data

_LEAST_BAND = 16


def refuse_mixtures(
    door: str | None, prior: Any, linear: str | None, nonnegative: bool, basis: Any, structure: Any
) -> None:
    if nonnegative and (prior is not None or basis is not None or linear == "sbl"):
        raise ValueError('nonnegative=True is a prior of its own. Leave out prior, basis and linear="sbl".')
    if door == "picture" and (basis is not None or structure is not None):
        raise ValueError('prior="picture" needs no basis, groups or joint. For color, pass shape=(H, W, 3).')
    allowed = {"learn": ("vamp",), "picture": ("vamp", "annealed")}.get(door or "")
    if allowed and linear not in (None, *allowed):
        raise ValueError(f'prior="{door}" works with linear={" or ".join(map(repr, allowed))}, not {linear!r}.')


def borrowed(A: Any) -> Tensor | None:
    """A NumPy matrix of doubles as a tensor, with no copy. Most are only read once, to be rounded."""
    plain = type(A) is np.ndarray and A.dtype in (np.float64, np.complex128) and A.flags.carray
    return torch.from_numpy(A) if plain and min(A.strides, default=0) > 0 else None


def basis_for(
    basis: Any, shape: int | Sequence[int] | None, operator: Operator, device: torch.device
) -> Operator | None:
    n = operator.shape[1]
    if shape is not None and (entries := math.prod(check_grid(shape))) != n:
        raise ValueError(f"shape {shape} has {entries} entries, but the operator has {n} columns.")
    if basis is None:
        return None
    basis = as_basis(basis, shape or n)
    check_entries(basis)
    return (
        basis
        if basis.device == device or (basis.device is None and device.type == "cpu")
        else copy_of(basis).to(device)
    )


def structure_for(groups: Any, joint: bool, shape: int | Sequence[int] | None) -> Structure | None:
    if isinstance(groups, Integral | float):
        groups = Groups(size=groups)  # type: ignore[arg-type]
    elif groups is not None and not isinstance(groups, Structure):
        is_image = shape is not None and getattr(groups, "shape", None) == check_grid(shape)
        groups = Groups(labels=groups.reshape(-1) if is_image else groups)
    return Joint(groups) if joint and not isinstance(groups, Joint) else groups


def starting_prior(data: Data, basis: Operator | None, nonnegative: bool, real: bool) -> Prior:
    """Three widths around the variance that explains measurements of unit power."""
    operator = data.operator
    stacked = operator.is_complex and (real or nonnegative or operator.real_domain)
    m, n = operator.shape[0] * (1 + stacked), (basis or operator).shape[1]
    density = min(m / (4 * n), 0.5)
    variance = (
        1 if operator.orthonormal_rows and (basis or operator).orthonormal_rows and not stacked else m / n
    ) / density
    return _prior_around(density, variance, bool(nonnegative))


@lru_cache(maxsize=16)  # Each solver takes a copy, and the same prior lets `solver_for` know it again.
def _prior_around(density: float, variance: float, nonnegative: bool) -> Prior:
    if nonnegative:
        return SparseNonnegative(density, variance)
    return SparseMixture(density, [1, 1, 1], [0.05 * variance, 0.5 * variance, 2.45 * variance])


def bands(basis: Basis) -> Tensor:
    """The octaves, with the lowest merged until there are enough coefficients to tune a prior on."""
    octaves = basis.octaves()
    return octaves.clamp(min=int((octaves.bincount().cumsum(0) < _LEAST_BAND).sum()))
