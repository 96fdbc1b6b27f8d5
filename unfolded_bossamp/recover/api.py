"""From the user's arguments to a solver's, and from its result to the user's types."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import check_choice, check_grid
from .._tensors import as_tensor
from ..operators import Operator, as_operator
from ..operators.bases import Basis, as_basis
from ..priors import Prior, SparseMixture
from ..solver import BOSSAMP, ConvergenceWarning, Result
from ..solver.frame import are_correlated
from ..solver.inputs import check_entries, checked_noise, checked_y, noise_for
from ..stages import BY_NAME
from ..structures import Groups, Joint, Structure
from .diagnosis import Plan, plan_for
from .fallback import Data, solve_with_fallback
from .verdict import doubts, estimates

_LEAST_BAND = 16


@torch.no_grad()
def recover(
    A: Any,
    y: Any,
    *,
    groups: Any = None,
    joint: bool = False,
    basis: Any = None,
    shape: int | Sequence[int] | None = None,
    prior: Prior | None = None,
    noise_variance: Any = None,
    linear: str | None = None,
    max_iter: int = 200,
    tol: float = 1e-4,
) -> Result:
    """Recover `x` (..., N) from `y = A x + w` (..., M), estimating whatever it is not told.

    Args:
        A: A dense or sparse matrix, an operator, or a pair of functions (forward, adjoint).
        y: Measurements on the last axis. If they are no tensor, the result holds NumPy arrays.
        groups: A group size, a label for each unknown, or a structure.
        joint: The vectors on the axis before the last share their support.
        basis: Where the signal is sparse: "dct", a wavelet's name, or a matrix with
            `signal = basis @ coefficients`. Groups and prior then describe the coefficients.
        shape: An image's, for a named basis. The signal is the image flattened row by row.
        prior: Used as it is. By default a Gaussian mixture is tuned to each problem.
        noise_variance: A number, or one for each vector of `y`. By default it is estimated.
        linear: "amp", "vamp" or "ep", to use that stage alone.
        max_iter: The most iterations of one attempt.
        tol: A problem stops when |x_new - x| <= tol |x|.
    """
    as_numpy = not isinstance(y, Tensor)
    operator = as_operator(A, as_tensor(y, "y"))
    check_entries(operator)
    basis = _basis_for(basis, shape, operator)
    structure = _structure_for(groups, joint, shape)
    axes = 1 if structure is None else structure.problem_axes
    y = checked_y(y, operator, axes)
    y = y.expand(*torch.broadcast_shapes(y.shape[:-1], operator.batch_shape), -1)
    noise = None if noise_variance is None else noise_for(checked_noise(noise_variance), y, torch.float64)
    settings = {
        "prior": _starting_prior(operator, basis) if prior is None else prior,
        "structure": structure,
        "basis": basis,
        "normalize": prior is None,  # A given prior is in the user's units, and so keeps the problem in them.
        "decorrelate": prior is None and axes == 2 and "auto",
        "tune": ("prior",) * (prior is None) + ("noise",) * (noise is None),
        "bands": _bands(basis) if prior is None and isinstance(basis, Basis) else None,
        "schedule": "immediate",
        "max_iter": max_iter,
        "tol": tol,
    }
    _, problem = BOSSAMP(None, **settings).start(y, operator)
    if linear is None:
        plan = plan_for(problem.operator, problem.y.dtype)
    else:
        plan = Plan((check_choice(linear, "linear", BY_NAME),), "it was asked for")
    result, notes = solve_with_fallback(plan, settings, Data(operator, y, noise), axes)

    if y.numel() and (
        unseen := int((problem.energy.flatten(0, -2)[0] == 0).sum() if y.ndim > 1 else (problem.energy == 0).sum())
    ):
        notes.append(f"{unseen} columns are zero, so nothing was measured of their entries.")
    if settings["decorrelate"] and operator.batch_shape[-1:] in ((), (1,)) and (rotated := are_correlated(y)).any():
        notes.append(
            f"The blocks of {int(rotated.sum())} of {rotated.numel()} problems correlate, and were rotated apart."
        )
    notes += estimates(result, y, axes, settings) + (doubt := doubts(result))
    if doubt:
        warnings.warn(doubt[0], ConvergenceWarning, stacklevel=3)
    result = dataclasses.replace(result, notes=tuple(notes))
    return _to_numpy(result) if as_numpy else result


def _basis_for(basis: Any, shape: int | Sequence[int] | None, operator: Operator) -> Operator | None:
    n = operator.shape[1]
    if shape is not None and (entries := math.prod(check_grid(shape))) != n:
        raise ValueError(f"shape {shape} has {entries} entries, but the operator has {n} columns.")
    if basis is None:
        return None
    basis = as_basis(basis, shape or n)
    check_entries(basis)
    return basis


def _structure_for(groups: Any, joint: bool, shape: int | Sequence[int] | None) -> Structure | None:
    if isinstance(groups, Integral | float):
        groups = Groups(size=groups)  # type: ignore[arg-type]
    elif groups is not None and not isinstance(groups, Structure):
        is_image = shape is not None and getattr(groups, "shape", None) == check_grid(shape)
        groups = Groups(labels=groups.reshape(-1) if is_image else groups)
    return Joint(groups) if joint and not isinstance(groups, Joint) else groups


def _starting_prior(operator: Operator, basis: Operator | None) -> Prior:
    """Three widths around the variance that explains measurements of unit power."""
    m, n = operator.shape[0], (basis or operator).shape[1]
    density = min(m / (4 * n), 0.5)
    variance = (1 if operator.orthonormal_rows and (basis or operator).orthonormal_rows else m / n) / density
    return SparseMixture(density, [1, 1, 1], [0.05 * variance, 0.5 * variance, 2.45 * variance])


def _bands(basis: Basis) -> Tensor:
    """The octaves, with the lowest merged until there are enough coefficients to tune a prior on."""
    octaves = basis.octaves()
    return octaves.clamp(min=int((octaves.bincount().cumsum(0) < _LEAST_BAND).sum()))


def _to_numpy(result: Result) -> Result:
    def convert(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: convert(inner) for name, inner in value.items()}
        return np.array(value.numpy(force=True)) if isinstance(value, Tensor) else value

    return Result(**{field.name: convert(getattr(result, field.name)) for field in dataclasses.fields(result)})
