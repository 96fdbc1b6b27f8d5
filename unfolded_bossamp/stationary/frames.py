"""Samples under a mask: which frames are solved, and how their answers are put together.

A small problem is one frame. In a long series, each gap gets frames of several lengths around it, and a large picture
gets tiles. Each frame learns a spectrum of its own, and where frames overlap, the one that is surer counts more. So the
gap sets the lengths that are tried, and the signal sets which of them prevails.

The plan is made on the host, from where the damage lies. A device then solves only what is planned.
"""

import math
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..likelihoods import Likelihood
from ..messages import State
from ..solver.batches import map_leaves
from .iteration import Data, Iteration, as_state, blank_state, resampled
from .posterior import Grid

# The matrices of one problem take time and memory, so these limit what is solved in one piece.
_MOST_SAMPLES = 1024
MOST_ENTRIES = 2**24

# Each of these is by the number of axes.
_SIDES = {1: (1024, 2048, 4096, 8192), 2: (32,)}
_HOPS = {1: 0.5, 2: 0.75}  # In frames. Tiles that overlap by half would be too many.
_OVERSAMPLING = {1: 4, 2: 2}
_MARGINS = {1: 256, 2: 8}  # With 128, a gap in music came out 4 dB worse.

# Which frames a gap gets. On speech at 16 and 48 kHz, the best length lay within these limits.
_SHORT_GAP = 16  # Below this, the shortest frame does as well as any.
_LEAST_GAPS_A_FRAME = 2.5
_MOST_GAPS_A_FRAME = 10
_SIDE_FOR_ANY_GAP = 4096  # At 48 kHz a voice needs so many samples, however short its gap.
_CHEAP_COUNT = 512  # A frame beyond the shortest may lack so many samples, or twice as many as its own gap.

_TAPER_EDGE = 0.2  # Of a frame. Nearer to its ends, a taper leaves too little of the samples around a gap.
_MOST_LOST_WHEN_TAPERED = 0.45  # Of a frame.
_SLOT_STEP = 32  # Masks that differ a little get matrices of one size, and so share a compiled graph.
_LEAST_DOUBT = 1e-12  # Of a frame's power. Below it, no frame counts as surer than another.

_Array = Any  # On the host. NumPy's own types take any reduction for one that may give a number.


class Period(IntEnum):
    """How a frame is made part of a periodic signal."""

    OVERSAMPLED = 0  # By far more unknown samples. That costs nothing where the known ones are solved for.
    MARGIN = 1  # By a few unknown samples between its ends.
    TAPERED = 2  # By a window, so that only its own gaps are solved for.
    ALONG_COLUMNS = 3  # Whole columns are missing, and each frequency along them is a small, oversampled problem.
    ALONG_ROWS = 4


class Frames(NamedTuple):
    """Frames that are solved together."""

    shape: tuple[int, ...]
    period: Period
    slots: int  # The most samples of a frame that are solved for: the known ones, or those that are not exact.
    is_whole: bool  # Whether each is a small problem, and no part of a large one.
    is_complete: bool  # Whether their masks keep every sample.
    owners: Tensor  # (frames,): the mask that each belongs to,
    corners: Tensor  # and where its first entry lies in the flattened signal.

    @property
    def fills_only(self) -> bool:
        """Whether measured samples are left as they are, since those outside the frames or under a taper must be."""
        return self.period == Period.TAPERED or not self.is_whole


class Plan(NamedTuple):
    groups: list[Frames]
    stack: tuple[int, ...]  # The shape of the masks that the owners count through. It broadcasts against the batch.
    is_small: bool  # Whether every problem is solved in one piece.


class _Damage(NamedTuple):
    is_known: _Array  # (problems, blocks, N)
    is_exact: _Array
    is_noisy: _Array  # (problems,): whether all samples are to be denoised.
    is_complete: _Array
    is_large: _Array


