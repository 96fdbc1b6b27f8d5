"""What a solve returns, and exact zeros from it."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..operators import Composed
from ..operators.composed import stack_parts
from ..stages.selection import columns_at
from ..utilities.checks import check_number
from ..utilities.tensors import as_tensor, with_precision

# A term is spare if the other columns span all but this much of its own, and if without it the fit moves by less than
# this part of the share to prune below.
_DEPENDENT = 0.05
_SPARE = 1 / 3


class Status(IntEnum):
    """Why a problem stopped. `Result.status` holds these as integers: `result.status == Status.DIVERGED`."""

    CONVERGED = 0
    MAX_ITER = 1
    DIVERGED = 2


class ConvergenceWarning(UserWarning):
    """Some problems diverged, or their answer cannot be trusted."""


class Later(NamedTuple):
    """A field's value, to be made when it is first read."""

    make: Callable[[], Any]


class _SolverField:
    def __get__(self, result: Any, owner: type) -> Any:
        if result is None:
            return None  # The field's default.
        held = vars(result).get("solver")
        if isinstance(held, Later):
            held = held.make()
            vars(result)["solver"] = held
        return held

    def __set__(self, result: Any, value: Any) -> None:
        vars(result)["solver"] = value


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result:
    """An estimate and how sure it is. From `recover`, the tensors are NumPy arrays if `y` was.

    Attributes:
        x: The posterior mean, (..., N).
        variance: The posterior variance of each entry.
        support_probability: The probability that each entry is nonzero; with a basis, each coefficient.
        iterations: How many each problem took.
        status: A `Status` for each problem.
        noise_variance: One for each vector of `y`, where it is known or tuned.
        history: The iterates (iterations, ..., N), if asked for. A problem that has stopped repeats its last.
        prior: The prior's tuned parameters by name, each broadcasting against the unknowns.
        linear: The linear stage; after a fallback in `recover`, the last one that gave an answer.
        coefficients: From `recover` with a basis, the estimate in that basis.
        trusted: From `recover`, whether each answer passed its checks. None with `check=False`.
        support_trusted: From `recover` on a signal that is sparse entry by entry, whether one can tell from
            `support_probability` which entries are nonzero. That may hold although `trusted` does not.
        notes: From `recover`, what it chose and noticed, in words.
        intercept: The offset of each vector of `y`, if one was asked for.
        grid: The signal's shape, where the operator or the call tells it. `image` is `x` in that shape.
        solver: From `recover`, the solver that it ended with, for new measurements.
        symbol_probability: Under `SparseDiscrete`, that of each of its values, (..., N, values). They sum to
            `support_probability`, and the rest is the probability of zero.
    """

    x: Tensor
    variance: Tensor
    support_probability: Tensor
    iterations: Tensor
    status: Tensor
    noise_variance: Tensor | None = None
    history: Tensor | None = None
    prior: dict[str, Tensor] = field(default_factory=dict)
    linear: str = "amp"
    coefficients: Tensor | None = None
    trusted: Tensor | None = None
    notes: tuple[str, ...] = ()
    intercept: Tensor | None = None
    solver: Any = _SolverField()
    grid: tuple[int, ...] = ()
    symbol_probability: Tensor | None = None
    support_trusted: Tensor | None = None

    @property
    def converged(self) -> Tensor:
        """Whether each problem met the tolerance or, from `recover`, ran through a method of fixed length."""
        return self.status == Status.CONVERGED

    @property
    def image(self) -> Tensor:
        """`x` in the shape of its grid, (..., *grid). Without a grid, `x` as it is."""
        return self.x.reshape(*self.x.shape[:-1], *self.grid) if self.grid else self.x

    def pruned(self, share: float = 0.03) -> Tensor:
        """From `recover`: `x`, or the coefficients in a basis, with exact zeros.

        Entries whose columns make less than this share of `A x` are dropped, and the others are fitted again by least
        squares. That finds the few true terms where a small error of the model passes for many weak ones.
        """
        solver = self.solver
        if solver is None:
            raise ValueError("Only a result of recover knows its operator, and so can be pruned.")
        given = self.x if self.coefficients is None else self.coefficients
        operator = solver.operator if self.coefficients is None else Composed(solver.operator, solver.basis)
        x = as_tensor(given, "x", device=operator.device)
        stored = x.dtype
        x = with_precision(x, stored)  # Half precision has no least squares.
        matrix = operator.to_dense(x.dtype).detach()
        if self.intercept is not None:
            matrix = matrix - matrix.mean(-2, keepdim=True)
        if matrix.is_complex() and not x.is_complex():
            matrix = stack_parts(matrix, -2)
        x = pruned(matrix.to(x.dtype), x, share).to(stored)
        return x if isinstance(given, Tensor) else x.numpy(force=True)

    def __getstate__(self) -> dict[str, Any]:
        try:
            pickle.dumps(self.solver)
        except (pickle.PicklingError, AttributeError, TypeError, ValueError):
            # It holds the user's functions, or a tensor that the user has since spoiled.
            return vars(self) | {"solver": None}
        return vars(self)

    def __repr__(self) -> str:
        parts = [f"x of shape {tuple(self.x.shape)}", f"linear={self.linear!r}"]
        if not getattr(self.status, "is_meta", False):
            counts = {status.name.lower(): int((self.status == status).sum()) for status in Status}
            parts += [f"{count} {name}" for name, count in counts.items() if count]
        return f"Result({', '.join(parts)})" + "".join(f"\n  {note}" for note in self.notes)


def tensors_of(result: Result) -> dict[str, Any]:
    """The fields that hold something for each problem."""
    return {name: value for name, value in vars(result).items() if isinstance(value, Tensor | dict)}


def pruned(matrix: Tensor, x: Tensor, share: float, positive: bool = False) -> Tensor:
    """`x` (..., N) without the entries whose columns make less than this `share` of `matrix @ x`.

    The others are fitted again to the same product, and that repeats until none is left to drop. This is sequentially
    thresholded least squares. Nearly dependent columns defeat it with large terms that cancel, so those go one by one.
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
    own_parts = torch.ones_like(x.real)
    while True:
        sizes = contributions.real if positive else contributions.abs()
        is_large = is_kept & (sizes > least)
        is_spare = is_large & (own_parts < _DEPENDENT) & (own_parts * sizes < _SPARE * least)
        sparest = (own_parts * sizes).masked_fill(~is_spare, torch.inf).argmin(-1, keepdim=True)
        has_settled = (is_large == is_kept).all(-1, keepdim=True)
        is_dropped = torch.zeros_like(is_kept).scatter(-1, sparest, has_settled) & is_spare
        if (has_settled & ~is_dropped).all():
            return contributions / norms
        is_kept = is_large & ~is_dropped
        contributions, own_parts = _least_squares(unit_columns, target, is_kept)


def _least_squares(matrix: Tensor, target: Tensor, is_kept: Tensor) -> tuple[Tensor, Tensor]:
    """On each problem's kept columns; and the length of each one's part that the others do not span."""
    most = max(1, int(is_kept.sum(-1).max()))
    is_used, index = is_kept.to(torch.uint8).topk(most)
    inverse = torch.linalg.pinv(columns_at(matrix, index.unsqueeze(-2)) * is_used.unsqueeze(-2))
    solution = (inverse @ target).squeeze(-1) * is_used
    own_parts = 1 / torch.linalg.vector_norm(inverse, dim=-1)
    return tuple(values.new_zeros(is_kept.shape).scatter(-1, index, values) for values in (solution, own_parts))
