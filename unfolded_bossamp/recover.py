"""`recover`: a matrix and measurements in, a signal out, and nothing to tune."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._checks import check_choice, check_grid
from ._tensors import as_tensor
from .operators import Composed, Operator, as_operator
from .operators.bases import Basis
from .priors import Prior, SparseMixture
from .priors.base import check_prior
from .solver import ConvergenceWarning, Result
from .solver.assembly import LINEAR_STAGES
from .solver.diagnosis import Plan, plan_for
from .solver.domain import as_basis
from .solver.fallback import Data, solve_with_fallback
from .solver.frame import Frame
from .solver.inputs import check_entries, checked_noise, noise_for, prepare_inputs
from .solver.verdict import doubts, estimates, is_trusted
from .structures import Groups, Joint, Structure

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
    operator = operator if basis is None else Composed(operator, basis)
    structure = _structure_for(groups, joint, shape)
    if prior is not None:
        check_prior(prior)
    axes = 1 if structure is None else structure.problem_axes
    field = prior.field if prior else "either"
    given_y, operator, split, result_type, _ = prepare_inputs(y, operator, field, axes, inspect=True)
    noise = None if noise_variance is None else noise_for(checked_noise(noise_variance) / (1 + split), given_y)

    # A given prior is in the user's units, and so keeps the problem in them.
    frame = Frame() if prior else Frame.normalizing(operator, given_y, joint=axes == 2)
    operator, y, noise = frame.enter(operator, given_y, noise)
    settings = {
        "prior": prior or _starting_prior(operator, y.dtype),
        "structure": structure,
        "tune": ("prior",) * (prior is None) + ("noise",) * (noise is None),
        "bands": _bands(basis) if prior is None and isinstance(basis, Basis) else None,
        "schedule": "immediate",
        "max_iter": max_iter,
        "tol": tol,
    }
    if linear is None:
        plan = plan_for(operator, y.dtype)
    else:
        plan = Plan((check_choice(linear, "linear", LINEAR_STAGES),), "it was asked for")
    result, notes = solve_with_fallback(plan, settings, Data(operator, y, noise), axes)

    trusted = is_trusted(result, frame, y, axes)
    if unseen := int((operator.column_energy(y.dtype) == 0).sum()):
        notes.append(f"{unseen} columns are zero, so nothing was measured of their entries.")
    if frame.rotated:
        notes.append(f"The blocks of {frame.rotated} of {trusted.numel()} problems correlate, and were rotated apart.")
    result = frame.leave(result, basis)
    notes += estimates(result, given_y, axes, settings) + doubts(result, trusted)
    noise = None if result.noise_variance is None else result.noise_variance * (1 + split)
    x = result.x if result.x.is_complex() else result.x.to(result_type)
    result = dataclasses.replace(result, x=x, noise_variance=noise, trusted=trusted, notes=tuple(notes))
    if not trusted.all():
        warnings.warn(notes[-1], ConvergenceWarning, stacklevel=3)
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


def _starting_prior(operator: Operator, dtype: torch.dtype) -> Prior:
    """Three widths around the variance that explains measurements of unit power."""
    m, n = operator.shape
    density = min(m / (4 * n), 0.5)
    variance = (1 if operator.orthonormal_rows else m / n) / density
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
