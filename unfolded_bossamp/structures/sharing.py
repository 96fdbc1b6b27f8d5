"""Which entries and blocks share one variance in sparse Bayesian learning."""

from typing import NamedTuple

import torch
from torch import Tensor

from .base import Structure, Unstructured
from .groups import Groups
from .joint import Joint


class Sharing(NamedTuple):
    groups: Groups | None
    is_joint: bool

    @staticmethod
    def is_possible(structure: Structure | None) -> bool:
        inner = structure.groups if isinstance(structure, Joint) else structure
        return isinstance(inner, Groups | Unstructured | None)

    @staticmethod
    def of(structure: Structure) -> "Sharing":
        inner = structure.groups if isinstance(structure, Joint) else structure
        return Sharing(inner if isinstance(inner, Groups) else None, isinstance(structure, Joint))

    def sum_over_group(self, values: Tensor) -> Tensor:
        """For each entry."""
        return values if self.groups is None else self.groups.spread(self.groups.pool(values))

    def labels(self, like: Tensor) -> tuple[Tensor, int]:
        """Each entry's group, and the number of groups, for vectors `like` these."""
        numbers = torch.arange(like.shape[-1], device=like.device)
        if self.groups is None:
            return numbers, like.shape[-1]
        count = self.groups.pool(like).shape[-1]
        return self.groups.spread(numbers[:count]), count

    def mean_over_blocks(self, values: Tensor) -> Tensor:
        return values.mean(-2, keepdim=True) if self.is_joint else values

    def of_first_block(self, values: Tensor) -> Tensor:
        return values[..., :1, :] if self.is_joint else values

    def with_block_axis(self, values: Tensor) -> Tensor:
        """(..., B, N), even if there is one block."""
        return values if self.is_joint else values.unsqueeze(-2)

    def without_block_axis(self, values: Tensor) -> Tensor:
        """The inverse of `with_block_axis`."""
        return values if self.is_joint else values.squeeze(-2)
