"""Ways to turn an answer into another signal of its kind, which the operator sees differently."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..denoisers.planes import join_channels, plane_shape, split_channels
from ..operators import Composed, Operator, WaveletBasis
from ..operators.bases import Basis
from ..solver import Result
from ..structures import Groups, Structure
from ..utilities.tensors import median_of_positive
from .problem import column_energy


class Move(NamedTuple):
    apply: Callable[[Result, torch.Generator], Tensor]
    draws: int = 1  # More, where the error depends much on the draw.


#: Where the entries cannot be exchanged. Only the noise is then new.
STAY = Move(lambda result, generator: result.x)


def shift(grid: tuple[int, ...]) -> Move:
    """By a third of each side, around the ends."""

    def apply(result: Result, generator: torch.Generator) -> Tensor:
        axes = tuple(range(-len(grid), 0))
        shifted = result.x.unflatten(-1, grid).roll([side // 3 for side in grid], axes)
        return shifted.flatten(axes[0])

    return Move(apply)


def new_signs(basis: Basis) -> Move:
    """Of the coefficients, which the prior cannot tell apart. Wavelets are local, so they are shifted first."""

    def apply(result: Result, generator: torch.Generator) -> Tensor:
        x = shift(basis.grid).apply(result, generator) if isinstance(basis, WaveletBasis) else result.x
        bits = torch.randint(2, x.shape[-1:], generator=generator, device="cpu").to(x.device)
        return basis(basis.adjoint(x) * (2 * bits - 1))

    return Move(apply)


def transposition(grid: tuple[int, ...]) -> Move:
    """About a point near a picture's center. What a picture that is not square then lacks is mirrored in."""
    height, width = plane_shape(grid)

    def apply(result: Result, generator: torch.Generator) -> Tensor:
        planes = split_channels(result.x, grid).unflatten(-1, (height, width)).mT
        rows = _mirrored_indices(height, width, width // 16 + 1, result.x.device)
        columns = _mirrored_indices(width, height, height // 16 + 1, result.x.device)
        return join_channels(planes[..., rows, :][..., columns].flatten(-2), grid)

    return Move(apply)


def random_shift(x: Tensor, grid: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """Of a picture, by up to an eighth of each side. What comes into view is mirrored in."""
    height, width = plane_shape(grid)
    planes = split_channels(x, grid).unflatten(-1, (height, width))
    down, across = (torch.rand(2, generator=generator, device="cpu") / 4 - 1 / 8).tolist()
    rows = _mirrored_indices(height, height, round(down * height), x.device)
    columns = _mirrored_indices(width, width, round(across * width), x.device)
    return join_channels(planes[..., rows, :][..., columns].flatten(-2), grid)


def _mirrored_indices(count: int, side: int, offset: int, device: torch.device) -> Tensor:
    """So many in a row around the middle of a `side`, moved by `offset`, and reflected at its ends."""
    positions = (torch.arange(count, device=device) + (side - count) // 2 + offset) % (2 * side)
    return torch.where(positions < side, positions, 2 * side - 1 - positions)


def permutation(operator: Operator, groups: Structure | None, basis: Operator | None) -> Move:
    """Of sparse entries, or of their groups. Each keeps its share of `y`, whatever the norm of its new column.

    Under a structure whose groups cannot be exchanged, the entries stay where they are.
    """

    def apply(result: Result, generator: torch.Generator) -> Tensor:
        entries = result.x if result.coefficients is None else result.coefficients
        energy = column_energy(operator if basis is None else Composed(operator, basis), result.variance.dtype)
        norms = torch.where(energy > 0, energy, median_of_positive(energy)).sqrt()
        size = _exchangeable_size(groups, entries.shape[-1])
        order = torch.randperm(entries.shape[-1] // size, generator=generator, device="cpu").to(entries.device)
        moved = (entries * norms).unflatten(-1, (-1, size))[..., order, :].flatten(-2) / norms
        return moved if basis is None else basis(moved)

    return Move(apply, draws=3)


def _exchangeable_size(groups: Structure | None, n: int) -> int:
    if groups is None:
        return 1
    return groups.size if isinstance(groups, Groups) and groups.size else n
