"""Joint blocks of very different size, which may be better solved apart."""

import dataclasses
import math

from torch import Tensor

from ..solver import Result
from ..solver.batches import choose
from ..solver.frame import root_mean_square
from .request import Found, per_problem

_UNLIKE = 6  # The strongest block's size over the weakest one's.


def are_unlike(y: Tensor) -> Tensor:
    """For each problem. A shared support and a rotation both hand the strong blocks' errors on to the weak ones."""
    size = root_mean_square(y.nan_to_num(0.0)).squeeze(-1)
    return size.amax(-1) > _UNLIKE * size.masked_fill(size == 0, math.inf).amin(-1)


def together_or_apart(together: Found, apart: Found, unlike: Tensor) -> Found:
    """Blocks that are `unlike` stay together only if that clearly predicts unseen measurements better."""
    errors = [(each.evidence.error / each.evidence.power).nan_to_num(0.0).mean((-2, -1)) for each in (apart, together)]
    parted = unlike & ~(errors[0] > errors[1] * (1 + 3 * (2 / together.evidence.rows.sum((-2, -1))).sqrt()))
    if not parted.any():
        return together
    worst = {name: getattr(apart.result, name).amax(-1) for name in ("iterations", "status")}
    fields = map(per_problem, (dataclasses.replace(apart.result, **worst), together.result))
    result = Result(**choose(parted, *fields), linear=together.result.linear)
    note = f"The blocks of {int(parted.sum())} of {parted.numel()} problems differ much in size, and do better apart."
    solver = apart.solver if 2 * parted.sum() > parted.numel() else together.solver
    return Found(result, choose(parted, apart.evidence, together.evidence), solver, [*together.notes, note])
