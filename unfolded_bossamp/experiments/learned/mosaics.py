"""What the picture network trains on: small mosaics of photographs and synthetic pictures.

A single patch is flatter or busier than a whole picture, and the network's noise level goes by the whole. A mosaic of
four has the mixture of a real picture at the cost of a patch.
"""

from functools import cache

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from ...utilities.limits import import_extra
from ..photographs import SHARES
from .dead_leaves import SIDE, dead_leaves

_VERSIONS = 24  # Of each photograph.
_SMALLEST_SCALE = 0.35
_ROTATED_SHARE = 0.5
_LEAVES = 400
_CONTRASTS = (0.7, 1.3)
_FRAMED_SHARE = 0.08
_SCENE_SIDES = (0.3, 0.7)  # Over the frame's.


class Mosaics:
    """A function `draw(count, generator)`.

    Args:
        shape: (H, W).
        photographs: The share of the patches that are cut from photographs.
        series: Each series has its own synthetic pictures.
    """

    def __init__(self, shape: tuple[int, ...], photographs: float, series: int) -> None:
        if len(shape) != 2 or max(shape) > SIDE:
            raise ValueError(f"Mosaics have shape (H, W), with sides of {SIDE} at most, not {shape}.")
        self.shape = shape
        self.photographs = photographs
        self.series = series

    def __call__(self, count: int, generator: torch.Generator) -> Tensor:
        random = np.random.default_rng(int(torch.randint(2**62, (), generator=generator)))
        return torch.from_numpy(np.stack([self._mosaic(random) for _ in range(count)]))

    def _mosaic(self, random: np.random.Generator) -> np.ndarray:
        mosaic = np.empty(self.shape, np.float32)
        for band in np.split(mosaic, [random.integers(self.shape[0] + 1)]):
            for tile in np.split(band, [random.integers(self.shape[1] + 1)], axis=1):
                tile[...] = _patch(self._picture(random), tile.shape, random)
        return _framed(mosaic, random) if random.random() < _FRAMED_SHARE else mosaic

    def _picture(self, random: np.random.Generator) -> np.ndarray:
        if random.random() >= self.photographs:
            return _synthetic(self.series, int(random.integers(_LEAVES)))
        shares = np.array(list(SHARES.values()))
        name = random.choice(list(SHARES), p=shares / shares.sum())
        return _version_of(str(name), int(random.integers(_VERSIONS)), max(self.shape))


def _framed(mosaic: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A part of it as a small scene in a dark frame."""
    sides = np.ceil(random.uniform(*_SCENE_SIDES, 2) * mosaic.shape).astype(int)
    top, left = random.integers(mosaic.shape - sides + 1)
    scene = np.s_[top : top + sides[0], left : left + sides[1]]
    frame = np.zeros_like(mosaic)
    frame[scene] = mosaic[scene]
    return frame


def _patch(picture: np.ndarray, shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
    """From a random place, in one of eight orientations, with a random contrast and sign."""
    picture = np.rot90(picture, int(random.integers(4)))
    if random.random() < 0.5:
        picture = picture.T
    top, left = random.integers(np.subtract(picture.shape, shape) + 1)
    patch = picture[top : top + shape[0], left : left + shape[1]]
    contrast = random.uniform(*_CONTRASTS) * random.choice([-1, 1])
    return 0.5 + contrast * (patch - 0.5)


@cache
def _synthetic(series: int, index: int) -> np.ndarray:
    return dead_leaves(np.random.default_rng([series, index]))


@cache
def _version_of(name: str, index: int, least_side: int) -> np.ndarray:
    """A photograph as a random mixture of its colors, at a random angle and scale."""
    random = np.random.default_rng([*name.encode(), index])
    values = _colors_of(name)
    gray = values @ random.dirichlet(np.ones(values.shape[-1]))
    picture = Image.fromarray(gray.astype(np.float32))
    if random.random() < _ROTATED_SHARE:
        picture = picture.rotate(random.uniform(-45, 45), Image.Resampling.BICUBIC)
    scale = max(_SMALLEST_SCALE ** random.random(), least_side / min(picture.size))
    size = (round(scale * picture.width), round(scale * picture.height))
    return np.asarray(picture.resize(size, Image.Resampling.LANCZOS))


@cache
def _colors_of(name: str) -> np.ndarray:
    return np.atleast_3d(getattr(import_extra("skimage.data", "pictures"), name)() / 255)
