"""`prior="learn"`: a context that is learned from the measurements alone."""

import copy
import math
from typing import Any

import torch
from torch import Tensor

from ..denoisers import Context
from ..denoisers.context import usual_depth
from ..operators.base import is_one_for_all_blocks
from ..solver import BOSSAMP, Result
from ..solver.batches import select
from ..solver.frame import are_correlated, end_to_end, principal_axes
from ..stages.base import present
from .attempts import attempt
from .blocks import are_unlike
from .course import Course, progress_bar
from .request import Data, Evidence, Found, own_axes
from .unseen import Split

_MOST_ENTRIES = 2**19  # The network would not get round to more.
_RIVAL_ENTRIES, _RIVAL_DEPTH = 2**14, 60
_PACE = 0.56  # The learning rate, times the number of features.
_DAMPING, _HELD_OUT = 0.2, 0.06
_TRIAL, _LAST = 12, 5  # Iterations: before the first comparison with the mixture, and with all rows at the end.
_REHEARSAL = 240  # Steps.
_DEPTH, _TOLERANCE = 40, 1e-3  # Of the solver that is left.


def learn(
    data: Data, settings: dict[str, Any], grid: tuple[int, ...], rival: BOSSAMP, progress: bool | None
) -> Found | str:
    """The answer under a learned context or, if the `rival` predicts held-out measurements as well, a note on that."""
    own = own_axes(rival)
    sample = _sample(data, len(own))
    split = Split(sample, rival.likelihood, _HELD_OUT)
    solver = _untrained(sample, settings, grid, rival)
    course, rates = _course(solver, split.kept)
    # The rival is slow where it fails, so it solves only some of the problems, and not to the end.
    batch, quick = sample.y.shape[: -len(own)], copy.copy(rival)
    quick.max_iter, some = min(rival.max_iter, _RIVAL_DEPTH), _spread(sample, len(own), _RIVAL_ENTRIES)
    answer = select(split.kept, batch, len(own), some).solved_by(quick)
    theirs = split.of_problems(len(own), some).evidence(answer, answer.x)

    def lead(result: Result) -> float:
        """In decibels over the rival, less what chance could give."""
        ours = select(split.evidence(result, result.x), batch, len(own), some)
        gains = (theirs.error.sum(own) / ours.error.sum(own)).log().nan_to_num(0.0, 10.0, -10.0)
        return 10 / math.log(10) * (float(gains.mean()) - 3 / math.sqrt(ours.rows.sum()))

    with progress_bar("Learning a prior", len(rates), progress, course.state.x.numel() > 2**15) as course.tick:
        if (gain := lead(course.run(rates[:_TRIAL]))) > -6:
            gain = lead(partial := course.run(rates[_TRIAL:-_LAST]))
        if gain <= 0:
            return "A prior was learned from y, but did not beat the tuned mixture on held-out measurements."
        course.turn_to(sample)
        result = course.run(rates[-_LAST:])
        # By now the context has forgotten the strong noise that a new solve starts from.
        solver.prior.train_on(course.state.x.nan_to_num(0.0, 0.0, 0.0), _REHEARSAL, batch=512)

    noise = present(result.noise_variance).unsqueeze(-1) if sample.noise is None else sample.noise
    noise = noise.reshape(-1, *noise.shape[-len(own) : -1]).mean(0)
    solver = BOSSAMP(**solver.arguments() | {"operator": data.operator, "noise_variance": noise, "tune": ()})
    count, total = sample.y[..., 0].numel(), data.y[..., 0].numel()
    source = f"{'all' if count == total else f'{count} of the'} {total} vectors of y" if total > 1 else "y"
    notes = [
        f"Solved with VAMP and a prior learned from {source}. It beats the tuned mixture on held-out measurements."
    ]
    if sample is data:
        return Found(result, _pooled(split.evidence(partial, result.x)), solver, notes)
    (fields, evidence, _), _ = attempt(solver, data)
    return Found(Result(**fields, linear="vamp"), evidence, solver, notes)


def _pooled(evidence: Evidence) -> Evidence:
    """One prior serves all problems, so all of them tell how far it overrates itself."""
    total = evidence.expected + evidence.noise
    ratio = (evidence.error / total).nan_to_num(1.0).clamp(max=10).mean().clamp(min=1)
    return evidence._replace(known_excess=ratio.expand_as(total))


def _spread(data: Data, axes: int, entries: int) -> Tensor:
    """Evenly spaced problems with about so many entries in all."""
    count, each = math.prod(data.y.shape[:-axes]), math.prod(data.y.shape[-axes:-1]) * data.operator.shape[1]
    most = min(count, math.ceil(entries / each))
    return torch.arange(most, device=data.y.device) * count // most


def _sample(data: Data, axes: int) -> Data:
    some, batch = _spread(data, axes, _MOST_ENTRIES), data.y.shape[:-axes]
    return data if len(some) == math.prod(batch) else select(data, batch, axes, some)


def _untrained(data: Data, settings: dict[str, Any], grid: tuple[int, ...], rival: BOSSAMP) -> BOSSAMP:
    operator, y = data.operator, data.y
    blocks = y.shape[-2] if len(own_axes(rival)) == 2 else 1
    axes: Any = False
    if blocks > 1 and rival.decorrelate and is_one_for_all_blocks(operator):
        # The same axes for all problems, so that what one block says of another stays the same.
        pooled = end_to_end(y)
        if are_correlated(pooled) and not are_unlike(pooled):
            axes = principal_axes(pooled)
    is_complex = (y.is_complex() or operator.is_complex) and not (settings["real"] or operator.real_domain)
    context = Context(grid, blocks, is_complex=is_complex, depth=usual_depth(grid))
    common = {name: settings[name] for name in ("basis", "likelihood", "real")}
    stopping = {"max_iter": min(_DEPTH, settings["max_iter"]), "tol": _TOLERANCE}
    tune = ("noise",) * (data.noise is None)
    return data.solver(
        common
        | stopping
        | {"prior": context, "linear": "vamp", "damping": _DAMPING, "decorrelate": axes, "tune": tune},
        own=False,
    )


def _course(solver: BOSSAMP, data: Data) -> tuple[Course, list[float]]:
    """Few entries get more iterations, which cost them little, and fewer steps, which would only overfit."""
    context = solver.prior
    entries = data.y[..., 0].numel() * math.prod(context.shape)
    iterations, rate = min(44, max(27, 2**21 // entries)), _PACE / max(40, context.predictor.layout.features)
    course = Course(solver, data, steps=min(45, max(10, entries // 700)), batch=1024 if entries > 2**17 else 512)
    context.measure_unit(course.state.variance[..., :1].sqrt())
    return course, [rate * min(1, 1.6 - 1.55 * step / iterations) for step in range(iterations)]
