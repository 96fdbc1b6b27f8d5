"""The small recurrent U-Net inside `Convolutional`.

It has no bias, and its first kernels sum to zero. So scaling its inputs scales its output, and an offset of the
picture does not change it. Its sums are made in place, which is quicker on a CPU.
"""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..utilities.checks import seeded
from ..utilities.tensors import is_plain
from .planes import spans_of

_PHASES = 4  # The pixels of a 2 x 2 cell, which become channels at half the resolution.
_STRIDE = 4  # Of the coarse level. Pictures are padded to a multiple of it.

# Residual branches start small, so that the untrained network is near the identity and stable at any depth.
_BRANCH_GAIN = 0.3
_OUTPUT_GAIN = 0.05

# In cells. A larger picture is worked in tiles.
_TILE_SIDE = 448
_OUTER_REACH = 6  # Of the encoder, the decoder and the output, with one for the coarse grid.
_BLOCK_REACH = 4

_PATCH = 8  # Pixels. The correction's power is averaged over three such patches each way.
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

        # The kernels would cancel the mean, but not after TF32 has rounded the picture.
        cells = _as_cells(torch.cat([picture - picture.mean((-2, -1), keepdim=True), correction], 1))
        level = _local_level(level, correction, locality, (cells.shape[-2] - 2, cells.shape[-1] - 2))

        def answer(cells: Tensor, level: Tensor, memory: Tensor | None) -> tuple[Tensor, Tensor]:
            features = functional.conv2d(cells, kernels)
            features = _add_product(features, level, level_gain * self.level[:, None, None])
            if memory is not None:
                features = _add_product(features, self.memory(memory), memory_gain)
            features = self.encoder(features)
            coarse = self.middle(self.down(features, stride=2))
            features = self.decoder(functional.pixel_shuffle(self.up(coarse), 2).add_(features))
            return self.output(features), features

        if is_plain(cells) and not torch.is_grad_enabled() and level[:1].numel() > _TILE_SIDE**2:
            change, features = self._in_tiles(answer, cells, level, memory)
        else:
            change, features = answer(cells, level, memory)
        height, width = picture.shape[-2:]
        return functional.pixel_shuffle(change, 2)[..., :height, :width], features

    def _in_tiles(
        self, answer: Callable[..., tuple[Tensor, Tensor]], cells: Tensor, level: Tensor, memory: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The same result in less memory. Each tile has a margin as wide as the network sees."""
        count, _, height, width = level.shape
        reach = _OUTER_REACH + _BLOCK_REACH * len(self.middle)
        change = cells.new_empty(count, height, width, _PHASES).movedim(-1, 1)
        features = cells.new_empty(count, height, width, len(self.level)).movedim(-1, 1)
        spans = [spans_of(side, _TILE_SIDE, reach, multiple=_STRIDE // 2) for side in (height, width)]
        for index, rows, columns in itertools.product(range(count), *spans):
            plane = slice(index, index + 1)
            outer = (plane, ..., rows.outer, columns.outer)
            framed = (plane, slice(None), *(slice(span.outer.start, span.outer.stop + 2) for span in (rows, columns)))
            parts = answer(cells[framed], level[outer], None if memory is None else memory[outer])
            for whole, part in zip((change, features), parts, strict=True):
                whole[plane, :, rows.inner, columns.inner] = part[..., rows.kept, columns.kept]
        return change, features


def _add_product(features: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """In place, except under `vmap`, which has no rule for that."""
    return features.addcmul_(left, right) if is_plain(features) else features + left * right


def _local_level(level: Tensor, correction: Tensor, locality: Tensor, size: tuple[int, int]) -> Tensor:
    """One level for a whole picture would be far too low on a small scene in a dark frame."""
    power = (correction / level.clamp(min=torch.finfo(level.dtype).tiny)).square()
    power = functional.avg_pool2d(power, _PATCH, ceil_mode=True)
    power = functional.avg_pool2d(functional.pad(power, [1] * 4, mode="replicate"), 3, stride=1) + _NEGLIGIBLE
    relative = power / power.mean((-2, -1), keepdim=True)
    return functional.interpolate(level * (1 + locality * (relative - 1)).sqrt(), size, mode="bilinear")


def _as_cells(planes: Tensor) -> Tensor:
    """At half the resolution, with a margin of one cell that repeats the border."""
    height, width = planes.shape[-2:]
    margins = (2, 2 + -width % _STRIDE, 2, 2 + -height % _STRIDE)
    cells = functional.pixel_unshuffle(functional.pad(planes, margins, mode="replicate"), 2)
    return cells.movedim(1, -1).contiguous().movedim(-1, 1)  # Channels last, in a way that `vmap` allows.
