"""`prior="picture"`: the shipped unfolded network, or the user's own, with the noise estimated for it."""

import copy
import math
import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from ...denoisers import Convolutional
from ...denoisers.planes import checked_picture_shape, join_channels, plane_shape, split_channels
from ...denoisers.training import Descent
from ...solver import BOSSAMP, Result
from ...solver.pretrained import reconfigured, shipped_network
from ...stages import Proximal
from ...utilities.checks import seeded
from ...utilities.tensors import abs2, normal_like
from ..arguments import Options
from ..noise import estimate_noise
from ..problem import InverseProblem, in_single_precision
from ..validation import Split, split_rows
from .base import Method, as_finished, progress_bar

_VIEWS = 2  # Of the picture, whose answers each layer averages.
_QUICK_LAYERS = 10  # For finding the noise and for the checks, where the last tenths of a decibel do not matter.
_SMALL_PICTURE = 2**14  # Pixels. There, more exact inner solves cost little, and they pay for projections.
_INNER_STEPS_IF_SMALL = 24
_ACTIVITY_WINDOW = 5
_EVEN_SHARE = 0.2  # Of the error, which lies everywhere alike.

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
        if options.adapt and problem.likelihood is not None:
            warnings.warn("adapt had no effect, since it needs plain measurements, not a likelihood.", stacklevel=4)
            options = replace(options, adapt=False)
        self.network = _network(options.prior)
        grid = checked_picture_shape(problem.grid or self.network.prior.shape or ())
        super().__init__(in_single_precision(problem)._replace(grid=grid), options)
        self.depth = min(len(self.network.layers), options.max_iter)
        self.uses = {"prior", "max_iter", "real", "adapt", "progress"}
        if options.linear == self.network.linear:
            self.uses.add("linear")

    def solve(self) -> Result:
        problem = self.problem
        self.quick = self._configured(min(self.depth, _QUICK_LAYERS), views=1)
        if problem.noise is None and (problem.likelihood is None or problem.likelihood.needs_noise):
            self.problem = problem._replace(noise=estimate_noise(problem, self.again, self.options.real))
        self.notes.append(f"Solved with the picture network, in {self.depth} layers.")
        if self.options.adapt:
            self.network = self._configured(self.depth, views=1)
            _adapt(self.network, self.problem, self.options.progress)
            self.notes.append("It was first adapted to these measurements.")
        return _solved(self.make_solver(), self.problem)

    def again(self, problem: InverseProblem) -> Result:
        return _solved(self.quick, problem)

    def make_solver(self, **posed: Any) -> BOSSAMP:
        network = self._configured(self.depth, _VIEWS, **posed)
        if math.prod(self.problem.grid) <= _SMALL_PICTURE:
            for stage in network.modules():
                if isinstance(stage, Proximal):
                    stage.inner_steps = max(stage.inner_steps, _INNER_STEPS_IF_SMALL)
        return network

    def moved(self, result: Result, generator: torch.Generator) -> Tensor:
        """Transposed about a point near its center. What a picture that is not square then lacks is mirrored in."""
        grid = self.problem.grid
        height, width = plane_shape(grid)
        planes = split_channels(result.x, grid).unflatten(-1, (height, width)).mT
        rows = _mirrored_indices(height, width, width // 16 + 1, result.x.device)
        columns = _mirrored_indices(width, height, height // 16 + 1, result.x.device)
        return join_channels(planes[..., rows, :][..., columns].flatten(-2), grid)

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
    rows = _mirrored_indices(height, height, round(down * height), x.device)
    columns = _mirrored_indices(width, width, round(across * width), x.device)
    return join_channels(planes[..., rows, :][..., columns].flatten(-2), grid)


def _mirrored_indices(count: int, side: int, offset: int, device: torch.device) -> Tensor:
    """So many in a row around the middle of a `side`, moved by `offset`, and reflected at its ends."""
    positions = (torch.arange(count, device=device) + (side - count) // 2 + offset) % (2 * side)
    return torch.where(positions < side, positions, 2 * side - 1 - positions)