def oversampled(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(_OVERSAMPLING[len(shape)] * side for side in shape)


def _with_margin(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(side + _MARGINS[len(shape)] for side in shape)


def plan_for_masks(masks: Tensor, shape: tuple[int, ...], frame: int | None, has_likelihood: bool) -> Plan:
    """For masks (..., blocks, N), whose device it waits for. Under a likelihood, only small problems are planned."""
    is_sample = _on_host(masks)
    groups, is_small = _small_problems(is_sample, shape, frame, has_likelihood, masks.device)
    if not has_likelihood:
        is_complete = is_sample.all((1, 2))
        damage = _Damage(is_sample, is_sample, is_noisy=is_complete, is_complete=is_complete, is_large=~is_small)
        groups += _large_problems(damage, shape, frame, masks.device)
    return Plan(groups, tuple(masks.shape[:-2]), bool(is_small.all()))


def plan_for_data(masks: Tensor, shape: tuple[int, ...], frame: int | None, has_likelihood: bool, data: Data) -> Plan:
    """For the measurements of one call, with a mask for each problem."""
    is_sample = _on_host(masks)
    groups, is_small = _small_problems(is_sample, shape, frame, has_likelihood, masks.device)
    is_noisy = np.zeros_like(is_small) if data.noise is None else _on_host(data.noise > 0).any((1, 2))
    damage = _Damage(_on_host(data.is_known), _on_host(data.is_exact), is_noisy, is_sample.all((1, 2)), ~is_small)
    groups += _large_problems(damage, shape, frame, masks.device)
    return Plan(groups, tuple(masks.shape[:-2]), bool(is_small.all()))


def plan_unseen(shape: tuple[int, ...], m: int, most_open: int, frame: int | None, device: torch.device) -> Plan:
    """For masks of `m` samples that cannot be looked at, as in a trace. Every frame is solved, at one length."""
    n = math.prod(shape)
    is_whole = _is_small(shape, m, frame)
    sides = _SIDES[len(shape)]
    side = frame or (sides[1] if len(sides) > 1 and most_open <= _MOST_SAMPLES else sides[0])
    piece = shape if is_whole else tuple(min(side, length) for length in shape)

    corners = torch.zeros(1, dtype=torch.long, device=device)
    for length, side in zip(shape, piece, strict=True):
        hop = _hop(side, len(shape))
        starts = torch.arange(0, length - side + hop, hop, device=device).clamp(max=length - side)
        corners = (length * corners.unsqueeze(-1) + starts).flatten()
    period, slots = Period.OVERSAMPLED, m
    if _margin_pays(piece, m * math.prod(piece) / n):
        period, slots = Period.MARGIN, most_open
    return Plan([Frames(piece, period, slots, is_whole, m == n, torch.zeros_like(corners), corners)], (), is_whole)


def _on_host(flags: Tensor) -> _Array:
    """With one axis of problems."""
    return flags.numpy(force=True).reshape(-1, *flags.shape[-2:])


def _small_problems(
    is_sample: _Array, shape: tuple[int, ...], frame: int | None, has_likelihood: bool, device: torch.device
) -> tuple[list[Frames], _Array]:
    """The one frame of each, and which problems they are."""
    n = math.prod(shape)
    counts = is_sample.sum(-1)
    most_known = counts.max(-1)
    most_open = np.full_like(most_known, n) if has_likelihood else n - counts.min(-1)
    periods, slots = _untapered(shape, most_known, most_open)
    is_small = np.broadcast_to(_is_small(shape, most_known, frame), most_known.shape)
    if len(shape) == 2 and frame is None and not has_likelihood:  # A likelihood reads samples, and not their FFT.
        for period, axis in ((Period.ALONG_COLUMNS, -2), (Period.ALONG_ROWS, -1)):
            lacks_traces = _lacks_whole_traces(is_sample.reshape(*counts.shape, *shape), most_known, axis)
            periods[lacks_traces] = period
            slots[lacks_traces] = most_known[lacks_traces] // shape[axis]
            is_small = is_small | lacks_traces
    table = np.column_stack([np.arange(len(counts)), np.zeros_like(slots), periods, slots, is_sample.all((1, 2))])
    return _grouped(table[is_small], shape, True, device), is_small


def _is_small(shape: tuple[int, ...], known: Any, frame: int | None) -> Any:
    if frame is not None:
        return frame >= max(shape)
    return (known <= _MOST_SAMPLES) & (known * math.prod(shape) <= MOST_ENTRIES)


def _margin_pays(shape: tuple[int, ...], known: Any) -> Any:
    """Whether most of such a period is known, so that it costs less to solve for the rest of it."""
    return 2 * known > math.prod(_with_margin(shape))


def _untapered(shape: tuple[int, ...], most_known: _Array, most_open: _Array) -> tuple[_Array, _Array]:
    """The period and the slots of each frame."""
    has_margin = _margin_pays(shape, most_known)
    return np.where(has_margin, Period.MARGIN, Period.OVERSAMPLED), np.where(has_margin, most_open, most_known)


def _hop(side: int, axes: int) -> int:
    return max(1, int(_HOPS[axes] * side))


def _lacks_whole_traces(masks: _Array, counts: _Array, axis: int) -> _Array:
    """Whether some traces along `axis` are missing, the others are complete, and those are not too many."""
    is_complete = masks.all(axis)
    is_all_or_nothing = (is_complete == masks.any(axis)).all((1, 2))
    fits = counts // masks.shape[axis] * math.prod(masks.shape[2:]) <= MOST_ENTRIES
    return is_all_or_nothing & fits & ~is_complete.all((1, 2))


def _large_problems(damage: _Damage, shape: tuple[int, ...], frame: int | None, device: torch.device) -> list[Frames]:
    """From the longest frames to the shortest, which also serve all damage that no longer one has."""
    is_damaged = (~damage.is_exact.all(1) | damage.is_noisy[:, None]) & damage.is_large[:, None]
    owners, entries = np.nonzero(is_damaged)
    places = np.stack(np.unravel_index(entries, shape), -1)
    gaps, middles = _gaps(~damage.is_known.all(1)[owners, entries] & (len(shape) == 1), owners, places)
    shortest = np.minimum(_LEAST_GAPS_A_FRAME * gaps, max(shape))
    longest = np.where(gaps < _SHORT_GAP, 0, np.maximum(_MOST_GAPS_A_FRAME * gaps, _SIDE_FOR_ANY_GAP))
    sides = _SIDES[len(shape)] if frame is None else (frame,)

    groups = []
    is_served = np.zeros(len(owners), bool)
    for side in reversed(sides):
        is_last = side == sides[0]
        is_wanted = (shortest <= side) & (side <= longest)
        if is_last:
            is_wanted |= ~is_served
        elif side >= 2 * max(shape):  # The next one already holds the whole signal.
            continue
        if not is_wanted.any():
            continue

        # The signal is divided into cells of one hop. The damage in a cell gets a frame, and no gap is cut in two.
        piece = tuple(min(side, length) for length in shape)
        hops = [_hop(length, len(shape)) for length in piece]
        anchors = np.where(gaps[:, None] <= hops, middles, places)
        cells = np.ravel_multi_index((owners, *(anchors // hops).T), (len(is_damaged), *shape))
        members = np.flatnonzero(is_wanted)[cells[is_wanted].argsort(kind="stable")]
        _, firsts, sizes = np.unique(cells[members], return_index=True, return_counts=True)
        low = np.minimum.reduceat(places[members], firsts)
        high = np.maximum.reduceat(places[members], firsts) + 1
        table, most_open = _around(damage, owners[members[firsts]], low, high, piece, shape)

        _, _, periods, slots, _ = table.T
        is_solved = (periods != Period.OVERSAMPLED) | (slots > 0)  # Else nothing in the frame is known.
        if not is_last:
            is_solved &= most_open <= np.maximum(_CHEAP_COUNT, 2 * np.maximum.reduceat(gaps[members], firsts))
            is_solved &= (periods == Period.TAPERED) | (slots <= _MOST_SAMPLES)
        is_served[members[is_solved.repeat(sizes)]] = True
        groups += _grouped(table[is_solved], piece, False, device)
    return groups


def _around(
    damage: _Damage,
    owners: _Array,
    low: _Array,
    high: _Array,
    piece: tuple[int, ...],
    shape: tuple[int, ...],
) -> tuple[_Array, _Array]:
    """The table of frames that are centered between `low` and `high`, and how many inexact samples each holds."""
    starts = ((low + high - piece) // 2).clip(0, np.subtract(shape, piece))
    corners = np.ravel_multi_index(tuple(starts.T), shape)
    index = corners[:, None] + _offsets(piece, shape, torch.device("cpu")).numpy()
    known = damage.is_known[owners[:, None], :, index].sum(1)
    exact = damage.is_exact[owners[:, None], :, index].sum(1)
    most_open = math.prod(piece) - exact.min(-1)
    periods, slots = _untapered(piece, known.max(-1), most_open)
    if len(shape) == 1:
        (side,) = piece
        edge = np.minimum(low - starts, starts + side - high).flatten()
        is_tapered = (edge >= _TAPER_EDGE * side) & (most_open <= _MOST_LOST_WHEN_TAPERED * side)
        is_tapered &= (known == exact).all(-1) & ~damage.is_noisy[owners]
        periods[is_tapered] = Period.TAPERED
        slots[is_tapered] = most_open[is_tapered]
    return np.column_stack([owners, corners, periods, slots, damage.is_complete[owners]]), most_open


def _gaps(is_missing: _Array, owners: _Array, places: _Array) -> tuple[_Array, _Array]:
    """For each damaged sample, in order, the length of the run of missing ones that it is in, and that run's middle."""
    follows = (np.diff(owners, prepend=-1) == 0) & (np.diff(places[:, -1], prepend=-1) == 1)
    starts_a_run = ~(follows & is_missing & np.roll(is_missing, 1))
    runs = starts_a_run.cumsum() - 1
    lengths = np.bincount(runs)[runs]
    return lengths * is_missing, places[starts_a_run][runs] + lengths[:, None] // 2


def _grouped(table: _Array, shape: tuple[int, ...], is_whole: bool, device: torch.device) -> list[Frames]:
    """The table has a row for each frame: its owner, corner, period and slots, and whether its mask is complete.

    Frames of one kind are solved together, if their slots lie within one octave. They are sorted by that cost.
    """
    owners, corners, periods, slots, is_complete = table[table[:, 3].argsort(kind="stable")].T
    slots = _SLOT_STEP * np.ceil(slots / _SLOT_STEP)
    octaves = np.ceil(np.log2(slots.clip(min=_SLOT_STEP))).astype(int)
    kinds = np.column_stack([periods, is_complete, octaves])
    groups = []
    for kind in np.unique(kinds, axis=0):
        rows = (kinds == kind).all(-1)
        where = [torch.from_numpy(column[rows]).to(device) for column in (owners, corners)]
        groups.append(Frames(shape, Period(kind[0]), int(slots[rows].max()), is_whole, bool(kind[1]), *where))
    return groups


def _offsets(piece: tuple[int, ...], shape: tuple[int, ...], device: torch.device) -> Tensor:
    """Where each entry of a frame lies in the flattened signal, from its corner."""
    offsets = torch.zeros(1, dtype=torch.long, device=device)
    for side, length in zip(piece, shape, strict=True):
        offsets = (length * offsets.unsqueeze(-1) + torch.arange(side, device=device)).flatten()
    return offsets


def solve_in_frames(
    data: Data, shape: tuple[int, ...], plan: Plan, batch: tuple[int, ...], likelihood: Likelihood | None
) -> State:
    """The problems of `data` are those of the flattened `batch`. What no frame mends is kept as it is."""
    count, _, n = data.y.shape
    blank = blank_state(data.y, n)
    x, variance, total = blank.x, blank.variance, blank.variance
    summary = (blank.noise_variance, blank.prior)  # Of a problem, summed over its frames.
    solved = torch.zeros_like(total[..., :1])
    longest = torch.zeros_like(solved)
    problems = _under_each_mask(batch, plan.stack, data.y.device)
    groups = plan.groups
    if likelihood is None:
        groups = groups + [frames._replace(period=Period.TAPERED) for frames in groups if _gains_by_a_taper(frames)]

    for frames in groups:
        owners = problems[frames.owners].flatten()
        corners = frames.corners.repeat_interleave(problems.shape[-1])
        places = corners.unsqueeze(-1) + _offsets(frames.shape, shape, corners.device)
        pieces = _cut(data, owners, places)
        denoises = frames.is_complete and likelihood is None and data.noise is None  # There is nothing else to do.
        found = _solve(pieces, frames, likelihood, denoises)

        weights = _weights(pieces, found.variance, frames, denoises)
        x = _overlap_add(x, weights * found.x, owners, places)
        variance = _overlap_add(variance, weights * found.variance, owners, places)
        total = _overlap_add(total, weights, owners, places)
        if frames.is_whole and frames.fills_only:
            continue  # The problem's other frame describes it.
        counts = (weights > 0).any(-1, keepdim=True).to(total.dtype)
        solved = solved.index_add(0, owners, counts)
        noise, prior = _sum_by_owner((found.noise_variance, found.prior), counts, owners, count)
        prior["spectrum"] = resampled(prior["spectrum"], frames.shape, shape)
        summary = map_leaves(torch.add, summary, (noise, prior))
        if not frames.is_whole:
            longest = longest.maximum(longest.index_fill(0, owners, max(frames.shape)))

    is_mended = total > 0
    total = torch.where(is_mended, total, 1.0)
    unmended = data.size().square() * ~data.is_known  # Far inside a long gap, only the signal's power is known.
    noise, prior = map_leaves(lambda sums: sums / solved.clamp(min=1), summary)
    return as_state(
        x=torch.where(is_mended, x / total, data.y),
        variance=torch.where(is_mended, variance / total, unmended),
        noise_variance=noise,
        prior={**prior, "frame": longest},
    )


def _under_each_mask(batch: tuple[int, ...], stack: tuple[int, ...], device: torch.device) -> Tensor:
    """The problems (masks, copies) of a flattened batch."""
    axes = [axis for axis in range(-len(stack), 0) if stack[axis] > 1]
    others = [axis for axis in range(-len(batch), 0) if axis not in axes]
    problems = torch.arange(math.prod(batch), device=device).view(batch)
    return problems.permute(axes + others).reshape(math.prod(stack), -1)


def _gains_by_a_taper(frames: Frames) -> bool:
    """A short series with few losses is also solved under a taper, which on speech gains 3 dB in its middle."""
    return frames.is_whole and frames.period == Period.MARGIN and len(frames.shape) == 1 and not frames.is_complete


def _cut(data: Data, owners: Tensor, places: Tensor) -> Data:
    def in_frames(values: Tensor) -> Tensor:
        return values.mT[owners.unsqueeze(-1), places].mT

    by_sample = map_leaves(in_frames, data._replace(noise=None, smoothing={}))
    noise, smoothing = map_leaves(lambda values: values[owners], (data.noise, data.smoothing))
    return by_sample._replace(noise=noise, smoothing=smoothing)


def _overlap_add(signals: Tensor, frames: Tensor, owners: Tensor, places: Tensor) -> Tensor:
    count, _, n = signals.shape
    end_to_end = (places + n * owners.unsqueeze(-1)).flatten()
    sums = signals.mT.flatten(0, 1).index_add(0, end_to_end, frames.mT.flatten(0, 1))
    return sums.unflatten(0, (count, n)).mT


def _sum_by_owner(tree: Any, counts: Tensor, owners: Tensor, problems: int) -> Any:
    def summed(values: Tensor) -> Tensor:
        return values.new_zeros(problems, *values.shape[1:]).index_add(0, owners, counts * values)

    return map_leaves(summed, tree)


def _weights(pieces: Data, variance: Tensor, frames: Frames, denoises: bool) -> Tensor:
    """What each frame's answer counts at each sample: more where it is sure, and in its middle."""
    power = pieces.size().square()
    doubt = torch.where(power > 0, variance / torch.where(power > 0, power, 1.0), 1.0)
    weights = pieces.is_known.any(-1, keepdim=True) / (doubt + _LEAST_DOUBT)
    if not frames.fills_only:
        return weights
    is_mended = ~pieces.is_exact | denoises
    if pieces.noise is not None:
        is_mended = torch.where(pieces.noise > 0, frames.period != Period.TAPERED, is_mended)  # A taper cannot denoise.
    return weights * is_mended * _hann(frames.shape, weights).square()


def _hann(shape: tuple[int, ...], like: Tensor) -> Tensor:
    window = like.new_ones(1)
    for side in shape:
        centers = (torch.arange(side, dtype=like.dtype, device=like.device) + 0.5) / side
        window = torch.outer(window, torch.sin(math.pi * centers).square()).flatten()
    return window


def _solve(pieces: Data, frames: Frames, likelihood: Likelihood | None, denoises: bool) -> State:
    shape = frames.shape
    size = math.prod(shape)
    slots = min(frames.slots, size)
    is_complex = pieces.y.is_complex()
    finds_noise = denoises or (not frames.fills_only and pieces.may_hide_noise(likelihood))
    if frames.period == Period.TAPERED:
        window = _hann(shape, pieces.y.real)
        window = window / window.square().mean().sqrt()  # The variances are then those of the untapered samples.
        iteration = Iteration(Grid(shape, shape, is_complex), size, slots, finds_noise=False)
        found = iteration.solve(pieces._replace(y=pieces.y * window))
        return found._replace(x=found.x / window)
    if frames.period == Period.MARGIN:
        grid = Grid(shape, _with_margin(shape), is_complex)
        return Iteration(grid, size, slots, likelihood, finds_noise, denoises).solve(pieces)
    if frames.period == Period.OVERSAMPLED:
        grid = Grid(shape, oversampled(shape), is_complex)
        return Iteration(grid, slots, size, likelihood, finds_noise, denoises).solve(pieces)
    return _solve_traces(pieces, frames, finds_noise)


def _solve_traces(data: Data, frames: Frames, finds_noise: bool) -> State:
    axis = -2 if frames.period == Period.ALONG_COLUMNS else -1
    slices = frames.shape[axis]
    traces = math.prod(frames.shape) // slices

    def to_slices(values: Tensor) -> Tensor:
        """From (problems, blocks, N) to (problems, blocks, slices, traces)."""
        return values.unflatten(-1, frames.shape).movedim(axis, -2)

    def to_grid(values: Tensor) -> Tensor:
        return values.movedim(-2, axis).flatten(-2)

    y = torch.fft.fft(to_slices(data.y), dim=-2, norm="ortho").flatten(1, 2)
    is_known = to_slices(data.is_known).flatten(1, 2)
    noise = None if data.noise is None else data.noise.expand(-1, -1, slices).flatten(1).unsqueeze(-1)
    grid = Grid((traces,), oversampled((traces,)), is_complex=True)
    iteration = Iteration(grid, min(frames.slots, traces), traces, finds_noise=finds_noise, slices=slices)
    found = iteration.solve(Data(y, is_known, is_known, noise, data.smoothing, readings=y))

    found = map_leaves(lambda values: values.unflatten(1, (-1, slices)), found)
    means = map_leaves(lambda values: values.mean(-2), found)
    x = torch.fft.ifft(found.x, dim=-2, norm="ortho")
    return means._replace(
        x=to_grid(x if data.y.is_complex() else x.real),
        variance=to_grid(means.variance.unsqueeze(-2).expand(x.shape)),
        prior={**means.prior, "spectrum": to_grid(found.prior["spectrum"])},
    )
