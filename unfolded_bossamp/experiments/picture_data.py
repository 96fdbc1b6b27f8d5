"""What the picture models train on: photographs, synthetic pictures, and patches and mosaics of them.

The photographs come with scikit-image, and are in the public domain or under CC0. docs/pictures.md credits them.
"""

from functools import cache
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageDraw
from torch import Tensor

from ..utilities.limits import import_extra
from ..utilities.tensors import as_tensor

# How often each is drawn from. scikit-image's cameraman is left out, since a test picture shows the same scene.
SHARES = {"astronaut": 5, "coffee": 3.5, "rocket": 2, "chelsea": 1.5, "brick": 1, "text": 1, "gravel": 1, "grass": 0.6}

# Mosaics.
_VERSIONS = 24  # Of each photograph.
_SMALLEST_SCALE = 0.35
_ROTATED_SHARE = 0.5
_LEAVES = 400
_CONTRASTS = (0.7, 1.3)
_FRAMED_SHARE = 0.08
_SCENE_SIDES = (0.3, 0.7)  # Over the frame's.

# Synthetic pictures.
SIDE = 160
_CANVAS = 2 * SIDE  # They are drawn at twice their size, so that edges fall between pixels.
_LARGEST_RADIUS = 130
_MOST_LEAVES = 3000
_CORNERS = (3, 4, 4, 5, 20, 20)
_SHARE_OF_CARTOONS = 0.12  # Pictures of flat shapes alone, as phantoms and drawings are.


def photograph(name: str) -> Tensor:
    """One of scikit-image's, in gray from 0 to 1."""
    return in_gray(torch.from_numpy(getattr(import_extra("skimage.data", "pictures"), name)() / 255).float())


def in_gray(picture: Tensor) -> Tensor:
    return picture if picture.ndim == 2 else picture @ torch.tensor([0.299, 0.587, 0.114])


def training_photographs() -> list[Tensor]:
    return [photograph(name) for name in SHARES]


class Patches:
    """A function `draw(count, generator)`. Patches of shape (H, W) are gray, and those of (H, W, 3) in color."""

    def __init__(self, pictures: list[Any], shape: tuple[int, ...]) -> None:
        if len(shape) < 2 or shape[2:] not in ((), (3,)):
            raise ValueError(f"Patches of pictures have shape (H, W) or (H, W, 3), not {shape}.")
        self.height, self.width = shape[:2]
        self.pictures = []
        for given in pictures:
            picture = as_tensor(given, "A picture").float()
            if picture.shape[0] < self.height or picture.shape[1] < self.width:
                raise ValueError(f"A picture of shape {tuple(picture.shape)} holds no patch of shape {shape}.")
            if len(shape) == 2:
                self.pictures.append(in_gray(picture))
            else:
                self.pictures.append(torch.atleast_3d(picture).expand(-1, -1, 3))

    def __call__(self, count: int, generator: torch.Generator) -> Tensor:
        def below(end: int) -> int:
            return int(torch.randint(end, (), generator=generator))

        patches = []
        for _ in range(count):
            picture = self.pictures[below(len(self.pictures))]
            top = below(picture.shape[0] - self.height + 1)
            left = below(picture.shape[1] - self.width + 1)
            patches.append(picture[top : top + self.height, left : left + self.width])
        return torch.stack(patches)


