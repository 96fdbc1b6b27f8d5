"""Blocks that share their support."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .base import Remembering, Structure, Unstructured, per_entry
from .sums import others_on_axis


class Joint(Remembering):
    """The blocks on the axis before the last, (..., B, N), have one support, which may have `groups` of its own."""

    problem_axes = 2

    def __init__(self, groups: Structure | None = None) -> None:
        super().__init__()
        if isinstance(groups, Joint) or not isinstance(groups, Structure | None):
            raise TypeError(f"Joint takes the structure of one block, such as Groups(size=5), not {groups!r}.")
        self.groups = Unstructured() if groups is None else groups
        self.groups_per_entry = self.groups.groups_per_entry

    def check(self, n: int) -> None:
        self.groups.check(n)

    def sample_support(self, shape: Sequence[int], density: Any, generator: torch.Generator | None = None) -> Tensor:
        shared = per_entry(density, shape).mean(-2, keepdim=True)
        return self.groups.sample_support(shared.shape, shared, generator).expand(tuple(shape))

    def __repr__(self) -> str:
        return "Joint()" if isinstance(self.groups, Unstructured) else f"Joint({self.groups})"

    def first_messages(self, zeros: Tensor, prior_l_value: Tensor) -> tuple[Tensor, Tensor | None]:
        extrinsic, messages = self.groups.first_messages(zeros[..., :1, :], _over_blocks(prior_l_value))
        return extrinsic.expand_as(zeros), messages

    def pass_messages(
        self, evidence: Tensor, prior_l_value: Tensor, messages: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        # An entry hears from the rest of its group in all blocks, and from itself in the other blocks.
        pooled = evidence.sum(-2, keepdim=True)
        from_other_entries, messages = self.groups.pass_messages(pooled, _over_blocks(prior_l_value), messages)
        from_other_blocks = others_on_axis(evidence, -2)
        return from_other_entries + from_other_blocks, messages


def _over_blocks(prior_l_value: Tensor) -> Tensor:
    return prior_l_value.mean(-2, keepdim=True) if prior_l_value.ndim > 1 else prior_l_value
