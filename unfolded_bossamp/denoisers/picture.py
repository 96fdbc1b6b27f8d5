"""The context of photographs, which has no unit and no size of its own."""

import math
from collections.abc import Sequence
from importlib import resources
from typing import Self

import numpy as np
import torch
from torch import Tensor

from .._checks import check_grid
from .._tensors import abs2
from ..messages import Denoised, Problem, State
from ..operators.bases import MOST_CHANNELS
from .context import Context
from .neighbors import View

WEIGHTS = resources.files(__package__) / "picture.npy"

# Brightness and two color differences, orthonormal. The last two are far smoother than red, green and blue.
_OPPONENT = [[3**-0.5] * 3, [2**-0.5, 0.0, -(2**-0.5)], [6**-0.5, -2 * 6**-0.5, 6**-0.5]]


class PictureContext(Context):
    """One network for each plane of a picture: a color or its brightness, and the real or the imaginary part.

    It sees only differences between neighbors, relative to their spread. Its share of the state is the picture's shape.
    """

    absolute = False

    def __init__(self, shape: Sequence[int] | None = None) -> None:
        super().__init__((2, 2), width=96, depth=3)
        self.field, self.shape = "either", () if shape is None else _checked(check_grid(shape))

    @classmethod
    def shipped(cls, shape: Sequence[int] | None) -> Self:
        context = cls(shape)
        with WEIGHTS.open("rb") as file:
            context.take(torch.from_numpy(np.load(file, allow_pickle=False)))
        return context

    def view(self, u: Tensor, noise: Tensor, state: State | None) -> View:
        grid = self.shape if state is None else state.denoiser
        planes, noise = _planes(u, grid), _planes(noise.expand(u.shape), grid)
        if planes.shape[-2] == 3:
            planes, noise = planes.new_tensor(_OPPONENT) @ planes, noise.new_tensor(_OPPONENT).square() @ noise
        if u.is_complex():
            planes, noise = torch.stack([planes.real, planes.imag]), noise / 2
        # Rounding is noise too. And an entry that was not measured comes with a noise that would drown its prior.
        power = abs2(planes.detach()).mean((-2, -1), keepdim=True) + torch.finfo(noise.dtype).tiny ** 0.8
        noise = noise.clamp(power * torch.finfo(noise.dtype).eps ** 2, 1e4 * power)
        return View(planes, noise, grid[:2] if _channels_last(grid) else grid[-2:], self.predictor.layout)

    def read(self, view: View, weights: Tensor, u: Tensor, state: State | None) -> Denoised:
        grid = self.shape if state is None else state.denoiser
        shape = (*[2] * u.is_complex(), *u.shape[:-1], u.shape[-1] // view.n, view.n)
        mean, variance, _ = (values.reshape(shape) for values in self._posterior(view, weights))
        if u.is_complex():
            mean, variance = torch.complex(*mean), variance.sum(0)
        if shape[-2] == 3:
            mean, variance = mean.new_tensor(_OPPONENT).T @ mean, variance.new_tensor(_OPPONENT).T.square() @ variance
        return Denoised(*((values.mT if _channels_last(grid) else values).flatten(-2) for values in (mean, variance)))

    def check(self, n: int) -> None:
        if self.shape:
            super().check(n)

    def start(self, state: State, problem: Problem) -> tuple[State, Tensor]:
        return state._replace(denoiser=self.shape or _checked(problem.grid)), state.x

    def __repr__(self) -> str:
        return f"Context.picture({self.shape or ''})"

    def _check_shape(self, u: Tensor) -> None:
        super().check(u.shape[-1]) if self.shape else _checked(())


def _checked(grid: tuple[int, ...]) -> tuple[int, ...]:
    if not grid:
        raise ValueError("Nothing tells the picture's shape. Pass it: Context.picture((H, W)), or shape= to recover.")
    if len(grid) not in (2, 3) or math.prod(grid[:2] if _channels_last(grid) else grid[-2:]) < 2:
        raise ValueError(
            f"A picture has shape (H, W), (H, W, C) or (C, H, W), not {grid}. For others, learn a Context."
        )
    return tuple(grid)


def _channels_last(grid: tuple[int, ...]) -> bool:
    return len(grid) == 3 and grid[-1] <= MOST_CHANNELS


def _planes(values: Tensor, grid: tuple[int, ...]) -> Tensor:
    """From (..., N) to (..., channels, H W)."""
    return (
        values.unflatten(-1, (-1, grid[-1])).mT
        if _channels_last(grid)
        else values.unflatten(-1, (-1, grid[-2] * grid[-1]))
    )
