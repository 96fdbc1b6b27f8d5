"""Checking a solver's `y`, operator and noise, and settling the type that the layers compute in."""

from typing import Any

import torch
from torch import Tensor

from ..operators import Dense, Operator
from ..utilities.checks import broadcasts_to, check_finite
from ..utilities.tensors import as_tensor, complex_type, real_type


def working_type(
    given: torch.dtype, operator: Operator, field: str, basis: Operator | None = None
) -> tuple[torch.dtype, bool]:
    """The type of the unknowns for a `y` of the `given` type, and whether they are real although the problem is not.

    Half precision is a storage format: L-values need the range of float32.
    """
    parts = [operator] if basis is None else [operator, basis]
    for part in parts:
        given = torch.promote_types(given, part.dtype or given)
    is_complex = given.is_complex or any(part.is_complex for part in parts)
    if operator.real_domain and field == "either":
        field = "real"
    if field == "complex" or (is_complex and field == "either"):
        return complex_type(given), False
    return real_type(given), is_complex


def checked_y(y: Any, operator: Operator, axes: int) -> Tensor:
    y = as_tensor(y, "y", device=operator.device)
    if operator.device not in (None, y.device):
        raise ValueError(f"y is on {y.device} but the operator on {operator.device}. Move one of them with .to().")
    check_shapes(y, operator, axes)
    return y


def check_shapes(y: Tensor, operator: Operator, axes: int) -> None:
    m, n = operator.shape
    shape = tuple(y.shape)
    if shape[-1:] != (m,):
        if shape[-2:] == (m, 1):
            hint = "For one signal, pass y[..., 0]."
        elif shape[-2:-1] == (m,):
            hint = f"If the columns are your {shape[-1]} signals, pass y.T."
        elif shape[-1:] == (n,):
            hint = f"If the matrix is transposed, pass A.T: it must be M x N, and is {m} x {n}."
        else:
            hint = "Check that y was measured with this operator."
        raise ValueError(f"y has shape {shape}, but the operator takes {m} measurements on the last axis. {hint}")
    if y.ndim < axes:
        raise ValueError(f"Joint blocks need y of shape (..., B, {m}), not {shape}. For one block, pass y[None].")
    sides = zip(reversed(shape[:-1]), reversed(operator.batch_shape), strict=False)
    if any(own != other and 1 not in (own, other) for own, other in sides):
        raise ValueError(
            f"The operator holds matrices of batch shape {operator.batch_shape}, which does not broadcast against "
            f"the leading axes {shape[:-1]} of y. Line them up from the right."
        )


def with_batch_axes(y: Tensor, operator: Operator) -> Tensor:
    """`y` with all the leading axes of the batch."""
    batch = operator.batch_shape
    return y.expand(*torch.broadcast_shapes(y.shape[:-1], batch), -1) if batch else y


def check_entries(operator: Operator) -> None:
    if isinstance(operator, Dense):
        operator.remembered("finite", lambda: check_finite(operator.matrix, "The matrix"))
    for part in operator.children():
        if isinstance(part, Operator):
            check_entries(part)


def checked_noise(value: Any) -> Tensor:
    noise = as_tensor(value, "noise_variance")
    if noise.is_complex() or not (noise.isfinite() & (noise >= 0)).all():
        raise ValueError("noise_variance must be real, finite and at least 0.")
    return noise


def checked_axes(value: Any) -> Tensor:
    axes = as_tensor(value, "decorrelate").detach().clone()
    if axes.shape != (len(axes), len(axes)) or not ((axes.mH @ axes).cpu() - torch.eye(len(axes))).abs().max() < 1e-4:
        raise ValueError('decorrelate takes True, "auto" or a unitary matrix whose columns are the axes.')
    return axes


def checked_covariance(value: Any) -> Tensor:
    matrix = as_tensor(value, "noise_covariance").detach().clone()
    check_finite(matrix, "noise_covariance")
    if matrix.ndim not in (1, 2) or len(set(matrix.shape)) > 1:
        raise ValueError(f"noise_covariance must have shape (M,) or (M, M), not {tuple(matrix.shape)}.")
    variances = matrix if matrix.ndim == 1 else matrix.diagonal()
    if not (variances.real > 0).all():
        raise ValueError("noise_covariance must give each measurement a positive variance.")
    if matrix.ndim == 1:
        return matrix.real
    correlation = matrix / (variances.real.sqrt() * variances.real.sqrt()[:, None])
    if (correlation - correlation.mH).abs().max() > 1e-4 or torch.linalg.eigvalsh(correlation.cpu())[0] < -1e-4:
        raise ValueError("noise_covariance must be symmetric and positive semidefinite, as a covariance is.")
    return matrix


def check_mixing(m: int, covariance: Tensor | None, intercept: bool, likelihood: Any) -> None:
    """Of the two options that mix the `m` measurements."""
    if covariance is not None and len(covariance) != m:
        raise ValueError(f"noise_covariance is for {len(covariance)} measurements, but there are {m}.")
    if intercept and m < 2:
        raise ValueError("An intercept takes up one measurement, and there is no other.")
    if likelihood and (intercept or covariance is not None):
        raise ValueError(
            "A likelihood reads each measurement as it is, but intercept and noise_covariance mix them. Leave out one."
        )


def noise_for(noise: Tensor, y: Tensor, dtype: torch.dtype) -> Tensor:
    """One variance for each vector of `y`, (..., 1)."""
    if noise.is_complex():
        raise ValueError("noise_variance must be real, finite and at least 0.")
    if noise.ndim < y.ndim:
        noise = noise.unsqueeze(-1)
    if not broadcasts_to(noise.shape, (*y.shape[:-1], 1)):
        raise ValueError(
            f"noise_variance must be a number or one for each vector of y, shape {tuple(y.shape[:-1])}. "
            "For noise that differs by measurement, pass noise_covariance."
        )
    return noise.to(y.device, dtype).expand(*y.shape[:-1], 1)
