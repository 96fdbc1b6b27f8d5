"""Soft thresholding of whole groups."""

import torch
from torch import Tensor

from ..structures import Groups
from ..utilities.tensors import abs2


def group_shrinkage(groups: Groups, u: Tensor, threshold: Tensor) -> Tensor:
    """The factor (..., N) on `u` that takes `threshold` off the norm of each group, or makes the group zero."""
    squared_norms = groups.pool(abs2(u))
    norms = squared_norms.clamp(min=torch.finfo(squared_norms.dtype).tiny).sqrt()
    return groups.spread((norms - threshold).relu() / norms)
