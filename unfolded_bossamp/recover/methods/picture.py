"""`prior="picture"`: the shipped unfolded network, or the user's own, with the noise estimated for it."""

import dataclasses
import math
import warnings
from functools import partial
from typing import Any

from torch import Tensor
from torch.nn import functional

from ...denoisers import Convolutional
from ...denoisers.planes import checked_picture_shape, join_channels, plane_shape, split_channels
from ...solver import BOSSAMP, Result
from ...solver.shipped import reconfigured, shipped_network
from ...utilities.tensors import abs2
from .. import moves
from ..adaptation import adapt
from ..answer import Answer
from ..noise import estimate_noise
from ..options import Options
from ..precision import in_single_precision
from ..problem import InverseProblem
from .base import Method, as_finished

_VIEWS = 2  # Of the picture, whose answers each layer averages.
_QUICK_LAYERS = 10  # For finding the noise and for the checks, where the last tenths of a decibel do not matter.
_SMALL_PICTURE = 2**14  # Pixels. There, more exact inner solves cost little, and they pay for projections.
_INNER_STEPS_IF_SMALL = 24
_ACTIVITY_WINDOW = 5
_EVEN_SHARE = 0.2  # Of the error, which lies everywhere alike.


def uses(options: Options) -> set[str]:
    names = {"prior", "max_iter", "real", "adapt", "progress"}
    if options.linear == "proximal":
        names.add("linear")
    return names


def solve(problem: InverseProblem, options: Options) -> Answer:
    if options.basis is not None or options.groups is not None or options.joint:
        raise ValueError('prior="picture" needs no basis, groups or joint. For color, pass shape=(H, W, 3).')
    if options.adapt and problem.likelihood is not None:
        warnings.warn("adapt had no effect, since it needs plain measurements, not a likelihood.", stacklevel=3)
        options = dataclasses.replace(options, adapt=False)
    network = _network(options.prior)
    grid = checked_picture_shape(problem.grid or network.prior.shape or ())
    problem = in_single_precision(problem)._replace(grid=grid)
    depth = min(len(network.layers), options.max_iter)

    def configured(network: BOSSAMP, layers: int, views: int, **posed: Any) -> BOSSAMP:
        arguments = {"real": options.real, "likelihood": problem.likelihood, "tune": (), **posed}
        arguments["noise_variance"] = 0.0 if problem.noise is None else problem.noise.mean().nan_to_num(0.0)
        return reconfigured(network, layers, grid, views, **arguments).to(problem.y.device)

    quick = configured(network, min(depth, _QUICK_LAYERS), views=1)
    if problem.noise is None and (problem.likelihood is None or problem.likelihood.needs_noise):
        problem = problem._replace(noise=estimate_noise(problem, partial(_solved, quick), options.real))
    notes = [f"Solved with the picture network, in {depth} layers."]
    if options.adapt:
        network = configured(network, depth, views=1)
        adapt(network, problem, options.progress)
        notes.append("It was first adapted to these measurements.")

    def thorough(**posed: Any) -> BOSSAMP:
        least_inner_steps = _INNER_STEPS_IF_SMALL if math.prod(grid) <= _SMALL_PICTURE else 1
        return configured(network, depth, _VIEWS, least_inner_steps=least_inner_steps, **posed)

    return Answer(
        _solved(thorough(), problem),
        problem,
        again=partial(_solved, quick),
        make_solver=thorough,
        move=moves.transposition(grid),
        notes=tuple(notes),
        is_calibrated=False,
        is_tuned=False,
    )


METHOD = Method('prior="picture"', uses, solve)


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
    return dataclasses.replace(result, variance=variance)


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
