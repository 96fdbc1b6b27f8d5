"""What training asks of a network, and how the network takes its examples."""

from typing import Any

from torch import nn

from ..baselines import BlockLISTA
from ..operators import Operator
from ..solver import BOSSAMP
from .examples import MEASUREMENTS, Reader


def check_kind(net: Any) -> None:
    if not isinstance(net, BOSSAMP | BlockLISTA):
        raise TypeError(f"Training takes an unfolded solver or a BlockLISTA, not a {type(net).__name__}.")


def check_trainable(net: Any, roles: tuple[str, ...]) -> None:
    """Refuse a network that cannot be trained on examples with these `roles`."""
    check_kind(net)
    if not any(parameter.requires_grad for parameter in net.parameters()):
        raise ValueError(
            'This solver has nothing to learn. Unfold it first: solver.unfold(8, learn=("damping", "prior")). '
            "If it is frozen, call requires_grad_() on the parts to train."
        )
    if net.operator is not None and len(net.operator.batch_shape) >= problem_axes(net):
        raise ValueError(
            f"The solver holds matrices of batch shape {net.operator.batch_shape}, but a batch's examples change from "
            "step to step. Build it with operator=None, and pass the stack to fit as operator, one for each example."
        )
    if roles != MEASUREMENTS:
        return
    if is_learned(net.operator):
        raise ValueError("Measurements alone cannot train the matrix that took them. Detach it, or pass signals.")
    check_rows_can_hide(net)


def check_rows_can_hide(net: Any) -> None:
    if obstacle := why_all_rows_are_needed(net):
        raise ValueError(f"{obstacle} cannot solve with rows hidden, so it needs signals.")


def why_all_rows_are_needed(net: Any) -> str | None:
    """What keeps the network from solving with only some rows of an operator, if anything does."""
    if isinstance(net, BlockLISTA):
        return "BlockLISTA"
    if net.intercept or net.noise_covariance is not None:
        return "A solver with an intercept or a noise_covariance"
    if net.likelihood is None or net.operator is None:
        return None
    try:
        net.likelihood.check(net.operator.shape[0] - 1)
    except ValueError:
        return "A likelihood with limits for each row"
    return None


def is_learned(operator: Operator | None) -> bool:
    return operator is not None and any(tensor.requires_grad for tensor in operator.held_tensors())


def problem_axes(net: nn.Module) -> int:
    """2 if the network solves joint blocks (B, N), and otherwise 1."""
    return net.first_layer.denoiser.problem_axes if isinstance(net, BOSSAMP) else 1


def reader_for(net: Any, roles: tuple[str, ...], operator: Operator | None = None) -> Reader:
    """`operator` measures the examples that bring none. By default it is the network's own."""
    if operator is None:
        operator = net.operator
    return Reader(
        roles,
        None if operator is None else operator.shape,
        problem_axes(net),
        allows_gaps=getattr(net, "likelihood", None) is not None,
        takes_operators=isinstance(net, BOSSAMP),
    )
