"""From a user's `y` and operator to the types and shapes that the layers compute in."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._checks import broadcasts_to, check_finite
from .._tensors import as_tensor, complex_type, real_type
from ..operators import Dense, Operator
from ..operators.composed import stack_parts, stacked
from .domain import principal_axes


class Inputs(NamedTuple):
    y: Tensor  # With all the leading axes of the batch.
    operator: Operator
    split: bool  # Whether complex measurements were split into real ones, each with half the noise.
    result_type: torch.dtype
    rotation: Tensor | None = None  # The axes onto which the blocks of `y` were rotated.


def working_operator(operator: Operator, dtype: torch.dtype) -> Operator:
    """`operator` for unknowns of `dtype`. Real unknowns see a complex operator as two stacked real ones."""
    if operator.is_complex and not dtype.is_complex:
        return operator.remembered(("stacked", dtype), lambda: stacked(operator.at_precision(complex_type(dtype))))
    return operator.at_precision(dtype)


def unknowns_type(dtype: torch.dtype, is_complex: bool, field: str) -> torch.dtype:
    """Half precision is a storage format: L-values need the range of float32."""
    return complex_type(dtype) if field == "complex" or (is_complex and field == "either") else real_type(dtype)


def prepare_inputs(y: Any, operator: Operator, field: str, axes: int, inspect: bool) -> Inputs:
    y = as_tensor(y, "y", device=operator.device)
    if operator.device not in (None, y.device):
        raise ValueError(f"y is on {y.device} but the operator on {operator.device}. Move one of them with .to().")
    check_shapes(y, operator, axes)
    if inspect:
        check_finite(y, "y")
    given = torch.promote_types(y.dtype, operator.dtype or y.dtype)
    is_complex = y.is_complex() or operator.is_complex
    dtype = unknowns_type(given, is_complex, field)
    split = is_complex and not dtype.is_complex
    if split:  # Under a real operator, the imaginary part is noise alone.
        y = stack_parts(y.to(complex_type(dtype)), -1) if operator.is_complex else y.real
    y = y.to(dtype)
    if operator.batch_shape:
        y = y.expand(*torch.broadcast_shapes(y.shape[:-1], operator.batch_shape), -1)
    halved = given in (torch.float16, torch.bfloat16) and not dtype.is_complex
    return Inputs(y, working_operator(operator, dtype), split, given if halved else dtype)


def decorrelated(inputs: Inputs) -> Inputs:
    if inputs.operator.batch_shape[-1:] not in ((), (1,)):
        raise ValueError("decorrelate needs one matrix for all blocks of a problem. Leave it out.")
    rotation = principal_axes(inputs.y)
    return inputs._replace(y=rotation.mH @ inputs.y, rotation=rotation)


def check_shapes(y: Tensor, operator: Operator, axes: int) -> None:
    (m, n), shape = operator.shape, tuple(y.shape)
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


def check_entries(operator: Operator) -> None:
    if isinstance(operator, Dense):
        operator.remembered("finite", lambda: check_finite(operator.matrix, "The matrix"))
    for part in operator.children():
        if isinstance(part, Operator):
            check_entries(part)


def checked_noise(value: Any, inspect: bool = True) -> Tensor:
    noise = as_tensor(value, "noise_variance")
    if noise.is_complex() or (inspect and not (noise.isfinite() & (noise >= 0)).all()):
        raise ValueError("noise_variance must be real, finite and at least 0.")
    return noise


def noise_for(noise: Tensor, y: Tensor) -> Tensor:
    """One variance for each vector of `y`, (..., 1)."""
    if noise.ndim < y.ndim:
        noise = noise.unsqueeze(-1)
    if not broadcasts_to(noise.shape, (*y.shape[:-1], 1)):
        raise ValueError(
            f"noise_variance must be a number or one for each vector of y, shape {tuple(y.shape[:-1])}. "
            "For noise that differs by measurement, divide each row of A and y by its standard deviation."
        )
    return noise.to(y.device, real_type(y.dtype)).expand(*y.shape[:-1], 1)
