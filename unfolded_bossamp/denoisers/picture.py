"""The context of photographs, which has no unit and no size of its own."""

from collections.abc import Sequence
from importlib import resources

import numpy as np
import torch
from torch import Tensor

from ..messages import Denoised, Problem, State
from ..utilities.tensors import abs2
from .context import Context
from .neighbors import Neighbors
from .planes import OPPONENT_COLORS, checked_picture_shape, join_channels, plane_shape, split_channels

WEIGHTS = resources.files(__package__) / "picture.npy"


class PictureContext(Context):
    """One network for each plane of a picture: a color or its brightness, and the real or the imaginary part.

    It sees only differences between neighbors, relative to their spread. Its share of the state is the picture's shape.
    """

    absolute = False

    def __init__(self, shape: Sequence[int] | None = None) -> None:
        super().__init__((2, 2), width=96, depth=3)
        self.field = "either"
        self.shape = () if shape is None else checked_picture_shape(shape)

    def neighbors(self, u: Tensor, noise: Tensor, state: State | None) -> Neighbors:
        grid = self.shape if state is None else state.denoiser
        planes = split_channels(u, grid)
        noise = split_channels(noise.expand(u.shape), grid)
        if planes.shape[-2] == 3:
            planes = planes.new_tensor(OPPONENT_COLORS) @ planes
            noise = noise.new_tensor(OPPONENT_COLORS).square() @ noise
        if u.is_complex():
            planes = torch.stack([planes.real, planes.imag])
            noise = noise / 2
        # Rounding is noise too. And an entry that was not measured comes with a noise that would drown its prior.
        limits = torch.finfo(noise.dtype)
        power = abs2(planes.detach()).mean((-2, -1), keepdim=True) + limits.tiny**0.8
        noise = noise.clamp(power * limits.eps**2, 1e4 * power)
        return Neighbors(planes, noise, plane_shape(grid), self.predictor.layout)

    def denoise_given(self, neighbors: Neighbors, weights: Tensor, u: Tensor, state: State | None) -> Denoised:
        grid = self.shape if state is None else state.denoiser
        channels = u.shape[-1] // neighbors.n
        mean, variance, _ = self._moments(neighbors, weights)
        shape = (2 if u.is_complex() else 1, *u.shape[:-1], channels, neighbors.n)
        mean = torch.complex(*mean.reshape(shape)) if u.is_complex() else mean.reshape(shape[1:])
        variance = variance.reshape(shape).sum(0)
        if channels == 3:
            mean = mean.new_tensor(OPPONENT_COLORS).T @ mean
            variance = variance.new_tensor(OPPONENT_COLORS).T.square() @ variance
        return Denoised(join_channels(mean, grid), join_channels(variance, grid))

    def check(self, n: int) -> None:
        if self.shape:
            super().check(n)

    def start(self, state: State, problem: Problem) -> tuple[State, Tensor]:
        return state._replace(denoiser=checked_picture_shape(self.shape or problem.grid)), state.x

    def __repr__(self) -> str:
        return f"Context.picture({self.shape or ''})"

    def _check_shape(self, u: Tensor) -> None:
        checked_picture_shape(self.shape)
        self.check(u.shape[-1])


def shipped_picture_context(shape: Sequence[int] | None = None) -> Context:
    """The context of photographs that ships with the package, for gray, color or complex pictures of any size.

    Without `shape`, (H, W) or (H, W, C), it takes that of the operator. `ub.pretrained("picture")` is better and
    faster, but this has a calibrated variance, and so also works inside AMP and VAMP.
    """
    context = PictureContext(shape)
    with WEIGHTS.open("rb") as file:
        context.take(torch.from_numpy(np.load(file, allow_pickle=False)))
    return context


# It is attached here, since a class cannot name its subclass without an import circle.
Context.picture = staticmethod(shipped_picture_context)
