"""`prior="picture"`: the shipped unfolded network, or the user's own, with the noise estimated for it."""

import copy
import itertools
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from ...denoisers import Convolutional
from ...denoisers.planes import (
    Span,
    checked_picture_shape,
    has_channels_last,
    join_channels,
    plane_index,
    plane_shape,
    spans_of,
    split_channels,
)
from ...denoisers.training import Descent
from ...likelihoods import Missing
from ...messages import State
from ...operators.base import Index, Mended
from ...operators.blur import Blur, PeriodicExtension, ReopenedBlur
from ...solver import BOSSAMP, Result
from ...solver.pretrained import reconfigured, shipped_network
from ...stages import Proximal
from ...utilities.checks import seeded
from ...utilities.limits import require_memory
from ...utilities.tensors import abs2, normal_like
from ..arguments import Options
from ..noise import estimate_noise
from ..problem import InverseProblem, in_single_precision
from ..validation import Split, split_rows
from .base import Method, as_finished, progress_bar

Tile = tuple[Span, ...]  # Its rows and its columns.

_VIEWS = 2  # Of the picture, whose answers each layer averages.
_QUICK_LAYERS = 10  # For finding the noise and for the checks, where the last tenths of a decibel do not matter.
_SMALL_PICTURE = 2**14  # Pixels. There, more exact inner solves cost little, and they pay for projections.
_INNER_STEPS_IF_SMALL = 24
_ACTIVITY_WINDOW = 5
_EVEN_SHARE = 0.2  # Of the error, which lies everywhere alike.

# The bootstrap's zoom is this power of the share of frequencies at which a blur leaves more detail than noise. Without
# it, wide Gaussians had 3 to 18 times the error that it found.
_ZOOM_EXPONENT = -0.2
_MOST_ZOOM = 1.7
_DETAIL = 0.01  # The power at a high frequency, over the picture's variance.
_CUBIC_TAPS = (-1, 0, 1, 2)

_QUICK_ENTRIES = 2**18  # With more, the progress is shown.
_MOST_PIXELS = 2**20  # With more, a picture is solved in tiles if its operator allows.
_TILE_SIDE = 768
_TILE_MARGIN = 24  # Tiles also start at multiples of it, which the usual strides divide.
_SAMPLE_SIDE = 288

# Measured as the growth of the process, for each real number.
_BYTES_PER_ENTRY = 270
_BYTES_PER_ROW = 40
_BYTES_PER_ANSWER = 55

_ADAPTING_STEPS = 30  # For each picture,
_MOST_PICTURES = 4  # up to so many. More pictures share the steps.
_SPLITS = 10
_HELD_OUT = 0.1
_LEARNING_RATE = 1e-4  # It falls to a tenth.
_MOMENTUM = 0.8
_MOST_GRADIENT = 1.0


