"""A convolutional denoiser of pictures, whose hidden features pass from one layer to the next."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..messages import Denoised, Problem, State
from ..utilities.checks import check_count
from ..utilities.limits import check_size
from ..utilities.tensors import as_tensor, real_type, with_precision
from .base import Denoiser, probed_variance
from .planes import checked_picture_shape, from_planes, to_planes
from .unet import UNet

_GAINED_INPUTS = 3  # The level, the correction and the memory.
_FIRST_LOCALITY = 0.5
_MOST_LOCALITY = 0.95  # Some error lies even where nothing was corrected, as in a gap.

# Each view flips some axes, and negates the picture or not. They differ from each other in as many ways as they can.
_VIEWS = (((), 1), ((-2, -1), -1), ((-2,), 1), ((-1,), -1))


class _Memory(NamedTuple):
    grid: tuple[int, ...]
    answer: Tensor | None = None  # (..., N): the last denoised picture.
    features: Tensor | None = None  # (..., views, planes, H / 2, W / 2, width)


class Convolutional(Denoiser):
    """A small U-Net for gray, color and complex pictures of any size and unit. It starts untrained.

    Its group update hands the hidden features to the next layer, as the paper's hands on the extrinsic sum. It also
    sees what the measurements changed in its last answer, and takes the noise to be stronger where they changed more.
    The layers of an unfolded solver have the network in common, and each learns its own gains on those inputs. It does
    best with `linear="proximal"`.

    Args:
        shape: (H, W), (H, W, C) or (C, H, W); by default that of the operator.
        width: The features at half the resolution. At a quarter there are twice as many.
        depth: The residual blocks at a quarter of the resolution.
        views: Average the answers to so many mirror images of the picture, up to four.
    """

    field = "either"

    def __init__(self, shape: Sequence[int] | None = None, *, width: int = 32, depth: int = 3, views: int = 1) -> None:
        super().__init__()
        self.shape = None if shape is None else checked_picture_shape(shape)
        self.width = check_size(check_count(width, "width"), "width", "channels")
        self.depth = check_size(check_count(depth, "depth"), "depth", "layers")
        self.views = check_count(views, "views")
        if views > len(_VIEWS):
            raise ValueError(f"views can be {len(_VIEWS)} at most, not {views}.")
        self.numbers_per_entry = 2 * width
        self.network = UNet(width, depth)
        self.gains = nn.Parameter(torch.ones(_GAINED_INPUTS * width))
        self.locality = nn.Parameter(torch.tensor(_FIRST_LOCALITY))

    def forward(self, u: Any, noise: Any) -> Tensor:
        """The network's estimate of `x` (..., N) in a first layer, given `u = x + N(0, noise)`."""
        u = as_tensor(u, "u", device=self.gains.device)
        self.check(u.shape[-1])
        noise = as_tensor(noise, "noise").to(u.device, real_type(u.dtype))
        return self.estimate(with_precision(u, u.dtype), torch.atleast_1d(noise)).mean

    def estimate(self, u: Tensor, noise: Tensor, state: State | None = None, weight: Tensor | None = None) -> Denoised:
        memory = _Memory(checked_picture_shape(self.shape or ())) if state is None else state.denoiser
        planes = self._views_of(u, memory.grid)
        leading = planes.shape[:-2]

        correction = torch.zeros_like(planes)
        features = None
        if state is not None and memory.answer is not None and memory.features is not None:
            correction = self._views_of(state.x - memory.answer, memory.grid)
            features = memory.features.flatten(0, -4).movedim(-1, 1)

        parts = 2 if u.is_complex() else 1
        level = (noise.mean(-1, keepdim=True) / parts).sqrt().unsqueeze(-1).expand(leading)
        change, features = self.network(
            planes.flatten(0, -3).unsqueeze(1),
            level.reshape(-1, 1, 1, 1),
            correction.flatten(0, -3).unsqueeze(1),
            features,
            self.gains.view(_GAINED_INPUTS, -1).to(planes.dtype),
            self._clamped_locality().to(planes.dtype),
        )
        answer = u + from_planes(self._mean_of_views(change.reshape(planes.shape)), memory.grid, u.is_complex())
        features = features.movedim(1, -1).unflatten(0, leading)
        return Denoised(answer, noise.expand(u.shape), work=_Memory(memory.grid, answer, features))

    def denoise(self, u: Tensor, noise: Tensor, state: State | None = None, weight: Tensor | None = None) -> Denoised:
        posterior = self.estimate(u, noise, state)
        variance = probed_variance(lambda nudged: self.estimate(nudged, noise, state).mean, u, noise, posterior.mean)
        return posterior._replace(variance=variance)

    def group_update(self, state: State, posterior: Denoised) -> State:
        return state._replace(denoiser=posterior.work)

    def check(self, n: int) -> None:
        if self.shape and math.prod(self.shape) != n:
            raise ValueError(f"A picture of shape {self.shape} has {math.prod(self.shape)} entries, not {n}.")

    def start(self, state: State, problem: Problem) -> tuple[State, Tensor]:
        grid = checked_picture_shape(self.shape or problem.grid)
        return state._replace(denoiser=_Memory(grid)), state.x

    def shared_parts(self) -> list[nn.Module]:
        return [self.network]

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        state, prefix = args[:2]
        if f"{prefix}gains" in state:  # A network that was stored without a locality had one level for a picture.
            state.setdefault(f"{prefix}locality", state[f"{prefix}gains"].new_zeros(()))
        super()._load_from_state_dict(*args, **kwargs)

    def __repr__(self) -> str:
        return f"Convolutional({self.shape or ''})"

    def _clamped_locality(self) -> Tensor:
        """The gradient passes the clamp, or a locality that had once stepped outside would stay there."""
        clamped = self.locality.detach().clamp(0.0, _MOST_LOCALITY)
        return clamped + (self.locality - self.locality.detach())

    def _views_of(self, picture: Tensor, grid: tuple[int, ...]) -> Tensor:
        """From (..., N) to (..., views, planes, H, W)."""
        planes = to_planes(picture, grid)
        return torch.stack([_mirrored(planes, view) for view in range(self.views)], -4)

    def _mean_of_views(self, views: Tensor) -> Tensor:
        return torch.stack([_mirrored(planes, view) for view, planes in enumerate(views.unbind(-4))]).mean(0)


def _mirrored(planes: Tensor, view: int) -> Tensor:
    """It is its own inverse."""
    axes, sign = _VIEWS[view]
    return sign * planes.flip(axes) if axes else planes
