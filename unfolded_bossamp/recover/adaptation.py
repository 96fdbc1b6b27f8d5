"""Training the picture network on the very measurements that it is to recover.

Each step predicts rows that are held out from it. That shows only errors which some row sees, so it also recovers a
moved copy of its own answer from new measurements.
"""

import copy
import math

import torch
from torch import Tensor

from ..solver import BOSSAMP
from ..utilities.checks import seeded
from ..utilities.tensors import abs2, normal_like
from . import moves
from .problem import InverseProblem
from .progress import progress_bar
from .splitting import Split, split_rows

_STEPS = 30  # For each picture,
_MOST_PICTURES = 4  # up to so many. More pictures share the steps.
_SPLITS = 10
_HELD_OUT = 0.1
_LEARNING_RATE = 1e-4
_MOST_GRADIENT = 1.0


def adapt(network: BOSSAMP, problem: InverseProblem, progress: bool | None) -> None:
    """Train `network` in place, on one picture of the batch in each step."""
    # The backward pass cannot use tensors that the caller has made in inference mode.
    if any(tensor.is_inference() for tensor in problem.operator.held_tensors()):
        problem = problem._replace(operator=copy.deepcopy(problem.operator))
    count = math.prod(problem.batch)
    steps = _STEPS * min(count, _MOST_PICTURES)
    splits = [split_rows(problem, _HELD_OUT, seed) for seed in range(_SPLITS)]
    weights = [parameter.requires_grad_() for parameter in network.prior.network.parameters()]
    optimizer = torch.optim.Adam(weights, _LEARNING_RATE, betas=(0.8, 0.99))
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.1, steps)
    network.activation_checkpointing = problem.operator.shape[1] > 2**17

    with progress_bar("Adapting to the picture", steps, progress, is_long=True) as tick:
        for step in range(steps):
            index = torch.tensor([step % count], device=problem.y.device)
            split = splits[step // count % _SPLITS].pick(index)
            with torch.enable_grad():
                loss = _loss(network, split, seeded(step))
                gradients = torch.autograd.grad(loss, weights, allow_unused=True, materialize_grads=True)
            for weight, gradient in zip(weights, gradients, strict=True):
                weight.grad = gradient.nan_to_num(0.0, 0.0, 0.0)
            torch.nn.utils.clip_grad_norm_(weights, _MOST_GRADIENT)
            optimizer.step()
            schedule.step()
            tick()
    optimizer.zero_grad()
    network.activation_checkpointing = False


def _loss(network: BOSSAMP, split: Split, generator: torch.Generator) -> Tensor:
    problem = split.whole
    answer = split.kept.solved_by(network).x
    truth = moves.random_shift(answer.detach(), problem.grid, generator)
    y = problem.operator(truth)
    if problem.noise is not None:
        y = y + problem.noise.sqrt() * normal_like(y, generator)
    again = problem._replace(y=y).solved_by(network).x
    return _log_mean_square(split.residuals(answer)) + _log_mean_square(again - truth)


def _log_mean_square(errors: Tensor) -> Tensor:
    return (abs2(errors).mean() + torch.finfo(errors.dtype).tiny).log()
