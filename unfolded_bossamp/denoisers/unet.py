"""The small recurrent U-Net inside `Convolutional`.

It has no bias, and its first kernels sum to zero. So scaling its inputs scales its output, and an offset of the
picture does not change it. Its sums are made in place, which is quicker on a CPU.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..utilities.checks import seeded

_PHASES = 4  # The pixels of a 2 x 2 cell, which become channels at half the resolution.
_STRIDE = 4  # Of the coarse level. Pictures are padded to a multiple of it.

# Residual branches start small, so that the untrained network is near the identity and stable at any depth.
_BRANCH_GAIN = 0.3
_OUTPUT_GAIN = 0.05

_TILE = 8  # Pixels. The correction's power is averaged over three such tiles each way.
_NEGLIGIBLE = 1e-6  # A correction's power, over the squared level.


class Convolution(nn.Module):
    """Without a bias, and with first weights from a given generator."""

    def __init__(self, inputs: int, outputs: int, size: int, generator: torch.Generator, gain: float = 1.0) -> None:
        super().__init__()
        weight = torch.randn(outputs, inputs, size, size, generator=generator, device="cpu")
        self.weight = nn.Parameter(weight * gain / (inputs * size * size) ** 0.5)

    def forward(self, features: Tensor, stride: int = 1) -> Tensor:
        padding = (self.weight.shape[-1] - stride) // 2
        return functional.conv2d(features, self.weight.to(features.dtype), stride=stride, padding=padding)


class ResidualBlock(nn.Module):
    def __init__(self, width: int, generator: torch.Generator) -> None:
        super().__init__()
        self.first = Convolution(width, width, 3, generator)
        self.second = Convolution(width, width, 3, generator, _BRANCH_GAIN)

    def forward(self, features: Tensor) -> Tensor:
        return self.second(self.first(features).relu_()).add_(features)


class UNet(nn.Module):
    """It works at half the resolution with `width` features, and at a quarter with twice as many in `depth` blocks."""

    def __init__(self, width: int, depth: int) -> None:
        super().__init__()
        generator = seeded(0)
        self.picture = Convolution(_PHASES, width, 3, generator)
        self.correction = Convolution(_PHASES, width, 3, generator, gain=0.0)
        self.memory = Convolution(width, width, 1, generator, gain=0.0)
        self.level = nn.Parameter(torch.randn(width, generator=generator, device="cpu"))
        self.encoder = ResidualBlock(width, generator)
        self.down = Convolution(width, 2 * width, 2, generator)
        self.middle = nn.Sequential(*(ResidualBlock(2 * width, generator) for _ in range(depth)))
        self.up = Convolution(2 * width, _PHASES * width, 1, generator, _BRANCH_GAIN)
        self.decoder = ResidualBlock(width, generator)
        self.output = Convolution(width, _PHASES, 3, generator, _OUTPUT_GAIN)

    def forward(
        self, picture: Tensor, level: Tensor, correction: Tensor, memory: Tensor | None, gains: Tensor, locality: Tensor
    ) -> tuple[Tensor, Tensor]:
        """What to add to the picture, and the hidden features for the next call.

        Args:
            picture: (count, 1, H, W).
            level: (count, 1, 1, 1): the standard deviation of its error.
            correction: (count, 1, H, W): what the measurements changed in the last answer.
            memory: The last call's hidden features.
            gains: (3, width): each feature's gain on the level, the correction and the memory.
            locality: The share of the error that is taken to lie where the correction does, and not everywhere alike.
        """
        level_gain, correction_gain, memory_gain = gains[..., None, None].unbind()
        picture_kernels = self.picture.weight - self.picture.weight.mean((1, 2, 3), keepdim=True)
        correction_kernels = self.correction.weight * correction_gain.unsqueeze(-1)
        kernels = torch.cat([picture_kernels, correction_kernels], 1).to(picture.dtype)

        features = functional.conv2d(_as_cells(torch.cat([picture, correction], 1)), kernels)
        level = _local_level(level, correction, locality, features.shape[-2:])
        features.addcmul_(level, level_gain * self.level[:, None, None])
        if memory is not None:
            features.addcmul_(self.memory(memory), memory_gain)

        features = self.encoder(features)
        coarse = self.middle(self.down(features, stride=2))
        features = self.decoder(functional.pixel_shuffle(self.up(coarse), 2).add_(features))

        height, width = picture.shape[-2:]
        return functional.pixel_shuffle(self.output(features), 2)[..., :height, :width], features


def _local_level(level: Tensor, correction: Tensor, locality: Tensor, size: torch.Size) -> Tensor:
    """One level for a whole picture would be far too low on a small scene in a dark frame."""
    power = (correction / level.clamp(min=torch.finfo(level.dtype).tiny)).square()
    power = functional.avg_pool2d(power, _TILE, ceil_mode=True)
    power = functional.avg_pool2d(functional.pad(power, [1] * 4, mode="replicate"), 3, stride=1) + _NEGLIGIBLE
    relative = power / power.mean((-2, -1), keepdim=True)
    return functional.interpolate(level * (1 + locality * (relative - 1)).sqrt(), size, mode="bilinear")


def _as_cells(planes: Tensor) -> Tensor:
    """At half the resolution, with a margin of one cell that repeats the border."""
    height, width = planes.shape[-2:]
    margins = (2, 2 + -width % _STRIDE, 2, 2 + -height % _STRIDE)
    cells = functional.pixel_unshuffle(functional.pad(planes, margins, mode="replicate"), 2)
    return cells.contiguous(memory_format=torch.channels_last)
