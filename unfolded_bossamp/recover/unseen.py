"""Evidence for an answer, from measurements that it has not seen. Its own variance cannot vouch for it."""

import copy
import math
from typing import Any

import torch
from torch import Tensor

from .._checks import seeded
from .._tensors import abs2, real_type, with_precision
from ..likelihoods import Likelihood
from ..operators import Blocks, Mask, Operator
from ..operators.rows import take_rows
from ..solver import BOSSAMP, Result
from ..solver.batches import select
from .request import Data, Evidence, as_seen

_LEAST_ROWS = 8  # With fewer, none can be spared.
_LOUD = 40  # Times the median power.


def twins(operator: Operator, like: Tensor) -> tuple[Tensor, Tensor]:
    """A label for each row, the same for rows that measure the same of a real signal; and the signal's image."""
    probe = torch.randn(operator.shape[1], generator=seeded(1), dtype=real_type(like.dtype), device="cpu")
    image = operator(probe.to(like.device)).reshape(-1, operator.shape[0])[0]
    keys, order = (image.real.abs() + 0.618 * image.imag.abs() if image.is_complex() else image.abs()).sort()
    fresh = keys.diff(prepend=-keys[-1:]) > 20 * torch.finfo(keys.dtype).eps * keys.median()
    return torch.empty_like(order).scatter(0, order, fresh.cumsum(0)), image


class Split:
    """Some rows held out. A solve of `kept` does not see them.

    Equal and conjugate rows go together, since one would give the other away. The few rows that dwarf the others in
    a spectrum are always kept, since nothing can do without them.
    """

    def __init__(self, data: Data, likelihood: Likelihood | None, share: float = 0.1, seed: int = 0) -> None:
        self.data, self.likelihood, (operator, y, noise) = data, likelihood, data
        unit = operator.phi if isinstance(operator, Blocks) else operator
        m, (labels, image) = unit.shape[0], twins(unit, y)
        live = (image != 0) | bool(operator.batch_shape)  # Functions often keep the rows that their mask has emptied.
        lots = torch.rand(m + 1, generator=seeded(seed), device="cpu").to(y.device)[labels] + 2 * ~live
        if likelihood is None and live.any() and not isinstance(operator, Mask):
            power = abs2(y / y.abs().amax(-1, keepdim=True)).nan_to_num(0.0).reshape(-1, m).mean(0)
            loud = (power > _LOUD * power[live].median()).to(lots)
            lots = lots + lots.new_zeros(m + 1).index_add(0, labels, loud)[labels].clamp(max=1)
        held = lots <= lots.sort().values[min(m, max(2, round(share * int(live.sum())))) - 1]
        self.live_share = max(1, int(live.sum())) / m
        if 2 * held.sum() > m:  # The rows are nearly all the same.
            held = torch.arange(m, device=y.device) % 10 == 0
        rows = (~held).nonzero().flatten()
        self.held = held.repeat(y.shape[-1] // m)
        if likelihood is not None:  # Its limits are those of all rows.
            self.kept = Data(operator, torch.where(self.held, math.nan, y), noise)
        elif isinstance(operator, Blocks):
            self.kept = Data(Blocks(take_rows(unit, rows), operator.grid, operator.block), y[..., ~self.held], noise)
        else:
            self.kept = Data(take_rows(operator, rows), y[..., ~self.held], noise)

    def of_problems(self, axes: int, problems: Tensor) -> "Split":
        part, batch = copy.copy(self), self.data.y.shape[:-axes]
        part.data, part.kept = select((self.data, self.kept), batch, axes, problems)
        return part

    def residuals(self, x: Tensor) -> Tensor:
        return (self.data.y - self.data.operator(x))[..., self.held]

    def evidence(self, partial: Result, x: Tensor) -> Evidence:
        """`partial` is the answer to `kept`, and `x` that to all rows."""
        operator, y = self.data.operator, self.data.y[..., self.held]
        partial_x, variance = (with_precision(values, y.dtype) for values in (partial.x, partial.variance))
        predicted, noise = operator(partial_x), _noise(partial)
        expected = as_seen(operator, variance) / self.live_share
        rows = (~y.isnan()).sum(-1, keepdim=True).to(expected.dtype) * (1 + y.is_complex())
        if self.likelihood is None:
            error, power = (abs2(values).mean(-1, keepdim=True) for values in (y - predicted[..., self.held], y))
        else:
            unseen = torch.where(self.held, self.data.y, math.nan)
            error = (expected + noise) * _surprise(self.likelihood, unseen, predicted, expected, noise)
            power = abs2(predicted).mean(-1, keepdim=True) + error
        means = (values * self.live_share for values in (error, expected, noise, power))
        return Evidence(*means, as_seen(operator, abs2(x - partial_x)), rows.clamp(min=1))  # type: ignore[call-arg]


def needs_split(solver: BOSSAMP, data: Data) -> bool:
    """Whether it takes a second solve, without some rows, to check an answer."""
    (m, n), converges = data.operator.shape, solver.linear == "amp" and solver.tol > 0
    return (
        bool(data.y.numel()) and m >= _LEAST_ROWS and (solver.likelihood is not None or not (m >= 2 * n or converges))
    )


def in_sample(solver: BOSSAMP, data: Data, result: Result) -> Evidence:
    """What leaving each row out would show, worked out from the misfit. That holds for AMP, and for tall matrices."""
    (m, n), y = data.operator.shape, data.y
    x, variance = (with_precision(values, y.dtype) for values in (result.x, result.variance))
    y = y.nan_to_num(0.0) if solver.likelihood else y
    misfit, expected = (
        abs2(y - data.operator(x) if y.numel() else y).mean(-1, keepdim=True),
        as_seen(data.operator, variance),
    )
    if m >= 2 * n:  # Each nonzero has taken up one of the rows, at most.
        used = result.support_probability.sum(-1, keepdim=True) / m
        error = misfit / (1 - used.clamp(max=0.5)).square()
        expected = expected.maximum(error * used)
    else:  # AMP's residual leaves each row out by itself. The misfit is that, shrunk by 1 - expected / error.
        error = (misfit.sqrt() + (misfit + 4 * expected).sqrt()).square() / 4
    noise = (error - expected).clamp(min=0) if result.noise_variance is None else _noise(result)
    rows = torch.full_like(error, m * (1 + y.is_complex()))
    return Evidence(error, expected, noise, abs2(y).mean(-1, keepdim=True), torch.zeros_like(error), rows)


def _noise(result: Result) -> Tensor:
    noise: Any = result.noise_variance
    return torch.zeros_like(result.variance[..., :1]) if noise is None else noise.unsqueeze(-1)


def _surprise(likelihood: Likelihood, y: Tensor, predicted: Tensor, variance: Tensor, noise: Tensor) -> Tensor:
    """How much more the readings move the prediction than they should. For Gaussian noise, residual over variance."""
    known = ~y.isnan()
    if y.is_complex():
        y, predicted = (torch.stack([values.real, values.imag]) for values in (y, predicted.to(y.dtype)))
        variance, noise = variance / 2, noise / 2
    # Only the sum matters to the readings, and this way neither part vanishes beside the other.
    half = ((variance + noise) / 2).clamp(min=torch.finfo(y.dtype).tiny ** 0.5)
    mean, left = likelihood.posterior(y.nan_to_num(0.0), predicted.real, half, half)
    found, due = (
        ((v * known).sum(-1, keepdim=True))
        for v in (abs2(mean - predicted.real) / half, (1 - left / half).clamp(min=0))
    )
    ratio = (found + 0.5) / (due + 0.5)
    return ratio.mean(0) if ratio.ndim > known.ndim else ratio
