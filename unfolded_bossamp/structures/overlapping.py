"""Groups that share entries: belief propagation between groups and entries."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..utilities.tensors import moved
from .base import Remembering, draw, per_entry
from .sums import others_by_label, sum_by_label


class OverlappingGroups(Remembering):
    """An entry is nonzero if any of its groups is active. The prior's `density` is a group's probability.

    Args:
        groups: A list of entry indices for each group. An entry in no group is a group of its own.
    """

    # One of each for every membership of an entry in a group.
    entry: Tensor
    group: Tensor

    def __init__(self, groups: Iterable[Iterable[int]]) -> None:
        super().__init__()
        members = list(map(_indices, groups)) if isinstance(groups, Iterable) else []
        if not members:
            raise ValueError("groups must be one or more lists of indices, such as [[0, 1, 2], [2, 3]].")
        self.register_buffer("entry", torch.from_numpy(np.concatenate(members)))
        sizes = torch.tensor([len(group) for group in members])
        self.register_buffer("group", torch.repeat_interleave(sizes))
        self._recount()

    def _recount(self) -> None:
        self._count = int(self.group.max()) + 1
        self._reach = int(self.entry.max()) + 1  # The shortest signal that holds all groups.
        self.groups_per_entry = len(self.entry) / len(self.entry.unique())

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self._recount()

    def check(self, n: int) -> None:
        if self._reach > n:
            raise ValueError(f"A group has the index {self._reach - 1}, but the signal's entries are 0 to {n - 1}.")

    def sample_support(self, shape: Sequence[int], density: Any, generator: torch.Generator | None = None) -> Tensor:
        self.check(shape[-1])
        density = moved(per_entry(density, shape), self.entry.device)
        is_active = draw(self._group_mean(density), generator)[..., self.group]
        in_active_group = sum_by_label(is_active.long(), self.entry, shape[-1]) > 0
        in_no_group = self._degree(density) == 0
        return in_active_group | (in_no_group & draw(density, generator))

    def extra_repr(self) -> str:
        return f"{self._count} groups, {len(self.entry)} memberships"

    def first_messages(self, zeros: Tensor, prior_l_value: Tensor) -> tuple[Tensor, Tensor | None]:
        messages = zeros.new_zeros(()).expand(*zeros.shape[:-1], len(self.entry))
        to_entry = messages + self._group_prior(prior_l_value, zeros)
        return self._extrinsic(to_entry, prior_l_value, zeros), messages

    def pass_messages(
        self, evidence: Tensor, prior_l_value: Tensor, messages: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        # Messages travel without the group's prior, so that each layer can add its own.
        prior = self._group_prior(prior_l_value, evidence)
        own_evidence = evidence.index_select(-1, self.entry)
        to_entry = prior if messages is None else prior + messages
        to_entry = to_entry.expand_as(own_evidence)

        # An entry's evidence speaks of a group only as far as the entry's other groups are inactive.
        log_others_inactive = others_by_label(_log_sigmoid(to_entry), self.entry, evidence.shape[-1])
        to_group = _log_add(log_others_inactive + own_evidence, _log_complement(log_others_inactive))
        has_one_group = self._degree(evidence)[self.entry] == 1
        to_group = torch.where(has_one_group, own_evidence, to_group)

        # A group tells each member what the others have said.
        messages = others_by_label(to_group, self.group, self._count)
        return self._extrinsic(prior + messages, prior_l_value, evidence), messages

    def _extrinsic(self, to_entry: Tensor, prior_l_value: Tensor, like: Tensor) -> Tensor:
        """An entry is zero if all its groups are inactive. This is the L-value of that, less the prior's."""
        n = like.shape[-1]
        degree = self._degree(like)
        log_zero = sum_by_label(_log_sigmoid(to_entry), self.entry, n)
        l_value = log_zero - _log_complement(log_zero)
        # With one group its message is the answer, and exact where the probabilities saturate.
        l_value = torch.where(degree == 1, sum_by_label(to_entry, self.entry, n), l_value)
        return torch.where(degree == 0, 0.0, l_value - prior_l_value)

    def _degree(self, like: Tensor) -> Tensor:
        """In how many groups each entry is."""
        degree = sum_by_label(torch.ones_like(self.entry), self.entry, self._reach)
        return pad(degree, (0, like.shape[-1] - self._reach))

    def _group_mean(self, values: Tensor) -> Tensor:
        sizes = sum_by_label(values.new_ones(len(self.group)), self.group, self._count)
        return sum_by_label(values.index_select(-1, self.entry), self.group, self._count) / sizes

    def _group_prior(self, prior_l_value: Tensor, like: Tensor) -> Tensor:
        """The L-value of each membership's group: the mean of its members'."""
        if prior_l_value.shape[-1:] != like.shape[-1:]:
            return prior_l_value
        return self._group_mean(prior_l_value).index_select(-1, self.group)


# ONNX spells log1p, expm1 and logsigmoid out naively, so these three keep their small arguments by hand.
def _log_add(a: Tensor, b: Tensor) -> Tensor:
    small = (-(a - b).abs()).exp()
    is_tiny = small < torch.finfo(small.dtype).eps ** 0.5
    return torch.maximum(a, b) + torch.where(is_tiny, small, small.log1p())


def _log_sigmoid(value: Tensor) -> Tensor:
    return -_log_add(-value, value.new_zeros(()))


def _log_complement(log_p: Tensor) -> Tensor:
    """log(1 - p), saturating early enough to keep its gradient finite."""
    limits = torch.finfo(log_p.dtype)
    log_p = log_p.clamp(max=-(limits.tiny**0.75))
    is_near_one = log_p > -(limits.eps**0.5)
    return torch.where(is_near_one, -log_p, -log_p.expm1()).log()


def _indices(group: Any) -> np.ndarray:
    if isinstance(group, Tensor):
        group = group.tolist()
    indices = np.array(list(group)) if isinstance(group, Iterable) else np.empty(0)
    if indices.ndim != 1 or not len(indices) or indices.dtype.kind not in "iu":
        raise ValueError(f"Each group must be a list of one or more whole indices, not {group!r}.")
    if indices.min() < 0 or len(np.unique(indices)) < len(indices):
        raise ValueError(f"A group's indices count from 0 and differ from each other, unlike {indices.tolist()}.")
    return indices.astype(np.int64)
