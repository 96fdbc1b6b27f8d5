"""The group update of the spectrum prior: a frequency takes its variance from its neighbors."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .grid import Grid

# A learned spectrum gathers white noise into many small peaks. To show its level it is smoothed, and that is raised.
_FLOOR_WIDTH = 1.0
_FLOOR_MARGIN = 1.5
_LEAST_KEPT = 0.03  # Of a frequency's variance, when the white noise is taken out of the spectrum.


class Smoothing(NamedTuple):
    """What each problem chooses for itself. Each is (problems, 1, 1)."""

    width: Tensor  # The standard deviation of a Gaussian kernel, in frequencies of the signal's own DFT.
    across: Tensor  # Likewise across slices, which are the frequencies of an axis that was transformed beforehand.
    shared: Tensor  # How much of its spectrum's shape a joint block takes from the mean of all.
    floor: Tensor  # The share of the frequencies at which there is only white noise, which is taken out in the end.


def smoothed(periodogram: Tensor, smoothing: Smoothing, grid: Grid, slices: int) -> Tensor:
    """The spectrum from a periodogram (problems, blocks * slices, L). Each vector keeps its power."""
    power = periodogram.mean(-1, keepdim=True)
    shapes = _with_unit_mean(periodogram).unflatten(-2, (-1, slices))
    if shapes.shape[-3] > 1:
        shapes = torch.lerp(shapes, shapes.mean(-3, keepdim=True), smoothing.shared.unsqueeze(-1))
    if slices > 1:
        shapes = _blurred(shapes, smoothing.across, axis=-2)
    shapes = _over_frequencies(shapes.flatten(-3, -2), smoothing.width, grid)
    return power * _with_unit_mean(shapes)


def without_floor(spectrum: Tensor, floor: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """The spectrum less a white noise that covers the lowest share `floor` of its frequencies, and that noise."""
    levels = _over_frequencies(spectrum, torch.full_like(floor, _FLOOR_WIDTH), grid).sort(-1).values
    index = (floor * grid.size).long().expand(*spectrum.shape[:-1], 1)
    noise = torch.where(floor > 0, _FLOOR_MARGIN * levels.gather(-1, index), 0.0)
    return (spectrum - noise).maximum(_LEAST_KEPT * spectrum), noise


def frequencies_averaged(smoothing: Smoothing, grid: Grid, blocks: int, slices: int) -> Tensor:
    """How many independent values of the periodogram make up one of the spectrum."""
    count = _under_kernel(smoothing.width) ** len(grid.shape)
    if slices > 1:
        count = count * _under_kernel(smoothing.across)
    of_another = smoothing.shared / blocks
    of_its_own = 1 - smoothing.shared + of_another
    return count / (of_its_own.square() + (blocks - 1) * of_another.square())


def _under_kernel(width: Tensor) -> Tensor:
    """One over the sum of a wide kernel's squared weights is sqrt(4 pi) widths, and a narrow one still holds one."""
    return (1 + 4 * math.pi * width.square()).sqrt()


def _over_frequencies(spectrum: Tensor, widths: Tensor, grid: Grid) -> Tensor:
    spectrum = spectrum.unflatten(-1, grid.period)
    for axis in range(-len(grid.shape), 0):
        oversampling = grid.period[axis] / grid.shape[axis]
        spectrum = _blurred(spectrum, widths * oversampling, axis)
    return spectrum.flatten(-len(grid.shape))


def _blurred(values: Tensor, widths: Tensor, axis: int) -> Tensor:
    """A circular Gaussian filter along `axis`, with a width for each problem on the first axis."""
    values = values.movedim(axis, -1)
    length = values.shape[-1]
    index = torch.arange(length, dtype=values.dtype, device=values.device)
    distances = index.minimum(length - index)
    widths = widths.reshape(-1, *(1,) * (values.ndim - 1)).clamp(min=0.01)
    kernel = (-0.5 * (distances / widths).square()).softmax(-1)
    blurred = torch.fft.irfft(torch.fft.rfft(values) * torch.fft.rfft(kernel), length)
    return blurred.clamp(min=0).movedim(-1, axis)


def _with_unit_mean(values: Tensor) -> Tensor:
    mean = values.mean(-1, keepdim=True)
    return values / torch.where(mean > 0, mean, 1.0)
