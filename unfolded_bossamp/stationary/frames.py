"""A long series in overlapping frames, or a large picture in tiles. Each has a spectrum of its own."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._tensors import count_or
from ..solver.batches import map_leaves
from .data import Data, Findings
from .grid import resampled
from .iteration import Iteration
from .whole import solve_whole

# In frames, by the number of axes. In a series a gap should lie well inside some frame; tiles would be too many.
_HOPS = {1: 0.5, 2: 0.75}
_LEAST_DOUBT = 1e-6  # Of a frame's power. Below it, no frame counts as surer than another.


class _Framing(NamedTuple):
    places: Tensor  # (frames, entries): where in the signal each entry of each frame lies.
    window: Tensor  # (entries,)
    length: int  # Of the signal.

    def cut(self, signal: Tensor) -> Tensor:
        """From (problems, blocks, N) to (problems * frames, blocks, entries)."""
        return signal[..., self.places].transpose(1, 2).flatten(0, 1)

    def repeat(self, values: Tensor) -> Tensor:
        """From (problems, ...) to (problems * frames, ...)."""
        return values.unsqueeze(1).expand(-1, len(self.places), -1, -1).flatten(0, 1)

    def by_problem(self, values: Tensor) -> Tensor:
        return values.unflatten(0, (-1, len(self.places)))

    def overlap_add(self, frames: Tensor) -> Tensor:
        """The adjoint of `cut`."""
        entries = self.by_problem(frames).transpose(1, 2).flatten(2)
        zeros = entries.new_zeros(*entries.shape[:2], self.length)
        return zeros.index_add(-1, self.places.flatten(), entries)


def solve_in_frames(data: Data, shape: tuple[int, ...], iteration: Iteration, denoises: bool) -> Findings:
    """`iteration` is for one frame. Unless it `denoises` or is given a noise, exact samples are kept as they are."""
    framing = _framing(shape, iteration.grid.shape, data.typical.real)
    is_kept = data.is_exact & (not denoises)
    if data.noise is not None:
        is_kept = is_kept & (data.noise == 0)
    frames = Data(
        y=framing.cut(data.y),
        typical=framing.cut(data.typical),
        is_known=framing.cut(data.is_known),
        is_exact=framing.cut(data.is_exact),
        noise=map_leaves(framing.repeat, data.noise),
        given=map_leaves(framing.repeat, data.given),
    )
    damage = framing.cut(~is_kept).sum((1, 2))
    found = _solve_damaged(frames, damage, iteration)

    # Far inside a gap that is longer than a frame, only the power of the whole signal is known.
    is_empty = ~frames.is_known.any(-1, keepdim=True)
    variance = torch.where(is_empty, framing.repeat(data.size().square()), found.variance)

    # Where frames overlap, the one that is surer of a sample counts more.
    power = frames.size().square()
    doubt = torch.where(power > 0, variance / torch.where(power > 0, power, 1.0), 1.0)
    weights = framing.window / (doubt + _LEAST_DOUBT)
    total = framing.overlap_add(weights)
    x = framing.overlap_add(weights * found.x) / total
    variance = framing.overlap_add(weights * variance) / total

    is_solved = framing.by_problem(damage > 0)[..., None, None]
    solved_count = is_solved.sum(1)

    def mean_of_solved(values: Tensor) -> Tensor:
        return (framing.by_problem(values) * is_solved).sum(1) / solved_count.clamp(min=1)

    return Findings(
        x=torch.where(is_kept, data.y, x),
        variance=torch.where(is_kept, 0.0, variance),
        spectrum=resampled(mean_of_solved(found.spectrum), iteration.grid.shape, shape),
        levels=map_leaves(mean_of_solved, found.levels),
        smoothing=map_leaves(mean_of_solved, found.smoothing),
        iterations=(framing.by_problem(found.iterations) * is_solved[..., 0, 0]).amax(1),
    )


def _solve_damaged(frames: Data, damage: Tensor, iteration: Iteration) -> Findings:
    """Frames without damage are skipped where looking is free. What is returned for them must not be used."""
    count = max(1, count_or(damage > 0, len(damage)))
    rows = damage.argsort(descending=True, stable=True)[:count]  # Frames of like cost then share a chunk.
    found = solve_whole(map_leaves(lambda values: values[rows], frames), iteration)

    def among_all(values: Tensor) -> Tensor:
        return values.new_zeros(len(damage), *values.shape[1:]).index_copy(0, rows, values)

    return map_leaves(among_all, found)


def _framing(shape: tuple[int, ...], frame: tuple[int, ...], like: Tensor) -> _Framing:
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
    return _Framing(places, window, math.prod(shape))
