"""Exact zeros from an estimate that has many tiny entries, by sequentially thresholded least squares."""

import torch
from torch import Tensor

from ..stages.selection import columns_at
from ..utilities.checks import check_number


def pruned(matrix: Tensor, x: Tensor, share: float, positive: bool = False) -> Tensor:
    """`x` (..., N) without the entries whose columns make less than this `share` of `matrix @ x`.

    The others are fitted again to the same product, and that repeats until none is left to drop.
    """
    if not 0 < check_number(share, "The share to prune below") < 1:
        raise ValueError(f"The share to prune below must lie between 0 and 1, not {share}.")
    norms = torch.linalg.vector_norm(matrix, dim=-2)
    norms = torch.where(norms > 0, norms, 1.0)
    unit_columns = matrix / norms.unsqueeze(-2)
    contributions = x * norms
    target = unit_columns @ contributions.unsqueeze(-1)
    least = share * torch.linalg.vector_norm(target, dim=-2)

    is_kept = torch.ones_like(x, dtype=torch.bool)
    while True:
        sizes = contributions.real if positive else contributions.abs()
        is_large = is_kept & (sizes > least)
        if torch.equal(is_large, is_kept):
            return contributions / norms
        is_kept = is_large
        contributions = _least_squares(unit_columns, target, is_kept)


def _least_squares(matrix: Tensor, target: Tensor, is_kept: Tensor) -> Tensor:
    """On each problem's kept columns."""
    most = max(1, int(is_kept.sum(-1).max()))
    is_used, index = is_kept.to(torch.uint8).topk(most)
    columns = columns_at(matrix, index.unsqueeze(-2)) * is_used.unsqueeze(-2)
    solution = (torch.linalg.pinv(columns) @ target).squeeze(-1) * is_used
    return solution.new_zeros(is_kept.shape).scatter(-1, index, solution)
