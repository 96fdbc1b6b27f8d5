"""Synthetic pictures: shapes of all sizes that hide each other, some of them shaded, grainy or striped.

This is the dead leaves model, whose edges and spectrum resemble those of photographs. The pictures belong to nobody.
"""

from functools import cache

import numpy as np
from PIL import Image, ImageDraw

SIDE = 160
_CANVAS = 2 * SIDE  # They are drawn at twice their size, so that edges fall between pixels.
_LARGEST_RADIUS = 130
_MOST_LEAVES = 3000
_CORNERS = (3, 4, 4, 5, 20, 20)
_SHARE_OF_CARTOONS = 0.12  # Pictures of flat shapes alone, as phantoms and drawings are.


def dead_leaves(random: np.random.Generator) -> np.ndarray:
    """One picture (SIDE, SIDE), with values of about 0 to 1."""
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