class Mosaics:
    """A function `draw(count, generator)` of small mosaics of photographs and synthetic pictures.

    A single patch is flatter or busier than a whole picture, and the picture network's noise level goes by the whole.
    A mosaic of four has the mixture of a real picture at the cost of a patch.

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


def dead_leaves(random: np.random.Generator) -> np.ndarray:
    """One picture (SIDE, SIDE) of shapes that hide each other, some of them shaded, grainy or striped.

    This is the dead leaves model, whose edges and spectrum resemble those of photographs. Values are about 0 to 1.
    """
    labels = _leaves(random)

    def for_each_leaf(values: np.ndarray) -> np.ndarray:
        return values[labels]

    count = labels.max() + 1
    contrast = random.uniform(0.07, 0.22)
    picture = 0.5 + contrast * for_each_leaf(random.normal(size=count))
    if random.random() > _SHARE_OF_CARTOONS:
        shading = 0.1 * for_each_leaf(random.normal(size=count))
        grain = 0.06 * for_each_leaf(random.random(count) ** 3)
        is_striped = random.random(count) < random.uniform(0.0, 0.5)
        stripes = 0.25 * for_each_leaf(is_striped * random.random(count))
        picture += shading * _power_law_noise(random, 2.2)
        picture += grain * _power_law_noise(random, random.uniform(0.5, 1.5))
        picture += stripes * _waves(random, labels, count)
    picture = _smoothed(picture, random.uniform(0.2, 1.4))
    return picture.reshape(SIDE, 2, SIDE, 2).mean((1, 3)).astype(np.float32)


def _leaves(random: np.random.Generator) -> np.ndarray:
    """For each pixel, the number of the uppermost leaf. Radii follow a power law, which makes every scale alike."""
    smallest = 4 * 8 ** random.random()
    count = min(_MOST_LEAVES, int(0.35 * (_CANVAS / smallest) ** 2))
    radii = np.minimum(smallest * (random.pareto(2.0, count) + 1), _LARGEST_RADIUS)
    centers = _CANVAS * (random.random(count) + 1j * random.random(count))
    outlines = centers[:, None] + radii[:, None] * _outlines(random, count)
    canvas = Image.new("I", (_CANVAS, _CANVAS))
    pen = ImageDraw.Draw(canvas)
    for label, outline in enumerate(outlines.view(float).tolist(), 1):
        pen.polygon(outline, fill=label)
    return np.asarray(canvas, np.intp)


def _outlines(random: np.random.Generator, count: int) -> np.ndarray:
    """Polygons and ellipses of about unit radius, as complex points. Those with few corners repeat them."""
    corners = random.choice(_CORNERS, (count, 1))
    corner = np.arange(max(_CORNERS)) * corners // max(_CORNERS)
    jitter = np.take_along_axis(random.random(corner.shape), corner, 1)
    circle = np.exp(2j * np.pi * (corner + 0.5 * jitter) / corners)
    elongation = np.exp(random.exponential(0.55, (count, 1)))
    stretched = circle.real * elongation + 1j * circle.imag / elongation
    return stretched * np.exp(2j * np.pi * random.random((count, 1)))


def _waves(random: np.random.Generator, labels: np.ndarray, count: int) -> np.ndarray:
    """Bent stripes, with a direction and a period of 2.5 to 16 final pixels for each leaf."""
    rows, columns = np.indices(labels.shape)
    angle = random.uniform(0, np.pi, count)
    period = 5 * 6.4 ** random.random(count)
    position = columns * np.cos(angle)[labels] + rows * np.sin(angle)[labels]
    position += random.uniform(4, 20) * _power_law_noise(random, random.uniform(2.4, 3.2))
    return np.sin(2 * np.pi * position / period[labels])


@cache
def _frequencies() -> np.ndarray:
    return np.hypot(np.fft.fftfreq(_CANVAS)[:, None], np.fft.rfftfreq(_CANVAS))


def _power_law_noise(random: np.random.Generator, exponent: float) -> np.ndarray:
    """Of unit variance, with amplitudes that fall with this power of the frequency."""
    frequencies = _frequencies()
    real, imaginary = random.normal(size=(2, *frequencies.shape))
    noise = np.fft.irfft2((real + 1j * imaginary) / (frequencies + 1 / _CANVAS) ** exponent)
    return (noise - noise.mean()) / noise.std()


def _smoothed(picture: np.ndarray, width: float) -> np.ndarray:
    response = np.exp(-0.5 * (2 * np.pi * width * _frequencies()) ** 2)
    return np.fft.irfft2(np.fft.rfft2(picture) * response)