class Picture(Method):
    name = 'prior="picture"'
    is_calibrated = False

    def __init__(self, problem: InverseProblem, options: Options) -> None:
        if options.basis is not None or options.groups is not None or options.joint:
            raise ValueError('prior="picture" needs no basis, groups or joint. For color, pass shape=(H, W, 3).')
        self.network = _network(options.prior)
        grid = checked_picture_shape(problem.grid or self.network.prior.shape or ())
        super().__init__(in_single_precision(problem._replace(grid=grid)), options)
        self.given_operator = self.problem.operator
        self.depth = min(len(self.network.layers), options.max_iter)
        self.uses = {"prior", "max_iter", "real", "adapt", "progress"}
        if options.linear == self.network.linear:
            self.uses.add("linear")
        self.extent: Tensor | None = None
        self.sample: Picture | None = None  # Of a large picture, a window that stands for it,
        self.sample_index: Index = ()  # and where that lies.

    def solve(self) -> Result:
        tiles = _tiles_of(self.problem)
        _require_memory(self.problem, len(tiles))
        if tiles:
            self.sample_index = _typical_window(self.problem, tiles)
            self.sample = Picture(_window(self.problem, self.sample_index), self.options)
            self.sample._settle()
            self.problem = self.problem._replace(noise=self.sample.problem.noise)
            self.network = self.sample.network
            borders = " with open borders" if isinstance(self.problem.operator, Blur) else ""
            note = f"The picture was solved in {len(tiles)} tiles{borders}, and checked on a crop."
            self.notes = [*self.sample.notes, note]
        else:
            self._settle()

        network = self.make_solver()
        if tiles:  # Each tile's operator tells its shape.
            network = reconfigured(network, self.depth, None, _VIEWS)
        is_long = math.prod((*self.problem.batch, *self.problem.grid)) > _QUICK_ENTRIES
        steps = self.depth * max(1, len(tiles)) * math.prod(self.problem.batch)
        with progress_bar("Solving for the picture", steps, self.options.progress, is_long) as tick:
            for layer in network.layers:
                layer.register_forward_hook(partial(_count_problems, tick))
            result = _solved_in_tiles(network, self.problem, tiles) if tiles else _solved(network, self.problem)
        if self.extent is None:
            return result
        return replace(result, x=result.x * self.extent, variance=result.variance * self.extent)

    def stand_in(self, result: Result) -> tuple[Method, Result] | None:
        """The sample's answer has the variance that the whole answer claims there."""
        if self.sample is None:
            return None
        part = self.sample.again(self.sample.problem)
        in_whole = self.problem.operator.crop(result.variance)[self.sample_index]
        in_part = self.sample.problem.operator.crop(part.variance)
        axes = tuple(range(-len(self.problem.grid), 0))
        factor = (in_whole.mean(axes) / in_part.mean(axes)).nan_to_num(1.0, 1.0)
        return self.sample, replace(part, variance=part.variance * factor.unsqueeze(-1))

    def again(self, problem: InverseProblem) -> Result:
        return _solved(self.quick, problem)

    def make_solver(self, **posed: Any) -> BOSSAMP:
        network = self._configured(self.depth, _VIEWS, **posed)
        if "operator" in posed and (blur := self._blur_that_was_opened()) is not None:
            reopened = ReopenedBlur(blur.kernel, blur.grid, blur.stride, blur.axes)
            network = reconfigured(network, self.depth, None, _VIEWS, operator=reopened)
        if math.prod(self.problem.grid) <= _SMALL_PICTURE:
            for stage in network.modules():
                if isinstance(stage, Proximal):
                    stage.inner_steps = max(stage.inner_steps, _INNER_STEPS_IF_SMALL)
        return network

    def moved(self, result: Result, generator: torch.Generator) -> Tensor:
        """Transposed about a point near its center. What a picture that is not square then lacks is mirrored in."""
        grid = self.problem.grid
        height, width = plane_shape(grid)
        zoom = _zoom_for(self.problem)
        planes = split_channels(result.x, grid).unflatten(-1, (height, width)).mT
        planes = _resampled(planes, -2, height, width // 16 + 1, zoom)
        planes = _resampled(planes, -1, width, height // 16 + 1, zoom)
        return join_channels(planes.flatten(-2), grid)

    def _blur_that_was_opened(self) -> Blur | None:
        """The user's periodic one, if it was mended or its picture was solved in tiles."""
        given = self.given_operator
        if not isinstance(given, Blur) or given.boundary == "open":
            return None
        was_opened = self.problem.operator.grid != given.grid or self.sample is not None
        return given if was_opened else None

    def _settle(self) -> None:
        """Choose the operator, the noise and the network."""
        mended = self._mend()
        self.extent = mended.extent
        problem = self.problem
        self.quick = self._configured(min(self.depth, _QUICK_LAYERS), views=1)
        if problem.noise is None and (problem.likelihood is None or problem.likelihood.needs_noise):
            noise = estimate_noise(problem, self.again, self.options.real)
            if mended.least_noise is not None and problem.likelihood is None:
                noise = noise.maximum(mended.least_noise)
            self.problem = problem._replace(noise=noise)
        self.notes.append(f"Solved with the picture network, in {self.depth} layers.")
        if self.options.adapt and problem.likelihood is not None:
            warnings.warn("adapt had no effect, since it needs plain measurements, not a likelihood.", stacklevel=4)
        elif self.options.adapt:
            self.network = self._configured(self.depth, views=1)
            _adapt(self.network, self.problem, self.options.progress)
            self.notes.append("It was first adapted to these measurements.")

    def _mend(self) -> Mended:
        """Go on with the problem as the operator finds that it was measured."""
        problem = self.problem
        if problem.grid != problem.operator.grid:
            return Mended(problem.operator, problem.y)
        mended = problem.operator.mended(problem.y)
        self.problem = problem._replace(operator=mended.operator, y=mended.y, grid=mended.operator.grid)
        if problem.likelihood is None and mended.y.isnan().any():
            self.problem = self.problem._replace(likelihood=Missing())
        self.notes += mended.notes
        return mended

    def _configured(self, layers: int, views: int, **posed: Any) -> BOSSAMP:
        problem = self.problem
        arguments = {"real": self.options.real, "likelihood": problem.likelihood, "tune": (), **posed}
        arguments["noise_variance"] = 0.0 if problem.noise is None else problem.noise.mean().nan_to_num(0.0)
        return reconfigured(self.network, layers, problem.grid, views, **arguments).to(problem.y.device)


def _network(prior: Any) -> BOSSAMP:
    if not isinstance(prior, BOSSAMP):
        return shipped_network("picture")
    if not isinstance(prior.prior, Convolutional) or prior.tol:
        raise TypeError(
            "Of solvers, recover takes as its prior only an unfolded picture network. Call any other yourself: "
            "solver.solve(y, A)."
        )
    return prior


def _solved(network: BOSSAMP, problem: InverseProblem) -> Result:
    result = as_finished(problem.solved_by(network))
    variance = result.variance * _relative_activity(result.x, problem.grid)
    return replace(result, variance=variance)


def _count_problems(tick: Callable[[], None], layer: nn.Module, arguments: Any, state: State) -> None:
    """A hook of each layer. A large batch passes it in chunks."""
    for _ in range(math.prod(state.x.shape[:-1])):
        tick()


def _require_memory(problem: InverseProblem, tiles: int) -> None:
    """The solver takes a large batch in chunks, but all the answers stay."""
    m, n = problem.operator.shape
    parts = 2 if problem.y.is_complex() else 1
    solving = (_BYTES_PER_ENTRY * n + _BYTES_PER_ROW * m) // max(1, tiles)
    keeping = _BYTES_PER_ANSWER * n * math.prod(problem.batch)
    require_memory(
        parts * (solving + keeping),
        f"A picture of {' x '.join(map(str, problem.grid))} under this operator",
        "Recover a smaller picture, or fewer at once.",
        problem.y.device,
    )


def _tiles_of(problem: InverseProblem) -> list[Tile]:
    """Empty unless the picture is large, and each of its tiles has measurements of its own."""
    operator = problem.operator
    if problem.grid != operator.grid or math.prod(plane_shape(problem.grid)) <= _MOST_PIXELS:
        return []
    if not _is_same_for_all_rows(problem):
        return []
    sides = plane_shape(operator.crop(problem.y.new_empty(0, operator.shape[1])).shape[1:])
    spans = (spans_of(side, _TILE_SIDE, _TILE_MARGIN, _TILE_MARGIN) for side in sides)
    tiles = list(itertools.product(*spans))
    indices = (plane_index(problem.grid, rows.outer, columns.outer) for rows, columns in tiles)
    return tiles if all(operator.window(problem.y, index) for index in indices) else []


def _is_same_for_all_rows(problem: InverseProblem) -> bool:
    """An instrument with a setting for each row refuses any other number of them."""
    try:
        if problem.likelihood is not None:
            problem.likelihood.check(problem.operator.shape[0] + 1)
    except ValueError:
        return False
    return True


def _window(problem: InverseProblem, index: Index) -> InverseProblem:
    window = problem.operator.window(problem.y, index)
    assert window is not None
    operator, y = window
    return problem._replace(operator=operator, y=y, grid=operator.grid)


def _typical_window(problem: InverseProblem, tiles: list[Tile]) -> Index:
    """Of the tiles' centers, the one whose measurements are of median roughness, and so neither sky nor foliage."""
    roughness = []
    for tile in tiles:
        index = plane_index(problem.grid, *(span.middle(_SAMPLE_SIDE, _TILE_MARGIN) for span in tile))
        if problem.operator.window(problem.y, index) is None:
            index = plane_index(problem.grid, *(span.outer for span in tile))
        roughness.append((float(_window(problem, index).y.diff().abs().nanmean().nan_to_num()), index))
    return sorted(roughness, key=lambda pair: pair[0])[len(tiles) // 2][1]


def _solved_in_tiles(network: BOSSAMP, problem: InverseProblem, tiles: list[Tile]) -> Result:
    """Neighbors fade into each other. The margins of an open scene are left at zero."""
    operator = problem.operator
    whole: dict[str, Tensor] = {}
    statuses = []
    for rows, columns in tiles:
        index = plane_index(problem.grid, rows.outer, columns.outer)
        window = _window(problem, index)
        result = _solved(network, window)
        statuses.append(result.status)
        weights = rows.fading(problem.y.device).outer(columns.fading(problem.y.device))
        if has_channels_last(problem.grid):
            weights = weights.unsqueeze(-1)
        for name in ("x", "variance"):
            part = window.operator.crop(getattr(result, name))
            if name not in whole:
                whole[name] = part.new_zeros(*problem.batch, operator.shape[1])
            operator.crop(whole[name])[index] += weights * part
    support = torch.ones_like(whole["variance"])
    status = torch.stack(statuses).amax(0)
    return replace(result, x=whole["x"], variance=whole["variance"], support_probability=support, status=status)


def _relative_activity(x: Tensor, grid: tuple[int, ...]) -> Tensor:
    """The local contrast over its mean. A picture's error lies at its edges and in its textures."""
    channels = split_channels(x, grid)
    planes = channels.reshape(-1, 1, *plane_shape(grid))
    mean = _local_mean(planes.real)
    if planes.is_complex():
        mean = mean + 1j * _local_mean(planes.imag)
    contrast = _local_mean(abs2(planes - mean)).sqrt().reshape(channels.shape)
    contrast = join_channels(contrast, grid)
    relative = (contrast / contrast.mean(-1, keepdim=True)).nan_to_num(1.0, 1.0)
    return _EVEN_SHARE + (1 - _EVEN_SHARE) * relative


def _local_mean(planes: Tensor) -> Tensor:
    margin = _ACTIVITY_WINDOW // 2
    return functional.avg_pool2d(functional.pad(planes, [margin] * 4, mode="replicate"), _ACTIVITY_WINDOW, stride=1)


def _adapt(network: BOSSAMP, problem: InverseProblem, progress: bool | None) -> None:
    """Train `network` in place on the very measurements that it is to recover, one picture of the batch in a step."""
    # The backward pass cannot use tensors that the caller has made in inference mode.
    if any(tensor.is_inference() for tensor in problem.operator.held_tensors()):
        problem = problem._replace(operator=copy.deepcopy(problem.operator))
    count = math.prod(problem.batch)
    steps = _ADAPTING_STEPS * min(count, _MOST_PICTURES)
    splits = [split_rows(problem, _HELD_OUT, seed) for seed in range(_SPLITS)]
    weights = [parameter.requires_grad_() for parameter in network.prior.network.parameters()]
    rates = [_LEARNING_RATE * (1 - 0.9 * step / steps) for step in range(steps)]

    def loss(step: int) -> Tensor:
        index = torch.tensor([step % count], device=problem.y.device)
        return _loss(network, splits[step // count % _SPLITS].pick(index), seeded(step))

    network.activation_checkpointing = problem.operator.shape[1] > 2**17
    with progress_bar("Adapting to the picture", steps, progress, is_long=True) as tick:
        Descent(weights, _MOMENTUM, _MOST_GRADIENT).run(loss, rates, lambda _: tick())
    network.activation_checkpointing = False


def _loss(network: BOSSAMP, split: Split, generator: torch.Generator) -> Tensor:
    """Held-out rows show only errors that some row sees. So a moved copy of the answer is recovered too."""
    problem = split.whole
    answer = split.kept.solved_by(network).x
    truth = _random_shift(answer.detach(), problem.grid, generator)
    y = problem.operator(truth)
    if problem.noise is not None:
        y = y + problem.noise.sqrt() * normal_like(y, generator)
    again = problem._replace(y=y).solved_by(network).x
    return _log_mean_square(split.residuals(answer)) + _log_mean_square(again - truth)


def _log_mean_square(errors: Tensor) -> Tensor:
    return (abs2(errors).mean() + torch.finfo(errors.dtype).tiny).log()


def _random_shift(x: Tensor, grid: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """Of a picture, by up to an eighth of each side. What comes into view is mirrored in."""
    height, width = plane_shape(grid)
    planes = split_channels(x, grid).unflatten(-1, (height, width))
    down, across = (torch.rand(2, generator=generator, device="cpu") / 4 - 1 / 8).tolist()
    unchanged = torch.ones(1, device=x.device)
    planes = _resampled(planes, -2, height, round(down * height), unchanged)
    planes = _resampled(planes, -1, width, round(across * width), unchanged)
    return join_channels(planes.flatten(-2), grid)


def _zoom_for(problem: InverseProblem) -> Tensor:
    """How far (..., 1) the bootstrap zooms out of the answer, so that it again has the detail that a blur removes."""
    operator = problem.operator
    y = problem.y.real
    if not isinstance(operator, Blur) or problem.noise is None:
        return torch.ones(1, device=y.device)
    eigenvalues = PeriodicExtension(operator, operator, y.dtype).eigenvalues
    contrast = (y - y.nanmean(-1, keepdim=True)).square().nanmean(-1, keepdim=True)
    is_kept = _DETAIL * contrast * eigenvalues > problem.noise * eigenvalues.amax(-1, keepdim=True)
    kept = is_kept.float().mean(-1, keepdim=True) / operator.stride**operator.axes
    return (kept**_ZOOM_EXPONENT).clamp(max=_MOST_ZOOM)


def _resampled(planes: Tensor, axis: int, count: int, offset: int, step: Tensor) -> Tensor:
    """So many pixels along `axis` of (..., channels, H, W), `step` (..., 1) apart around its middle plus `offset`.

    Between pixels it interpolates cubically, and beyond the ends it mirrors.
    """
    planes = planes.movedim(axis, -1)
    side = planes.shape[-1]
    middle = (side - count) // 2 + count // 2 + offset
    positions = (middle + step * (torch.arange(count, device=planes.device) - count // 2))[..., None, None, :]
    fraction = positions - positions.floor()
    total = planes.new_zeros(())
    for tap in _CUBIC_TAPS:
        weight = math.prod((fraction - other) / (tap - other) for other in _CUBIC_TAPS if other != tap)
        index = (positions.floor().long() + tap) % (2 * side)
        index = torch.where(index < side, index, 2 * side - 1 - index)
        total = total + weight * planes.gather(-1, index.expand(*planes.shape[:-1], count))
    return total.movedim(-1, axis)
