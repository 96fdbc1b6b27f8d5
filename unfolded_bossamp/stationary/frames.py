"""A long series in overlapping frames, or a large picture in tiles. Each has a spectrum of its own."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..solver.batches import map_leaves
from ..utilities.tensors import count_or
from .data import Findings, Observations
from .grid import resampled
from .iteration import Iteration
from .whole import solve_whole

# In frames, by the number of axes. In a series a gap should lie well inside some frame; tiles would be too many.
_HOPS = {1: 0.5, 2: 0.75}
_LEAST_DOUBT = 1e-6  # Of a frame's power. Below it, no frame counts as surer than another.


class _Frames(NamedTuple):
    """Some frames of a batch of signals (problems, blocks, N). Each is (blocks, entries)."""

    owners: Tensor  # (frames,): the problem that each belongs to.
    places: Tensor  # (frames, entries): where each entry lies, with the problems' signals end to end.
    is_damaged: Tensor  # (frames,)
    problems: int
    length: int

    def cut(self, signals: Tensor) -> Tensor:
        end_to_end = signals.transpose(0, 1).flatten(1)
        return end_to_end[:, self.places].transpose(0, 1)

    def overlap_add(self, frames: Tensor) -> Tensor:
        """The adjoint of `cut`."""
        entries = frames.transpose(0, 1).flatten(1)
        zeros = entries.new_zeros(len(entries), self.problems * self.length)
        end_to_end = zeros.index_add(-1, self.places.flatten(), entries)
        return end_to_end.unflatten(1, (self.problems, self.length)).transpose(0, 1)

    def of_owners(self, values: Tensor) -> Tensor:
        return values[self.owners]

    def mean(self, values: Tensor) -> Tensor:
        """Of `values` (frames, ...) over each problem's damaged frames. It is zero if there are none."""
        counts = self.is_damaged.to(values.dtype).view(-1, *(1,) * (values.ndim - 1))
        return self._sum(values * counts) / self._sum(counts).clamp(min=1)

    def _sum(self, values: Tensor) -> Tensor:
        return values.new_zeros(self.problems, *values.shape[1:]).index_add(0, self.owners, values)


def solve_in_frames(data: Observations, shape: tuple[int, ...], iteration: Iteration) -> Findings:
    """`iteration` is for one frame. Unless it denoises or is given a noise, exact samples are kept as they are."""
    is_kept = data.is_exact & (not iteration.denoises)
    if data.noise is not None:
        is_kept = is_kept & (data.noise == 0)
    places, window = _framing(shape, iteration.grid.shape, data.typical.real)
    frames = _damaged_frames(~is_kept, places)
    pieces = Observations(
        y=frames.cut(data.y),
        typical=frames.cut(data.typical),
        is_known=frames.cut(data.is_known),
        is_exact=frames.cut(data.is_exact),
        noise=None if data.noise is None else frames.of_owners(data.noise),
        given=map_leaves(frames.of_owners, data.given),
    )
    found = solve_whole(pieces, iteration)

    # Far inside a gap that is longer than a frame, only the power of the whole signal is known.
    is_empty = ~pieces.is_known.any(-1, keepdim=True)
    variance = torch.where(is_empty, frames.of_owners(data.size().square()), found.variance)

    # Where frames overlap, the one that is surer of a sample counts more.
    power = pieces.size().square()
    doubt = torch.where(power > 0, variance / torch.where(power > 0, power, 1.0), 1.0)
    weights = window / (doubt + _LEAST_DOUBT)
    total = torch.where(is_kept, 1.0, frames.overlap_add(weights))
    return Findings(
        x=torch.where(is_kept, data.y, frames.overlap_add(weights * found.x) / total),
        variance=torch.where(is_kept, 0.0, frames.overlap_add(weights * variance) / total),
        spectrum=resampled(frames.mean(found.spectrum), iteration.grid.shape, shape),
        levels=map_leaves(frames.mean, found.levels),
        smoothing=map_leaves(frames.mean, found.smoothing),
        iterations=frames.mean(found.iterations).long(),
    )


def _damaged_frames(is_damaged: Tensor, places: Tensor) -> _Frames:
    """The others are left out only where looking is free. They change no result."""
    problems, _, length = is_damaged.shape
    damage = is_damaged.any(1)[:, places].sum(-1).flatten()
    count = max(1, count_or(damage > 0, otherwise=len(damage)))
    rows = damage.argsort(descending=True, stable=True)[:count]  # Frames of like cost then share a chunk.
    owners = rows // len(places)
    end_to_end = places[rows % len(places)] + length * owners.unsqueeze(-1)
    return _Frames(owners, end_to_end, damage[rows] > 0, problems, length)


def _framing(shape: tuple[int, ...], frame: tuple[int, ...], like: Tensor) -> tuple[Tensor, Tensor]:
    """Where in the signal each entry of each frame lies, (frames, entries), and a window (entries,)."""
    places = torch.zeros(1, 1, dtype=torch.long, device=like.device)
    window = like.new_ones(1)
    for length, side in zip(shape, frame, strict=True):
        hop = max(1, int(_HOPS[len(shape)] * side))
        starts = torch.arange(0, length - side + hop, hop, device=like.device).clamp(max=length - side)
        offsets = torch.arange(side, device=like.device)
        on_axis = starts[:, None] + offsets
        places = length * places[:, None, :, None] + on_axis[None, :, None, :]
        places = places.flatten(2).flatten(0, 1)
        taper = torch.sin(math.pi * (offsets.to(like.dtype) + 0.5) / side).square()
        window = torch.outer(window, taper).flatten()
    return places, window
