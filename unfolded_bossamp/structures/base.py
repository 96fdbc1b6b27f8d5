"""The structure's interface."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..utilities.tensors import Module, as_tensor


class Structure(Module):
    """Turns what is known of some entries into what is known of the others.

    A subclass defines `group_update`. Its `nn.Parameter`s are trained if "structure" is learned.
    """

    # The trailing axes of `x` that make up one problem.
    problem_axes = 1

    # In how many groups an entry is, on average.
    groups_per_entry = 1.0

    def group_update(self, evidence: Tensor, prior_l_value: Tensor) -> Tensor:
        """The extrinsic L-values (..., N): what the other entries' `evidence` (..., N) says of each entry.

        L-values are log P(zero) / P(nonzero). `prior_l_value` broadcasts against `evidence`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define group_update(evidence, prior_l_value).")

    def check(self, n: int) -> None:
        """Raise a ValueError unless the structure fits signals of `n` entries."""

    def sample_support(self, shape: Sequence[int], density: Any, generator: torch.Generator | None = None) -> Tensor:
        """Random supports of this shape, as booleans, with each group active with probability `density`."""
        raise TypeError(f"{type(self).__name__} is no model of the support, so it cannot draw one.")

    def first_messages(self, zeros: Tensor, prior_l_value: Tensor) -> tuple[Tensor, Tensor | None]:
        """The extrinsic L-values and the messages before there is any evidence."""
        return zeros, None

    def pass_messages(
        self, evidence: Tensor, prior_l_value: Tensor, messages: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """The group update, for a structure that keeps messages from one iteration to the next."""
        return self.group_update(evidence, prior_l_value), None


class Remembering(Structure):
    """A structure that keeps messages, and so defines `pass_messages`."""

    def group_update(self, evidence: Tensor, prior_l_value: Tensor) -> Tensor:
        """The first round of messages. The solver carries them on from one iteration to the next."""
        extrinsic, _ = self.pass_messages(evidence, prior_l_value, None)
        return extrinsic


class Unstructured(Structure):
    """Every entry on its own, which makes the solver the paper's BAMP."""

    def group_update(self, evidence: Tensor, prior_l_value: Tensor) -> Tensor:
        return evidence.new_zeros(()).expand_as(evidence)

    def sample_support(self, shape: Sequence[int], density: Any, generator: torch.Generator | None = None) -> Tensor:
        return draw(per_entry(density, shape), generator)


def per_entry(density: Any, shape: Sequence[int]) -> Tensor:
    return as_tensor(density, "density").detach().expand(tuple(shape))


def draw(probability: Tensor, generator: torch.Generator | None) -> Tensor:
    """Booleans that are true with this `probability`."""
    device = probability.device if generator is None else generator.device
    uniform = torch.rand(probability.shape, generator=generator, device=device)
    return uniform.to(probability.device) < probability
