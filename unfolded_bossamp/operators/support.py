"""Where a signal can be nonzero at all."""

from torch import Tensor

from .base import Operator
from .coils import MultiCoil


def support_of(operator: Operator) -> Tensor | None:
    """True on the entries (..., N) that belong to the signal, or None if all do.

    A pixel that a mask has dropped is to be filled in. But coil maps are zero where there is nothing to see.
    """
    for part in operator.modules():
        if isinstance(part, MultiCoil):
            return (part.maps != 0).any(-3).flatten(-2)
    return None
