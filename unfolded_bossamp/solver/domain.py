"""Solving in another domain than the signal's: in a basis, and with correlated blocks rotated apart."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._tensors import abs2
from ..operators import DCTBasis, Dense, Operator, WaveletBasis, as_operator

_MOST_ENTRIES_SQUARED = 2**22
_PROBES = 32


def as_basis(basis: Any, shape: int | Sequence[int]) -> Operator:
    """A basis from "dct", a wavelet's name, a synthesis matrix or an operator."""
    if isinstance(basis, str):
        return DCTBasis(shape) if basis.lower() == "dct" else WaveletBasis(basis.lower(), shape)
    return as_operator(basis)


def principal_axes(y: Tensor) -> Tensor:
    """The unitary (..., B, B) whose columns are the principal axes of the blocks of `y`, strongest first."""
    y = y.detach().nan_to_num(0.0, 0.0, 0.0)  # eigh refuses a whole batch for one NaN.
    y = y / y.abs().amax((-2, -1), keepdim=True).clamp(min=torch.finfo(y.dtype).tiny)
    axes = torch.linalg.eigh(y @ y.mH).eigenvectors.flip(-1)
    # An eigenvector's sign is arbitrary. Fixing it lets a prior have a mean.
    return axes * axes.gather(-2, axes.abs().argmax(-2, keepdim=True)).sgn().conj()


def to_signal(x: Tensor, rotation: Tensor | None, basis: Operator | None) -> Tensor:
    x = x if rotation is None else rotation.to(x.dtype) @ x
    if basis is None:
        return x
    return basis(x) if torch.compiler.is_compiling() or x.numel() else x.new_zeros(*x.shape[:-1], basis.shape[0])


def to_signal_variance(variance: Tensor, rotation: Tensor | None, basis: Operator | None) -> Tensor:
    """The variances of the signal's entries, taking the errors of the unknowns as independent."""
    variance = variance if rotation is None else abs2(rotation).to(variance.dtype) @ variance
    if basis is None:
        return variance
    if isinstance(basis, Dense) or basis.shape[0] * basis.shape[1] <= _MOST_ENTRIES_SQUARED:
        squares = basis.remembered(("squares", variance.dtype), lambda: abs2(basis.to_dense(variance.dtype)))
        return variance @ squares.to(variance.device).mT
    signs = basis.sign_probes(_PROBES, variance.dtype, basis.shape[1]).to(variance.device)
    return sum((abs2(to_signal(variance.sqrt() * probe, None, basis)) for probe in signs), torch.tensor(0.0)) / _PROBES
