"""Groups that partition the signal."""

from collections.abc import Sequence, Sized
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..utilities.checks import check_count
from ..utilities.tensors import moved
from .base import Structure, draw, per_entry
from .sums import others_by_label, others_in_runs, sum_by_label


class Groups(Structure):
    """The entries of a group are zero or nonzero together.

    Args:
        size: For consecutive groups of equal size.
        labels: Or one label for each entry, integers or strings, in any order and with groups of any size.
    """

    labels: Tensor | None

    def __init__(self, size: int | None = None, labels: Any = None) -> None:
        super().__init__()
        if (size is None) == (labels is None):
            raise ValueError("Groups takes either a size or labels: Groups(size=5) or Groups(labels=[0, 0, 1]).")
        is_list = isinstance(size, Sized) and getattr(size, "ndim", 1) > 0
        if is_list:
            raise TypeError("size is one number. For a label for each entry, write Groups(labels=...).")
        self.size = None if size is None else check_count(size, "size")
        self.register_buffer("labels", None if labels is None else _numbered(labels))
        self._recount()

    def _recount(self) -> None:
        self._count = 0 if self.labels is None else int(self.labels.max()) + 1

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self._recount()

    def group_update(self, evidence: Tensor, prior_l_value: Tensor) -> Tensor:
        if self.labels is not None:
            return others_by_label(evidence, self.labels, self._count)
        return others_in_runs(evidence, self.size or 1)

    def pool(self, values: Tensor) -> Tensor:
        """The sum of each group, from (..., N) to (..., groups). Labelled groups come in sorted order."""
        if self.labels is not None:
            return sum_by_label(values, self.labels, self._count)
        return values.unflatten(-1, (-1, self.size)).sum(-1)

    def spread(self, values: Tensor) -> Tensor:
        """Each group's value for each of its entries, from (..., groups) to (..., N)."""
        if self.labels is not None:
            return values.index_select(-1, self.labels)
        return values.unsqueeze(-1).expand(*values.shape, self.size or 1).flatten(-2)

    def check(self, n: int) -> None:
        if self.labels is not None and len(self.labels) != n:
            raise ValueError(f"There are {len(self.labels)} labels, but the signal has {n} entries. Give one for each.")
        if self.size is not None and n % self.size:
            raise ValueError(
                f"The group size {self.size} does not divide the signal's {n} entries. Change it, or give a label "
                f"for each entry, such as arange({n}) // {self.size}."
            )

    def sample_support(self, shape: Sequence[int], density: Any, generator: torch.Generator | None = None) -> Tensor:
        self.check(shape[-1])
        density = per_entry(density, shape)
        if self.labels is not None:
            density = moved(density, self.labels.device)
        sizes = self.pool(density.new_ones(shape[-1]))
        is_active = draw(self.pool(density) / sizes, generator)
        return self.spread(is_active)

    def extra_repr(self) -> str:
        return f"size={self.size}" if self.labels is None else f"{self._count} labels on {len(self.labels)} entries"


def _numbered(labels: Any) -> Tensor:
    """Labels of any kind as 0, 1, 2, ..."""
    try:
        array = labels.numpy(force=True) if isinstance(labels, Tensor) else np.asarray(labels)
        names, numbers = np.unique(array, return_inverse=True)
    except (TypeError, ValueError):
        raise TypeError("labels must be integers or strings, one for each entry, with none missing.") from None
    if array.ndim != 1 or not len(array):
        raise ValueError(
            f"labels must be a flat list with one label for each entry, not of shape {array.shape}. "
            "Flatten an image's labels; for lists of indices, use OverlappingGroups."
        )
    if names.dtype.kind in "fc" and not (np.isfinite(names) & (names == names.round())).all():
        raise ValueError("labels must be integers or strings, but some are fractions or missing.")
    return torch.from_numpy(numbers).long()
