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


def symptoms(data: Data, x: Tensor, solver: BOSSAMP, centered: bool) -> list[str]:
    """A note for each, which says what to pass."""
    operator, m = data.operator, data.y.shape[-1]
    if not data.y.numel() or m < _LEAST_ROWS or solver.likelihood:
        return []
    if not operator.batch_shape:
        x = x.reshape(-1, x.shape[-1])[:_VECTORS]
    residual = (data.y.reshape(-1, m)[: len(x)] if x.ndim == 2 and not operator.batch_shape else data.y) - operator(
        with_precision(x, data.y.dtype)
    )
    y, residual = data.y.reshape(-1, m)[:_VECTORS], residual.reshape(-1, m)[:_VECTORS]
    if not y.any() or (abs2(residual).sum() < 1e-9 * abs2(y).sum() and not x.is_complex()):
        return []
    found = [
        None if centered else _offset(operator, y),
        _symmetry(operator, y) if x.is_complex() else None,
        _instrument(y, residual),
    ]
    return [note for note in found if note]


def _offset(operator: Operator, y: Tensor) -> str | None:
    mean, spread = y.mean(-1, keepdim=True), y.var(-1, keepdim=True)
    if not (abs2(mean) * y.shape[-1] > 36 * spread).float().mean() > 0.5:
        return None
    # Columns with an offset of their own can explain one, but then y must lean on them no more than they differ.
    ones, m = torch.ones_like(y[0]), y.shape[-1]
    common = abs2(operator.adjoint(ones) / m).sum(-1).mean()
    total = as_seen(operator, torch.ones_like(operator.adjoint(ones).real)).mean()
    if m < 2 * operator.shape[1] and common > 4 * total / m:
        return None
    return "y has an offset that the columns may not explain. Pass intercept=True."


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
    # A solver spreads a wild value over all residuals, so it may stand out only in y.
    if any(float((v.abs() > 8 * v.abs().median(-1, keepdim=True).values).float().mean()) > 0.004 for v in (residual,)):
        return "Some residuals of y are wild. Pass likelihood=ub.Outliers()."
    return None
