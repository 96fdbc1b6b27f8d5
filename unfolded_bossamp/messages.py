"""What the three parts of a layer hand each other. They know nothing else of one another.

Every tensor here has all the leading axes of the batch, if only as a view, so that the driver can drop finished
problems from any state without knowing its fields.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from .operators import Operator
from .utilities.values import Learned


class Problem(NamedTuple):
    """What stays the same from one iteration to the next. `BOSSAMP.start` makes it."""

    y: Tensor  # (..., M)
    operator: Operator
    energy: Tensor  # (..., N or 1): each column's squared norm.
    step: Tensor  # (..., N or 1): one over that, and 0 for a zero column.
    blind: Tensor  # (..., N or 1): an effective noise that drowns everything for a zero column, else 0.
    floor: Tensor  # (..., 1): the least noise variance that rounding lets us tell from none.
    prepared: Any = None  # What the stage's `prepare` returned. Its tensors alone need no leading axes.
    constants: Any = None  # What the stage's `start` worked out from `y`.
    grid: tuple[int, ...] = ()  # The signal's shape, if the operator knows it.
    depth: int = 1  # The most iterations that will be run.
    structure: Any = None  # Which entries are zero together, if the denoiser has a structure.
    power: Any = None  # (..., 1): the mean square of `y` or, where that is zero, what the prior expects.

    def power_of(self, variance: Tensor) -> Tensor:
        """The mean variance (..., 1) of an entry of `A x`, if those of `x` (..., N) are independent with this one."""
        return (variance * self.energy).sum(-1, keepdim=True) / self.y.shape[-1]


class State(NamedTuple):
    """One iterate: the paper's quantities, and then each part's own share."""

    x: Tensor  # (..., N): the estimate.
    variance: Tensor  # (..., N)
    support_probability: Tensor  # (..., N)
    extrinsic: Tensor  # (..., N): the group update's L-values, to which a layer adds its own prior's.
    residual: Tensor | None  # (..., M), in AMP.
    noise_variance: Tensor | None  # (..., 1), where it is known or tuned.
    prior: dict[str, Tensor]  # Those of the prior's parameters that each problem has for itself.
    stage: Any = None
    denoiser: Any = None
    likelihood: Any = None
    unsettled: Tensor | None = None  # (..., 1): where a part wants to go on, although `x` hardly moves.
    symbol_probability: Tensor | None = None  # (..., N, values), if the nonzeros come from an alphabet.
    learned: Learned | None = None  # The learned values of all layers, if they were worked out beforehand.

    def measurements(self, problem: Problem) -> tuple[Tensor, Any]:
        """What a stage takes for `y` and the variance of its Gaussian noise: the likelihood's stand-ins, if any."""
        return (problem.y, self.noise_variance) if self.likelihood is None else self.likelihood[:2]

    def after(self, posterior: "Denoised") -> "State":
        """With the posterior's variance and support. Its mean is the stage's to damp."""
        support = posterior.support_probability
        if support is None:
            support = self.support_probability
        return self._replace(variance=posterior.variance, support_probability=support)

    def estimate(self) -> "State":
        """Without the parts' shares, which do not outlive the iterations."""
        return self._replace(residual=None, stage=None, denoiser=None, likelihood=None, unsettled=None)


class Look(NamedTuple):
    """From the stage to the denoiser: u = x + N(0, noise), entry by entry. The field calls `u` the pseudo-data."""

    u: Tensor  # (..., N)
    noise: Tensor  # (..., N or 1)
    work: Any = None  # What the stage wants back for its residual.
    scale: Tensor | None = None  # The layer's learned factor, which `noise` includes.

    def scaled(self, scale: Tensor | None) -> "Look":
        return self if scale is None else Look(self.u, self.noise * scale, self.work, scale)


class Denoised(NamedTuple):
    """From the denoiser to the stage. `variance` is the look's noise times the derivative of `mean` in `u`."""

    mean: Tensor  # (..., N)
    variance: Tensor  # (..., N)
    support_probability: Tensor | None = None  # (..., N), if the denoiser knows of zeros.
    work: Any = None  # What the denoiser wants back for its two updates.


class Prediction(NamedTuple):
    """From the stage to the likelihood: what the other measurements say of each entry of `A x`."""

    mean: Tensor  # (..., M)
    variance: Tensor  # (..., M or 1)


Step = Callable[[State, Problem], State]
