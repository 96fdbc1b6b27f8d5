"""Taking some problems out of a batch, and putting the pieces together again."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..messages import Problem
from ..operators import Dense, Operator
from .result import Result, tensors_of

T = TypeVar("T")


def map_leaves(function: Callable[..., Any], tree: T, *others: Any) -> T:
    """Apply `function` to the tensors and operators of nested tuples, dicts and results."""
    if isinstance(tree, Tensor | Operator):
        return function(tree, *others)
    if isinstance(tree, dict):
        mapped = {}
        for key, value in tree.items():
            mapped[key] = map_leaves(function, value, *(other[key] for other in others))
        return type(tree)(mapped)
    if isinstance(tree, Result):
        tensors = map_leaves(function, tensors_of(tree), *map(vars, others))
        return dataclasses.replace(tree, **tensors)
    if isinstance(tree, Problem) and tree.prepared is not None:  # All problems share a prepared tensor.
        prepared = map_leaves(lambda leaf: leaf if isinstance(leaf, Tensor) else function(leaf), tree.prepared)
        return map_leaves(function, tree._replace(prepared=None))._replace(prepared=prepared)
    if isinstance(tree, tuple):
        leaves = [map_leaves(function, *leaves) for leaves in zip(tree, *others, strict=True)]
        return type(tree)(*leaves) if hasattr(tree, "_fields") else tuple(leaves)  # type: ignore[return-value]
    return tree


def select(tree: T, batch: Sequence[int], axes: int, rows: Tensor | None) -> T:
    """The problems `rows`, or else all, of the flattened `batch`, on one axis. Each has `axes` axes of its own."""

    def pick(leaf: Tensor | Operator) -> Tensor | Operator:
        if isinstance(leaf, Tensor):
            own = leaf.shape[len(batch) :]
            if rows is None:
                return leaf.reshape(-1, *own)
            if not any(leaf.stride()[: len(batch)]):  # What all problems share is not copied for each.
                return leaf[(0,) * len(batch)].expand(len(rows), *own)
            return leaf.reshape(-1, *own).index_select(0, rows)
        if not isinstance(leaf, Dense) and len(leaf.batch_shape) >= axes and (rows is not None or len(batch) > 1):
            return _some_matrices(leaf, tuple(batch), rows, axes)
        if not isinstance(leaf, Dense) or all(side == 1 for side in leaf.matrix.shape[: -axes - 1]):
            return _without_unit_axes(leaf, axes)
        matrices = leaf.matrix.expand(*batch, *leaf.matrix.shape[-axes - 1 :])
        if rows is None:
            return Dense(matrices.flatten(0, len(batch) - 1))
        return Dense(matrices[torch.unravel_index(rows, tuple(batch))])

    return map_leaves(pick, tree)


def take(tree: T, count: int, axes: int, rows: list[int], device: torch.device) -> T:
    """`select` from a flat batch of `count` problems, for rows that the host knows."""
    return tree if rows == list(range(count)) else select(tree, (count,), axes, torch.tensor(rows, device=device))


def put(whole: T, part: T, batch: Sequence[int], rows: Tensor) -> T:
    """`whole`, with `part` in the place of those problems: the inverse of `select`."""

    def replace(full: Tensor, few: Tensor) -> Tensor:
        flat = full.reshape(-1, *full.shape[len(batch) :])
        return flat.index_copy(0, rows, few).reshape(full.shape)

    return map_leaves(replace, whole, part)


def _some_matrices(operator: Operator, batch: tuple[int, ...], rows: Tensor | None, axes: int) -> Operator:
    """`select` for an operator that holds a batch of matrices without being `Dense`."""
    shape = operator.batch_shape
    own = shape[len(shape) - axes + 1 :]
    index = torch.arange(math.prod(shape), device=operator.device).view(shape)
    index = index.expand(*batch, *own).reshape(-1, *own)
    picked = operator.take_matrices(index if rows is None else index[rows])
    return _Picked(operator, batch, rows, axes) if picked is None else picked


class _Picked(Operator):
    """Some problems of an operator that only takes its whole batch. The others ride along as zeros."""

    def __init__(self, operator: Operator, batch: tuple[int, ...], rows: Tensor | None, axes: int) -> None:
        super().__init__(operator.shape, is_complex=operator.is_complex, orthonormal_rows=operator.orthonormal_rows)
        self.operator, self.batch, self.axes = operator, batch, axes
        self.rows = torch.arange(math.prod(batch), device=operator.device) if rows is None else rows

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return (len(self.rows), *(1,) * (self.axes - 1))

    def forward(self, x: Tensor) -> Tensor:
        return self._product(self.operator, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._product(self.operator.adjoint, y)

    def _product(self, apply: Callable[[Tensor], Tensor], vectors: Tensor) -> Tensor:
        axis = vectors.ndim - self.axes - 1
        lead = vectors.shape[:axis]
        own = vectors.shape[axis + 1 :]
        zeros = vectors.new_zeros(*lead, math.prod(self.batch), *own)
        whole = zeros.index_copy(axis, self.rows, vectors.expand(*lead, len(self.rows), *own))
        products = apply(whole.unflatten(axis, self.batch))
        flat = products.flatten(axis, axis + len(self.batch) - 1)
        return flat.index_select(axis, self.rows)


def _without_unit_axes(operator: Operator, axes: int) -> Operator:
    if isinstance(operator, Dense) and operator.matrix.ndim > axes + 1:
        return Dense(operator.matrix.reshape(operator.matrix.shape[-axes - 1 :]))
    return operator


def concatenate(trees: Sequence[T]) -> T:
    return trees[0] if len(trees) == 1 else map_leaves(lambda *leaves: torch.cat(leaves), *trees)


def choose(condition: Tensor, if_true: T, if_false: T) -> T:
    """For each problem, all its tensors from one tree or from the other."""

    def where(a: Tensor, b: Tensor) -> Tensor:
        return torch.where(condition.reshape(condition.shape + (1,) * (a.ndim - condition.ndim)), a, b)

    return map_leaves(where, if_true, if_false)
