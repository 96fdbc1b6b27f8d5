"""Steps 1 and 3 of an iteration: how `y = A x + w` becomes one noisy look at each entry, and what is fed back."""

from .amp import AMP
from .annealed import Annealed
from .base import Stage
from .covariance import Covariance
from .ep import EP
from .proximal import Proximal
from .sbl import SBL
from .vamp import VAMP

__all__ = ["AMP", "EP", "SBL", "VAMP", "Annealed", "Covariance", "Proximal", "Stage"]

BY_NAME: dict[str, type[Stage]] = {stage.name: stage for stage in (AMP, VAMP, EP, SBL, Covariance, Annealed, Proximal)}


def stage_of(linear: str | Stage) -> Stage | type[Stage]:
    """Something to ask what the stage declares."""
    return BY_NAME[linear] if isinstance(linear, str) else linear
