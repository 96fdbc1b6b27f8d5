"""The solver for one attempt."""

from functools import lru_cache
from typing import Any

from ..solver import BOSSAMP
from ..structures import Groups
from .request import Data

DAMPING = {"amp": 0.0, "vamp": 0.3, "ep": 0.5}

_SBL_TOLERANCE = 30  # Its variances creep for long, and its selection refits them anyway.
_USUAL_TOLERANCE = 1e-4  # Who asks for less wants the digits.


def with_stage(settings: dict[str, Any], linear: str, damping: float | None = None) -> dict[str, Any]:
    settings = settings | {"linear": linear, "damping": DAMPING.get(linear, 0.0) if damping is None else damping}
    # Where the prior is given or the steps are damped, the variance is no measure of what is left to gain.
    plain = linear == "amp" and not damping and "prior" in settings["tune"] and not settings["likelihood"]
    if plain and settings["tol"] >= _USUAL_TOLERANCE:
        settings["stop"] = "error"
    if linear == "sbl":
        settings |= {"tol": _SBL_TOLERANCE * settings["tol"], "decorrelate": False, "bands": None}
    return settings


def solver_for(data: Data, settings: dict[str, Any], linear: str, damping: float | None = None) -> BOSSAMP:
    """One that holds nothing of the user's serves later calls too, since building it is an eighth of a small solve.

    It then has no operator, and must be neither changed nor handed out.
    """
    settings = with_stage(settings, linear, damping)
    structure, given = settings["structure"], (data.noise, settings["basis"], settings["likelihood"])
    size = structure.size if type(structure) is Groups else None
    if "prior" in settings["tune"] and (size or structure is None) and all(v is None for v in given) and data.y.is_cpu:
        return _reusable(**settings | {"structure": size})
    return data.solver(settings)


@lru_cache(maxsize=32)
def _reusable(structure: int | None, **settings: Any) -> BOSSAMP:
    return BOSSAMP(None, structure=None if structure is None else Groups(structure), **settings)
