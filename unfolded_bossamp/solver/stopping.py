"""Which problems go on after an iteration. A NaN fails every comparison, and so stops."""

from collections.abc import Callable

from torch import Tensor
from torch.linalg import vector_norm

from ..messages import State
from ..utilities.tensors import abs2

Rule = Callable[[State, State, Tensor, tuple[int, ...]], Tensor]

# What is negligible, as a root mean square over the support: a step in standard deviations, and one in probability.
_OF_ERROR = 0.05
_OF_SUPPORT = 1e-4


def by_step(old: State, new: State, tol: Tensor, axes: tuple[int, ...]) -> Tensor:
    """The paper's rule: while `x` moves by more than `tol` of its size."""
    return _moves_much(new.x - old.x, old, new, tol, axes)


def by_error(old: State, new: State, tol: Tensor, axes: tuple[int, ...]) -> Tensor:
    """Likewise, but not to polish digits far below each entry's own error.

    A step that is small beside the error may also be one of many, on a plateau or while the tuning creeps towards a
    better prior. But then the support moves too.
    """
    change = new.x - old.x
    support = new.support_probability
    shift = support - old.support_probability
    movement = abs2(change).div_(new.variance)
    movement.addcmul_(shift, shift, value=(_OF_ERROR / _OF_SUPPORT) ** 2)
    gains = movement.nansum(axes) > _OF_ERROR**2 * support.sum(axes)
    if new.unsettled is not None:
        gains = gains | new.unsettled.any(axes)
    return gains & _moves_much(change, old, new, tol, axes)


def _moves_much(change: Tensor, old: State, new: State, tol: Tensor, axes: tuple[int, ...]) -> Tensor:
    step = vector_norm(change, dim=axes)
    going = step > tol * vector_norm(old.x, dim=axes)
    if new.unsettled is None:
        return going
    return going | (new.unsettled.any(axes) & (step > 0))


RULES: dict[str, Rule] = {"step": by_step, "error": by_error}
