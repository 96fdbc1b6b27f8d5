"""The units in which `recover` solves: unit columns, unit measurements, and correlated blocks rotated apart."""

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from .._tensors import abs2
from ..operators import Operator
from ..operators.composed import scaled_columns
from .domain import principal_axes, to_signal, to_signal_variance
from .result import Result

# Blocks are rotated if their mean squared correlation exceeds that of independent ones by this much.
_CORRELATED = 0.1


class Frame(NamedTuple):
    """x = rotation @ (size * column_scale * the normalized x). The defaults change nothing."""

    size: Tensor | float = 1.0
    column_scale: Tensor | None = None
    rotation: Tensor | None = None
    rotated: int = 0

    @staticmethod
    def normalizing(operator: Operator, y: Tensor, joint: bool) -> "Frame":
        column_scale, rotation, rotated = None, None, 0
        if not operator.orthonormal_rows:
            energy = operator.column_energy(y.dtype)
            # A zero column has no scale of its own, and its entry is as uncertain as a typical one is large.
            typical = torch.where(energy > 0, energy, torch.nan).nanmedian(-1, keepdim=True).values.nan_to_num(1.0)
            column_scale = torch.where(energy > 0, energy, typical).rsqrt()
        if joint and operator.batch_shape[-1:] in ((), (1,)) and (correlated := _are_correlated(y)).any():
            identity = torch.eye(y.shape[-2], dtype=y.dtype, device=y.device)
            rotation = torch.where(correlated[..., None, None], principal_axes(y), identity)
            y, rotated = rotation.mH @ y, int(correlated.sum())
        return Frame(_root_mean_square(y), column_scale, rotation, rotated)

    def enter(self, operator: Operator, y: Tensor, noise: Tensor | None) -> tuple[Operator, Tensor, Tensor | None]:
        if (scale := self.column_scale) is not None:
            operator = operator.remembered(("unit columns", y.dtype), lambda: scaled_columns(operator, scale))
        if self.rotation is not None:
            y, noise = self.rotation.mH @ y, None if noise is None else abs2(self.rotation.mH) @ noise
        size = self.size if isinstance(self.size, float) else torch.where(self.size > 0, self.size, 1.0)
        return operator, y / size, None if noise is None else noise / size / size

    def leave(self, result: Result, basis: Operator | None) -> Result:
        unit = self.size * (1.0 if self.column_scale is None else self.column_scale)
        coefficients, noise = to_signal(result.x * unit, self.rotation, None), result.noise_variance
        if noise is not None:
            noise = to_signal_variance(noise.unsqueeze(-1) * self.size**2, self.rotation, None).squeeze(-1)
        prior = dict(result.prior)
        if "variances" in prior and isinstance(unit, Tensor):
            prior["variances"] = prior["variances"] * unit.square().unsqueeze(-1)
        return dataclasses.replace(
            result,
            x=to_signal(coefficients, None, basis),
            variance=to_signal_variance(result.variance * unit * unit, self.rotation, basis),
            coefficients=None if basis is None else coefficients,
            noise_variance=noise,
            prior=prior,
        )


def _root_mean_square(y: Tensor) -> Tensor:
    peak = y.abs().amax(-1, keepdim=True)
    return peak * abs2(y / torch.where(peak > 0, peak, 1.0)).mean(-1, keepdim=True).sqrt()


def _are_correlated(y: Tensor) -> Tensor:
    blocks, m = y.shape[-2:]
    unit = (y / _root_mean_square(y)).nan_to_num(0.0)
    squares = abs2(unit @ unit.mH / m)
    between = (squares.sum((-2, -1)) - squares.diagonal(dim1=-2, dim2=-1).sum(-1)) / max(1, blocks * (blocks - 1))
    return between > _CORRELATED + 1 / m
