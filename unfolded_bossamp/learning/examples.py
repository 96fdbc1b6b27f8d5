"""What a network is trained on, and the checks that turn a user's values into it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._checks import check_finite, stream
from .._tensors import as_tensor, real_type
from ..baselines import BlockLISTA
from ..operators import as_operator
from ..solver import BOSSAMP

SIGNALS, PAIRS, MEASUREMENTS = ("signals",), ("signals", "measurements"), ("measurements",)


class Examples(NamedTuple):
    signals: Tensor | None = None
    measurements: Tensor | None = None

    @property
    def parts(self) -> list[Tensor]:
        return [part for part in self if part is not None]

    def take(self, rows: Any) -> "Examples":
        return Examples(*(None if part is None else part[rows] for part in self))

    @staticmethod
    def joined(pieces: Sequence["Examples"]) -> "Examples":
        return Examples(*(None if parts[0] is None else torch.cat(parts) for parts in zip(*pieces, strict=True)))


class Form(NamedTuple):
    """What an example holds, in order: vectors of `n` or `m` entries, with `axes` axes to a problem."""

    m: int
    n: int
    axes: int
    roles: tuple[str, ...]
    gaps: bool = False  # Whether NaN may stand for a measurement that was not taken.

    def length(self, role: str) -> int:
        return self.n if role == "signals" else self.m

    def examples(self, parts: Sequence[Any], rows: Any = None) -> Examples:
        """Parts beyond the roles, such as labels, are dropped. `rows` are the examples' numbers, for messages."""
        if len(parts) < len(self.roles):
            raise ValueError("Pass snr_db to simulate the measurements, or measurements if they were recorded.")
        pairs = zip(self.roles, parts, strict=False)
        return Examples(**{role: self._problems(part, role, rows) for role, part in pairs})

    def _problems(self, values: Any, role: str, rows: Any) -> Tensor:
        values, axes, length = as_tensor(values, role).detach().cpu(), self.axes, self.length(role)
        flat = values.flatten(axes) if values.ndim > axes + 1 else values  # Images, row by row.
        if flat.ndim != axes + 1 or flat.shape[-1] != length:
            expected = f"(B, {length})" if axes == 2 else f"({length},)"
            raise ValueError(
                f"Each of the {role} has shape {tuple(values.shape[1:])}, but the network takes {expected}. "
                "If they are the columns, transpose them."
            )
        taken = flat.masked_fill(flat.isnan(), 0) if self.gaps and role == "measurements" else flat
        if not (finite := taken.isfinite().flatten(1).all(1)).all():
            first = int((~finite).nonzero()[0])
            check_finite(taken[first], f"Row {first if rows is None else rows[first]} of the {role}")
        return flat


def check_rows_can_hide(net: Any) -> None:
    if isinstance(net, BlockLISTA):
        raise ValueError("BlockLISTA cannot solve with rows hidden, so it needs signals.")
    if any(tensor.requires_grad for tensor in net.operator.held_tensors()):
        raise ValueError("Measurements alone cannot train the matrix that took them. Detach it, or pass signals.")
    if net.intercept or net.noise_covariance is not None:
        raise ValueError("A solver with an intercept or a noise_covariance cannot predict hidden rows. Pass signals.")
    try:
        net.first_layer.likelihood.check(net.operator.shape[0] - 1)
    except ValueError:
        raise ValueError("A likelihood with limits for each row cannot solve with rows hidden. Pass signals.") from None


def form_of(
    net: nn.Module, roles: tuple[str, ...], matrices: Callable[[torch.Generator], Any] | None = None
) -> tuple[Form, torch.dtype]:
    """What `net` takes, and at which precision. It refuses a network that cannot be trained on such examples."""
    if not isinstance(net, BOSSAMP | BlockLISTA):
        raise TypeError(f"Training takes an unfolded solver or a BlockLISTA, not a {type(net).__name__}.")
    if not any(parameter.requires_grad for parameter in net.parameters()):
        raise ValueError(
            'This solver has nothing to learn. Unfold it first: solver.unfold(8, learn=("damping", "prior")).'
        )
    if isinstance(net, BlockLISTA) and matrices is not None:
        raise ValueError("BlockLISTA learns its matrices for one operator, so it cannot take a new one each batch.")
    operator = (
        net.operator if matrices is None else as_operator(getattr(drawn := matrices(stream(0)), "operator", drawn))
    )
    if operator is None:
        raise ValueError("This solver has no operator. Build it with one, or pass matrices to draw one each batch.")
    if roles == MEASUREMENTS:
        check_rows_can_hide(net)
    axes = net.first_layer.denoiser.problem_axes if isinstance(net, BOSSAMP) else 1
    if len(operator.batch_shape) >= axes:
        raise ValueError("fit needs one operator for all signals, or one for each block of a Joint structure.")
    form = Form(*operator.shape, axes, roles, gaps=getattr(net, "likelihood", None) is not None)
    return form, real_type(operator.dtype or torch.get_default_dtype())
