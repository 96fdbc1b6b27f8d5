"""Holding an operator that may be the caller's, without ever changing it."""

import copy
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from ..operators import Dense, Operator, as_operator
from ..utilities.tensors import Module
from .inputs import check_entries


class Borrower(Module):
    """It shares its operators with the caller, until `.to()` or `load_state_dict` would change one. Then it copies."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        for name, operator in self._operators():
            samples = [tensor.new_empty(0) for tensor in operator.held_tensors()]
            # The device is asked for first, since the new one may lack the sample's type.
            if not samples or any(fn(each.bool()).device != each.device or fn(each) is not each for each in samples):
                self._take(name, operator)
        return super()._apply(fn, recurse)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        for name, operator in self._operators():
            if any(key.startswith(f"{args[1]}{name}.") for key in args[0]):
                self._take(name, operator)
        super()._load_from_state_dict(*args, **kwargs)

    def _operators(self) -> list[tuple[str, Operator]]:
        own = self.__dict__.get("_own", {})
        return [
            (name, part)
            for name, part in self.named_children()
            if isinstance(part, Operator) and own.get(name) is not part
        ]

    def _take(self, name: str, operator: Operator) -> None:
        mine = copy_of(operator)
        setattr(self, name, mine)
        self.__dict__["_own"] = {**self.__dict__.get("_own", {}), name: mine}


def learned_tensors(operator: Operator | None) -> dict[int, Any]:
    """A memo for `deepcopy`. What requires a gradient belongs to the caller, so that a copy goes on sharing it."""
    if operator is None:
        return {}
    return {id(tensor): tensor for tensor in operator.held_tensors() if tensor.requires_grad}


def copy_of(operator: Operator) -> Operator:
    shared = learned_tensors(operator) | {id(parameter): parameter for parameter in operator.parameters()}
    for part in operator.modules():  # Users' functions need not be copyable, and neither call changes them.
        shared |= {id(value): value for value in vars(part).values() if not isinstance(value, dict | Tensor)}
    return copy.deepcopy(operator, shared)


def own_operator(given: Any) -> Operator:
    """A tensor is copied at once, unless it requires a gradient."""
    operator = as_operator(given)
    check_entries(operator)
    if isinstance(given, Tensor) and isinstance(operator, Dense) and not given.requires_grad:
        with torch.inference_mode(False):
            return Dense(operator.matrix.clone(memory_format=torch.contiguous_format))
    return operator
