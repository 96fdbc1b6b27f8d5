"""What a layer reads and what it hands on. Every tensor here has all the leading axes of the batch."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from ..operators import Operator


class Problem(NamedTuple):
    """What stays the same from one iteration to the next. `BOSSAMP.start` makes it."""

    y: Tensor  # (..., M)
    operator: Operator
    step: Tensor  # (..., N or 1): one over each column's energy, and 0 for a zero column.
    blind: Tensor  # (..., N or 1): an effective noise that drowns everything for a zero column, else 0.
    floor: Tensor  # (..., 1): the least noise variance that rounding lets us tell from none.
    factors: Any = None  # What else the linear stage has prepared.


class State(NamedTuple):
    """One iterate."""

    x: Tensor  # (..., N): the estimate.
    variance: Tensor  # (..., N)
    support_probability: Tensor  # (..., N)
    extrinsic: Tensor  # (..., N): the group update's L-values, to which a layer adds its own prior's.
    messages: Tensor | None  # What the structure keeps.
    noise_variance: Tensor | None  # (..., 1), where it is known or tuned.
    prior: dict[str, Tensor]  # Those of the prior's parameters that each problem has for itself.
    residual: Tensor | None = None  # (..., M), in AMP.
    belief_mean: Tensor | None = None  # (..., N), in VAMP and EP.
    belief_variance: Tensor | None = None  # (..., 1) in VAMP, (..., N) in EP.
    sharpening: Tensor | None = None  # (..., 1): whether that belief is still narrowing fast.


Step = Callable[[State, Problem], State]
