"""`prior="picture"`: the shipped context, adapted to each picture where the errors are white."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from .._tensors import abs2, real_type
from ..denoisers import Context
from ..operators import Mask, MaskedFourier, Operator
from ..solver import BOSSAMP, Result
from ..solver.batches import concatenate, map_leaves, select
from ..stages import Annealed
from .course import Course, progress_bar
from .request import Data, Evidence, Found, per_problem
from .unseen import Split

_DAMPING = 0.2
# Similar blocks share their first errors, which a context would learn as signal. So it settles before it adapts.
_SETTLING, _ADAPTING, _LAST = 10, 12, 12
_STEPS, _BATCH, _RATE = 50, 512, 1e-3
_CHECK_STEPS, _ANNEALED_STEPS = 20, 40
_NOISE_OVER_LEVEL = 2.0

_Answer = tuple[dict[str, Tensor], Evidence]


def recover_pictures(
    data: Data, settings: dict[str, Any], grid: tuple[int, ...], linear: str | None, adapt: bool, progress: bool | None
) -> Found:
    common = {"prior": Context.picture(grid), "real": settings["real"], "likelihood": settings["likelihood"], "tol": 0}
    white = linear == "vamp" or (linear is None and (common["likelihood"] or _scrambles(data.operator, data.y, grid)))
    batch = data.y.shape[:-1]
    count, total = math.prod(batch), _SETTLING + _ADAPTING + _LAST
    with progress_bar(
        "Recovering pictures", count * (total if white else 2), progress, count * math.prod(grid) > 2**15
    ) as tick:
        # One by one, since each has a prior and a noise of its own, and is a batch of pixels already.
        each = [select(data, batch, 1, torch.tensor([index], device=data.y.device)) for index in range(count)]
        answers, solvers = zip(
            *(_by_vamp(one, common, adapt, tick) if white else _annealed(one, common, tick) for one in each),
            strict=True,
        )
    fields, evidence = map_leaves(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), concatenate(answers))
    stages = sorted({solver.linear for solver in solvers})
    notes = [
        "Solved with VAMP and the picture prior" + ", adapted to each picture." * adapt + "." * (not adapt)
        if white
        else "Solved with the annealed stage and the picture prior, unadapted, as the errors here are not white."
    ]
    if white and "annealed" in stages:
        notes.append("Where VAMP did not settle, the annealed stage took over.")
    own = {"operator": data.operator, "noise_variance": fields["noise_variance"].mean(), "tune": ()}
    solver = BOSSAMP(**solvers[0].arguments() | own | ({"prior": common["prior"]} if count > 1 else {}))
    return Found(Result(**fields, linear=stages[0]), evidence, solver, notes)


def _scrambles(operator: Operator, y: Tensor, grid: tuple[int, ...]) -> bool:
    """Whether it measures single pixels and waves alike, as a random matrix does and no mask or blur."""
    if any(isinstance(part, Mask | MaskedFourier) for part in operator.modules()):
        return False
    n, dtype = operator.shape[1], real_type(y.dtype)
    index, turns = torch.arange(n, device=y.device), torch.arange(1, 9, device=y.device)[:, None]
    pixels = (index == (turns * 7919 + n // 3 * turns) % n).to(dtype)
    rows, columns = (index // (n // grid[0])).to(dtype), (index % (n // grid[0])).to(dtype)
    # Whole periods, so that a mask of frequencies has each or has not.
    waves = torch.cos(
        2 * math.pi * (turns * (2 * turns - 1) * rows / grid[0] + (turns - 1) ** 2 * columns / (n // grid[0]))
    )
    probes = torch.cat([pixels, waves]).unflatten(0, (-1, *(1,) * len(operator.batch_shape)))
    gains = abs2(operator(probes)).sum(-1) / probes.square().sum(-1)
    return bool(gains.min() > 0.2 * gains.max())


def _by_vamp(data: Data, common: dict[str, Any], adapt: bool, tick: Any) -> tuple[_Answer, BOSSAMP]:
    tune, depth = ("noise",) * (data.noise is None), _SETTLING + _ADAPTING + _LAST
    solver = data.solver(common | {"linear": "vamp", "damping": _DAMPING, "tune": tune, "max_iter": depth}, own=False)
    split = Split(data, solver.likelihood, _held_out(data))
    course = Course(solver, split.kept, _STEPS * adapt, _BATCH, tick)
    rates = [_RATE * min(1, 1.5 - 1.4 * step / (_ADAPTING + _LAST)) for step in range(_ADAPTING + _LAST)]
    settled = course.run([0.0] * _SETTLING)
    partial = course.run(rates[:_ADAPTING])
    course.turn_to(data)
    result = course.run(rates[_ADAPTING:])
    evidence, before = split.evidence(partial, result.x), split.evidence(settled, result.x)
    # Adapting can feed on its own errors, and a few blocks can run away.
    if bool((evidence.error < 1.3 * before.error) & (evidence.drift < 2 * evidence.error)) or not data.y.any():
        return (per_problem(result), evidence), solver
    if adapt:
        return _by_vamp(data, common, False, lambda: None)
    return ((per_problem(result), evidence), solver) if solver.likelihood else _annealed(data, common, lambda: None)


def _annealed(data: Data, common: dict[str, Any], tick: Any) -> tuple[_Answer, BOSSAMP]:
    # Between missing pixels momentum overshoots, and wide gaps need a high start.
    stage = Annealed(high=0.3, momentum=0.3) if isinstance(data.operator, Mask) else Annealed()

    def solver(noise: Tensor, steps: int) -> BOSSAMP:
        return data._replace(noise=noise).solver(common | {"linear": stage, "max_iter": steps}, own=False)

    split = Split(data, None, _held_out(data))
    noise = torch.zeros_like(data.y[..., :1].real) if data.noise is None else data.noise
    trial, path = solver(noise, _CHECK_STEPS), []
    state, problem, frame = trial.entering(split.kept.y, split.kept.operator, noise)
    for _ in range(_CHECK_STEPS):
        level, state = stage.decouple(state, problem).noise, trial.first_layer(state, problem)
        path.append((level, x := frame.leave(state.x).x, abs2(split.residuals(x))))
    tick()
    level, x, squares = min(path, key=lambda step: float(step[2].mean()))
    # Below some level the denoiser starts to keep the noise, and the held-out error rises again. Noise that is assumed
    # costs far more than noise that is missed, so that rise must be beyond doubt.
    rise = path[-1][2] - squares
    if data.noise is None and rise.mean() > 3 * rise.std() / rise.numel() ** 0.5:
        parts = 1 + (problem.y.shape[-1] > split.kept.y.shape[-1])
        noise = (parts * _NOISE_OVER_LEVEL**2 * level / stage._gain(problem).square()).clamp(max=squares.median() * 1.5)
    else:
        x = path[-1][1]
    final = solver(noise, _ANNEALED_STEPS)
    result = data._replace(noise=noise).solved_by(final)
    tick()
    return (per_problem(result), split.evidence(dataclasses.replace(result, x=x), result.x)), final


def _held_out(data: Data) -> float:
    """The share of the rows. A picture's error sits in few places, so a handful of rows would miss it."""
    return min(0.2, max(0.04, 100 / max(1, int(data.y.count_nonzero()))))
