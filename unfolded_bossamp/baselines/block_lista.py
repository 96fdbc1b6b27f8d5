"""Learned block ISTA: the usual rival of an unfolded solver, which learns matrices instead of a prior."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import check_count
from .._limits import check_size
from .._tensors import Module, abs2, real_type
from ..operators import Dense, as_operator
from ..solver.inputs import check_entries, checked_y, working_type
from ..structures import Groups
from .iterative import checked_groups

# One step of the optimizer moves an entry of a matrix by this share of its typical size, times the learning rate.
_MATRIX_PACE = 0.2


class _Step(Module):
    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        self.change = nn.Parameter(torch.zeros_like(matrix))
        self.log_step, self.log_threshold = (nn.Parameter(matrix.real.new_zeros(())) for _ in range(2))


class BlockLISTA(Module):
    """`x = shrink(x + W (y - A x))` for a fixed number of layers, each with its own matrix W and threshold.

    Train it with `ub.fit`. Each W starts at the pseudo-inverse, scaled to keep the diagonal of W A at one, and
    each threshold is a learned multiple of the residual's size, so the network works at any scale.

    Args:
        A: One matrix (M, N).
        groups: The groups that are shrunk together.
        layers: The depth.
    """

    start: Tensor

    def __init__(self, A: Any, groups: Groups, layers: int) -> None:
        super().__init__()
        check_size(check_count(layers, "layers"), "layers", "layers")
        operator = as_operator(A)
        check_entries(operator)
        if operator.batch_shape:
            raise ValueError("BlockLISTA learns its matrices for one A, of shape (M, N).")
        matrix = operator.to_dense().detach().clone()
        self.operator, self.groups = Dense(matrix), checked_groups(groups, operator)
        inverse = torch.linalg.pinv(matrix).mT
        diagonal = (inverse * matrix).sum(0).real
        self.register_buffer("start", (inverse / torch.where(diagonal > 0, diagonal, 1.0)).contiguous())
        self.shared_change = nn.Parameter(torch.zeros_like(matrix))
        self.layers = nn.ModuleList(_Step(matrix) for _ in range(layers))

    def forward(self, y: Any) -> Tensor:
        """The estimate (..., N) from `y` (..., M)."""
        return self.iterates(y)[-1]

    def iterates(self, y: Any) -> list[Tensor]:
        """The estimate after each layer."""
        y = checked_y(y, self.operator, 1)
        y = y.to(working_type(y.dtype, self.operator, "either")[0])
        (m, n), tiny = self.operator.shape, torch.finfo(real_type(y.dtype)).tiny ** 0.5
        pace = _MATRIX_PACE * abs2(self.start).mean().sqrt()
        estimates = [y.new_zeros(*y.shape[:-1], n)]
        reach = self.groups.pool(abs2(self.start).sum(0)).sqrt()
        for layer in self.layers:
            residual = y - self.operator(estimates[-1])
            step = layer.get_parameter("log_step").exp() * min(1.0, 1.5 * m / n)
            matrix = self.start + pace * (self.shared_change + layer.get_parameter("change"))
            u = estimates[-1] + step * (residual @ matrix.to(y.dtype))
            spread = torch.linalg.vector_norm(residual, dim=-1, keepdim=True) / math.sqrt(m)
            threshold = layer.get_parameter("log_threshold").exp() * step * spread * reach
            norms = self.groups.pool(abs2(u)).clamp(min=tiny**2).sqrt()
            estimates.append(u * self.groups.spread((norms - threshold).relu() / norms))
        return estimates[1:]

    def __repr__(self) -> str:
        count = sum(parameter.numel() for parameter in self.parameters())
        return (
            f"BlockLISTA({self.operator.extra_repr()}, {self.groups}, layers={len(self.layers)}, parameters={count:,})"
        )
