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
from .course import Course, progress_bar
from .request import Data, Evidence, Found
from .unseen import Split

_DAMPING = 0.2
# Similar blocks share their first errors, which a context would learn as signal. So it settles before it adapts.
_SETTLING, _ADAPTING, _LAST = 10, 12, 12
_STEPS, _BATCH, _RATE = 50, 512, 1e-3
_CHECK_STEPS, _ANNEALED_STEPS = 20, 40
_NOISE_OVER_LEVEL = 2.0
_FIELDS = ("x", "variance", "support_probability", "iterations", "status", "noise_variance")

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
        return (_fields(result), evidence), solver
    if adapt:
        return _by_vamp(data, common, False, lambda: None)
    return ((_fields(result), evidence), solver) if solver.likelihood else _annealed(data, common, lambda: None)


def _annealed(data: Data, common: dict[str, Any], tick: Any) -> tuple[_Answer, BOSSAMP]:
    def solver(noise: Tensor, steps: int) -> BOSSAMP:
        return data._replace(noise=noise).solver(common | {"linear": "annealed", "max_iter": steps}, own=False)

    split, zero = Split(data, None, _held_out(data)), torch.zeros_like(data.y[..., :1].real)
    noise = zero if data.noise is None else data.noise
    trial = solver(noise, _CHECK_STEPS)
    state, problem, frame = trial.entering(split.kept.y, split.kept.operator, noise)
    errors, levels, iterates = [], [], []
    for _ in range(_CHECK_STEPS):
        levels.append(trial.first_layer.linear.decouple(state, problem).noise)
        state = trial.first_layer(state, problem)
        iterates.append(frame.leave(state.x, state.variance))
        errors.append(float(abs2(split.residuals(iterates[-1].x)).mean()))
    tick()
    best = min(range(_CHECK_STEPS), key=errors.__getitem__)
    if data.noise is None and best < _CHECK_STEPS - 1 and errors[-1] > 1.005 * errors[best]:
        # Below some level the denoiser starts to keep the noise, and the held-out error rises again.
        noise = _NOISE_OVER_LEVEL**2 * levels[best] / trial.first_layer.linear.gain(problem).square()  # type: ignore[operator]
        noise = (noise * (1 + (problem.y.shape[-1] > split.kept.y.shape[-1]))).clamp(max=0.8 * errors[best])
    final = solver(noise, _ANNEALED_STEPS)
    result = data._replace(noise=noise).solved_by(final)
    tick()
    partial = dataclasses.replace(result, x=iterates[best].x)
    return (_fields(result), split.evidence(partial, result.x)), final


def _held_out(data: Data) -> float:
    """The share of the rows. A picture's error sits in few places, so a handful of rows would miss it."""
    return min(0.2, max(0.04, 100 / data.operator.shape[0]))


def _fields(result: Result) -> dict[str, Tensor]:
    return {name: getattr(result, name) for name in _FIELDS}
