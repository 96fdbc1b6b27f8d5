"""What the measurements themselves give away: an offset, a symmetry, or an instrument that is not linear."""

import torch
from torch import Tensor

from .._tensors import abs2, with_precision
from ..operators import Operator
from ..solver import BOSSAMP
from .request import Data, as_seen
from .unseen import twins

_VECTORS = 8  # So many are looked at.
_LEAST_ROWS = 24
OFFSET = "y has an offset that the columns may not explain. Pass intercept=True."


def symptoms(data: Data, x: Tensor, solver: BOSSAMP, mixed: bool) -> list[str]:
    """A note for each, which says what to pass. Rows that were `mixed` no longer show an offset."""
    operator, m = data.operator, data.y.shape[-1]
    if m < _LEAST_ROWS or solver.likelihood or not data.y.any():
        return []
    y, x = data.y.reshape(-1, m)[:_VECTORS], with_precision(x, data.y.dtype)
    fitted = operator(x if operator.batch_shape else x.reshape(-1, x.shape[-1])[:_VECTORS]).reshape(-1, m)[:_VECTORS]
    found = [_symmetry(operator, y) if x.is_complex() else None]
    if abs2(y - fitted).sum() > 1e-9 * abs2(y).sum():  # Nothing is wrong with whole numbers that fit exactly.
        found += [None if mixed else _offset(operator, y), _instrument(y, y - fitted)]
    return [note for note in found if note]


def _offset(operator: Operator, y: Tensor) -> str | None:
    (m, n), ones = operator.shape, torch.ones_like(y[0])
    if not (abs2(y.mean(-1)) * m > 36 * y.var(-1)).float().mean() > 0.5:
        return None
    # Columns with an offset of their own explain one, unless they are few.
    means = operator.adjoint(ones) / m
    explained = abs2(means).sum(-1).mean() > 4 * as_seen(operator, torch.ones_like(means.real)).mean() / m
    return None if explained and m < 2 * n else OFFSET


def _symmetry(operator: Operator, y: Tensor) -> str | None:
    if not (operator.is_complex and y.is_complex()):
        return None
    labels, image = twins(operator, y)
    labels, order = labels.sort()
    pairs = (labels.diff() == 0) & (image[order][1:].imag * image[order][:-1].imag < 0)
    first, second = y[:, order][:, :-1][:, pairs], y[:, order][:, 1:][:, pairs]
    if pairs.sum() < 3 or abs2(first - second.conj()).sum() > 0.1 * abs2(first).sum():
        return None
    return "y is conjugate-symmetric, as the spectrum of a real signal is. Pass real=True."


def _instrument(y: Tensor, residual: Tensor) -> str | None:
    y, residual = (torch.cat([v.real, v.imag], -1) if v.is_complex() else v for v in (y, residual))
    y, count = y[y.any(-1)], y.shape[-1]
    if (levels := int(((y.sort().values.diff() != 0).sum(-1) + 1).max())) <= count / 5:
        return f"y takes only {levels} distinct values. Pass likelihood=ub.Quantized(thresholds)."
    low, high = y.aminmax(dim=-1, keepdim=True)
    piles = [((y == end).sum(-1) - 1).float().mean() > max(2, 0.01 * count) for end in (low, high)]
    if any(piles):
        ends = ", ".join(
            f"{float(end.median()):.6g}" if pile else "None" for end, pile in zip((low, high), piles, strict=True)
        )
        return f"y piles up at its extremes. Pass likelihood=ub.Clipped({ends})."
    if (residual.abs() > 8 * residual.abs().median(-1, keepdim=True).values).float().mean() > 0.004:
        return "Some residuals of y are wild. Pass likelihood=ub.Outliers()."
    return None
