"""`recover` under a sparse prior: which stages to try, in which precision, and with the blocks together or apart."""

from typing import Any

import torch

from ..operators import Dense
from ..operators.base import is_one_for_all_blocks
from ..priors import SparseMixture
from ..solver import BOSSAMP
from ..structures import Groups, Joint
from ..structures.base import Unstructured
from .attempts import solve_by_plan
from .blocks import are_unlike, together_or_apart
from .diagnosis import Plan, plan_for
from .learning import learn
from .precision import in_single_precision
from .request import Data, Found, energy_of
from .solvers import solver_for

_LEAST_ROUNDED = 2**17  # Entries of a matrix. Below that the products are not where the time goes.
_ABOVE_ROUNDING = 1e-6  # The least error, over the power of y, that float32 leaves as it is.


def sparse(
    data: Data, settings: dict[str, Any], linear: str | None, may_round: bool = False, is_lent: bool = False
) -> Found:
    """If it `may_round`, a large matrix that suits AMP is tried in float32 first.

    One that `is_lent` is the caller's array. Any solve but that one takes a copy, since its solver outlives the call.
    """
    operator, plan = data.operator, None
    large = isinstance(operator, Dense) and operator.matrix.numel() >= _LEAST_ROUNDED
    if may_round and large and linear is None and operator.dtype in (torch.float64, torch.complex128):
        single = in_single_precision(data)
        if single is not data and energy_of(single.operator, torch.float32).all():
            plan, solver = _planned(single, settings, None)
            if solver:
                found = _solved(single, settings, None, plan, solver)
                if (found.evidence.error > _ABOVE_ROUNDING * found.evidence.power).all():
                    return found._replace(data=single)
    if is_lent:
        operator.matrix = operator.to_dense().clone()
    return _solved(data, settings, linear, *((plan, None) if plan else _planned(data, settings, linear)))


def learned_or_sparse(
    data: Data, settings: dict[str, Any], linear: str | None, grid: tuple[int, ...], progress: bool | None
) -> Found:
    """Under a context that is learned on the `grid`, unless the tuned mixture does as well."""
    plan, solver = _planned(data, settings, linear)
    solver = solver or solver_for(data, settings, plan.stages[0])
    if isinstance(learned := learn(in_single_precision(data), settings, grid, solver, progress), Found):
        return learned
    found = _solved(data, settings, linear, plan, solver)
    return found._replace(notes=[learned, *found.notes])


def _planned(data: Data, settings: dict[str, Any], linear: str | None) -> tuple[Plan, BOSSAMP | None]:
    """The plan and, if that starts with AMP, its solver. The plan is made for the operator as the layers see it."""
    if linear is not None:
        return Plan((linear,), "it was asked for"), None
    solver = solver_for(data, settings, "amp")
    ready, joint = solver.prepared_for(data.operator, data.y.dtype), isinstance(solver.structure, Joint)
    sbl_knows_all = (
        isinstance(solver.prior, SparseMixture)
        and solver.normalize
        and isinstance(getattr(solver.structure, "groups", solver.structure), Groups | Unstructured | None)
        and not (settings["bands"] is not None or solver.likelihood)
        and (not joint or is_one_for_all_blocks(data.operator))
    )
    plan = plan_for(ready.operator, ready.energy, ready.recipe.dtype, data.y.shape[-2] if joint else 1, sbl_knows_all)
    return plan, solver if plan.stages[0] == "amp" else None


def _solved(data: Data, settings: dict[str, Any], linear: str | None, plan: Plan, solver: BOSSAMP | None) -> Found:
    found, structure = solve_by_plan(plan, settings, data, solver), settings["structure"]
    # Where the signal is only compressible, as in a named basis, a shared support is but a rough guess.
    if isinstance(structure, Joint) and settings["bands"] is not None and (unlike := are_unlike(data.y)).any():
        apart = sparse(data, settings | {"structure": structure.groups, "decorrelate": False}, linear)
        return together_or_apart(found, apart, unlike)
    return found
