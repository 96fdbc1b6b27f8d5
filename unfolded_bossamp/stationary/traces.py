"""A grid from which whole traces are missing. Along the complete axis, each frequency is a small problem of its own."""

import torch
from torch import Tensor

from ..solver.batches import map_leaves
from .data import Findings, Observations
from .iteration import Iteration
from .whole import solve_whole


def solve_traces(data: Observations, shape: tuple[int, ...], axis: int, iteration: Iteration) -> Findings:
    """`axis`, -2 or -1, is the complete one. `iteration` is for a signal along the other."""
    slices = shape[axis]

    def to_slices(values: Tensor) -> Tensor:
        """From (problems, blocks, N) to (problems, blocks, slices, traces)."""
        return values.unflatten(-1, shape).movedim(axis, -2)

    def to_grid(values: Tensor) -> Tensor:
        return values.movedim(-2, axis).flatten(-2)

    def by_block(values: Tensor) -> Tensor:
        return values.unflatten(1, (-1, slices))

    y = torch.fft.fft(to_slices(data.y), dim=-2, norm="ortho").flatten(1, 2)
    is_known = to_slices(data.is_known).flatten(1, 2)
    noise = None if data.noise is None else data.noise.expand(-1, -1, slices).flatten(1).unsqueeze(-1)
    found = solve_whole(Observations(y, y, is_known, is_known, noise, data.given), iteration)

    x = torch.fft.ifft(by_block(found.x), dim=-2, norm="ortho")
    variance = by_block(found.variance).mean(-2, keepdim=True).expand(x.shape)
    return found._replace(
        x=to_grid(x if data.y.is_complex() else x.real),
        variance=to_grid(variance),
        spectrum=to_grid(by_block(found.spectrum)),
        levels=map_leaves(lambda level: by_block(level).mean(-2), found.levels),
    )
