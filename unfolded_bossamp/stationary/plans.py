"""How a problem is laid out for the iteration. That follows from its operator alone, and never from `y`."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .grid import Grid

# Each of these is by the number of axes.
_FRAME_SIDES = {1: 1024, 2: 32}
_OVERSAMPLING = {1: 4, 2: 2}
_LEAST_MARGINS = {1: 256, 2: 8}  # Of a short period. With 128, a gap in music came out 4 dB worse.

_MARGIN_SHARE = 0.25  # Of the side, if that is more.
_LONG_GAP = 0.3  # Of a frame. A series with a longer one gets frames of twice the length.

# The matrices of one problem take time and memory, so these limit what is solved in one piece.
_MOST_SAMPLES = 1024
_MOST_ROWS = 2048
_MOST_ENTRIES = 2**24


class FramePlan(NamedTuple):
    """For the problems under one kind of mask."""

    piece: tuple[int, ...]  # The shape that the iteration sees: the signal's, a frame's, or that across the traces.
    has_short_period: bool = False
    is_complete: bool = False  # Whether the mask keeps every sample.
    complete_axis: int | None = None  # If whole traces are missing, the axis along them.

    def grid(self, is_complex: bool) -> Grid:
        period = _short_period(self.piece) if self.has_short_period else _long_period(self.piece)
        return Grid(self.piece, period, is_complex)


def plan_for_matrix(m: int, shape: tuple[int, ...]) -> FramePlan:
    entries = m * math.prod(_long_period(shape))
    if m > _MOST_ROWS or entries > _MOST_ENTRIES:
        raise ValueError(
            f"{m:,} measurements of {math.prod(shape):,} unknowns are too many for the spectrum prior, which "
            f"factorizes their covariance. It takes {_MOST_ROWS:,} real or complex rows at most, and "
            f"{_MOST_ENTRIES // _OVERSAMPLING[1]:,} entries of the matrix. If the measurements are samples of the "
            "signal, pass ub.operators.Mask(mask) and a likelihood that treats all rows alike: that may have any size."
        )
    return FramePlan(shape)


def plans_for_masks(masks: Tensor, frame: int | None, has_likelihood: bool) -> tuple[list[FramePlan], Tensor]:
    """The distinct plans for masks (problems, blocks, *shape), and which of them each problem has."""
    shape = tuple(masks.shape[2:])
    counts = masks.flatten(2).sum(-1).amax(-1)
    is_small = (counts <= _MOST_SAMPLES) & (counts * math.prod(shape) <= _MOST_ENTRIES)
    sides = torch.full_like(counts, frame or _FRAME_SIDES[len(shape)])
    if frame is None:
        if len(shape) == 1:
            sides = torch.where(_longest_gap(masks) > _LONG_GAP * sides, 2 * sides, sides)
        sides = torch.where(is_small, max(shape), sides)
    pieces = sides.unsqueeze(-1).minimum(torch.tensor(shape))

    complete_axes = torch.zeros_like(counts)  # Zero stands for none.
    if len(shape) == 2 and frame is None and not has_likelihood:  # A likelihood reads samples, and not their FFT.
        for axis in (-2, -1):
            complete_axes = torch.where(_has_whole_traces(masks, counts, axis), axis, complete_axes)

    is_complete = masks.flatten(1).all(-1)
    has_short_period = _short_period_pays(pieces, counts / math.prod(shape))
    kinds = torch.column_stack([pieces, has_short_period, is_complete, complete_axes])
    distinct, labels = kinds.unique(dim=0, return_inverse=True)
    return [_plan(kind, shape) for kind in distinct.tolist()], labels


def _plan(kind: list[int], shape: tuple[int, ...]) -> FramePlan:
    *piece, has_short_period, is_complete, complete_axis = kind
    if complete_axis:
        across_traces = shape[0] if complete_axis == -1 else shape[1]
        return FramePlan((across_traces,), complete_axis=complete_axis)
    return FramePlan(tuple(piece), bool(has_short_period), bool(is_complete))


def _long_period(piece: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(_OVERSAMPLING[len(piece)] * side for side in piece)


def _short_period(piece: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(_short_periods(torch.tensor(piece, device="cpu")).tolist())


def _short_periods(pieces: Tensor) -> Tensor:
    margins = (_MARGIN_SHARE * pieces).long().clamp(min=_LEAST_MARGINS[pieces.shape[-1]])
    return pieces + margins


def _short_period_pays(pieces: Tensor, known_share: Tensor) -> Tensor:
    """Whether most of such a period is known, so that it costs less to solve for the rest of it."""
    return 2 * known_share * pieces.prod(-1) > _short_periods(pieces).prod(-1)


def _longest_gap(masks: Tensor) -> Tensor:
    index = torch.arange(masks.shape[-1])
    last_known = torch.where(masks, index, -1).cummax(-1).values
    return (index - last_known).amax((1, 2))


def _has_whole_traces(masks: Tensor, counts: Tensor, axis: int) -> Tensor:
    """Whether some traces along `axis` are missing, the others are complete, and those are not too many."""
    is_complete = masks.all(axis)
    is_all_or_nothing = (is_complete == masks.any(axis)).all((1, 2))
    traces = counts // masks.shape[axis]
    fits = traces * math.prod(masks.shape[2:]) <= _MOST_ENTRIES
    return is_all_or_nothing & fits & ~is_complete.all((1, 2))
