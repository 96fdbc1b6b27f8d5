"""Which problems go on after an iteration. A NaN fails every comparison, and so stops."""

from collections.abc import Callable

import torch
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
    step = vector_norm(new.x - old.x, dim=axes)
    going = step > tol * vector_norm(old.x, dim=axes)
    return going if new.unsettled is None else going | (new.unsettled.any(axes) & (step > 0))


def by_error(old: State, new: State, tol: Tensor, axes: tuple[int, ...]) -> Tensor:
    """Likewise, but not to polish digits far below each entry's own error.

    A step that is small beside the error may also be one of many, on a plateau or while the tuning creeps towards a
    better prior. But then the support moves too.
    """
    support = new.support_probability
    shift = support - old.support_probability
    news = torch.addcmul(abs2(new.x - old.x) / new.variance, shift, shift, value=(_OF_ERROR / _OF_SUPPORT) ** 2)
    gains = news.nansum(axes) > _OF_ERROR**2 * support.sum(axes)
    return by_step(old, new, tol, axes) & (gains if new.unsettled is None else gains | new.unsettled.any(axes))


RULES: dict[str, Rule] = {"step": by_step, "error": by_error}
