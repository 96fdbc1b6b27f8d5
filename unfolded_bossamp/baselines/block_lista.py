"""Learned block ISTA: the usual rival of an unfolded solver, which learns matrices instead of a prior."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from ..operators import Dense, as_operator
from ..solver.inputs import check_entries, checked_y, working_type
from ..structures import Groups
from ..utilities.checks import check_count
from ..utilities.limits import check_size
from ..utilities.tensors import Module, abs2
from .iterative import checked_groups
from .lista import decorrelating_matrix, first_step
from .shrinkage import group_shrinkage

# One step of the optimizer moves an entry of a matrix by this share of its typical size, times the learning rate.
_MATRIX_PACE = 0.2


class _Step(Module):
    """What one layer learns."""

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        self.change = nn.Parameter(torch.zeros_like(matrix))
        self.log_step = nn.Parameter(matrix.real.new_zeros(()))
        self.log_threshold = nn.Parameter(matrix.real.new_zeros(()))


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
        self.operator = Dense(matrix)
        self.groups = checked_groups(groups, operator)
        self.register_buffer("start", decorrelating_matrix(matrix))
        self.shared_change = nn.Parameter(torch.zeros_like(matrix))
        self.layers = nn.ModuleList(_Step(matrix) for _ in range(layers))

    def forward(self, y: Any) -> Tensor:
        """The estimate (..., N) from `y` (..., M)."""
        return self.iterates(y)[-1]

    def iterates(self, y: Any) -> list[Tensor]:
        """The estimate after each layer."""
        y = checked_y(y, self.operator, 1)
        dtype, _ = working_type(y.dtype, self.operator, "either")
        y = y.to(dtype)
        m, n = self.operator.shape
        pace = _MATRIX_PACE * abs2(self.start).mean().sqrt()
        noise_gain = self.groups.pool(abs2(self.start).sum(0)).sqrt()  # From the residual's size to a group's norm.

        x = y.new_zeros(*y.shape[:-1], n)
        estimates = []
        for layer in self.layers:
            residual = y - self.operator(x)
            step = layer.get_parameter("log_step").exp() * first_step(m, n)
            matrix = self.start + pace * (self.shared_change + layer.get_parameter("change"))
            u = x + step * (residual @ matrix.to(dtype))

            residual_size = torch.linalg.vector_norm(residual, dim=-1, keepdim=True) / math.sqrt(m)
            threshold = layer.get_parameter("log_threshold").exp() * step * residual_size * noise_gain
            x = u * group_shrinkage(self.groups, u, threshold)
            estimates.append(x)
        return estimates

    def __repr__(self) -> str:
        count = sum(parameter.numel() for parameter in self.parameters())
        return (
            f"BlockLISTA({self.operator.extra_repr()}, {self.groups}, layers={len(self.layers)}, parameters={count:,})"
        )
