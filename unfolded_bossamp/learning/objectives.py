"""What an estimate is held against: the true signals or, without them, measurements that the solver did not see."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .._checks import stream
from .._tensors import abs2, by_parts
from ..likelihoods import Clipped, Likelihood
from ..operators import Operator
from ..operators.rows import take_rows
from .data import Batch

_SPLITS = 10
_LEAST_FOR_A_SPLIT = 12  # Vectors of a validation batch. A smaller batch gives each vector to several splits.

# From measurements, and the operator that took them unless it is the solver's own, to an estimate.
Solve = Callable[[Tensor, Any], Tensor]


class Outcome(NamedTuple):
    """Problems on the first axis. `energy` is what each one's squared error is divided by."""

    estimate: Tensor
    target: Tensor
    energy: Tensor


class Objective(Protocol):
    name: str  # Of its error in decibels, for logs and tables.

    def outcomes(self, solve: Solve, net: Any, batch: Batch, turn: int | None = None) -> Iterator[Outcome]:
        """What to compare at this `turn` of training, or without one for a score."""
        ...


class Supervised:
    name = "nmse_db"

    def outcomes(self, solve: Solve, net: Any, batch: Batch, turn: int | None = None) -> Iterator[Outcome]:
        signals: Any = batch.signals
        told = {}
        if getattr(net, "linear", None) == "proximal" and net.noise_variance is None:
            told["noise_variance"] = batch.noise_variance(net.operator)
        estimate = solve(batch.recorded(net).measured(None), batch.matrix, **told)
        yield Outcome(estimate, signals, abs2(signals).flatten(1).sum(1))


class _Split(NamedTuple):
    kept: Tensor
    hidden: Tensor
    operator: Operator  # Of the kept rows. A solver leaves its prepared work on it, so that is done once.


class HiddenRows:
    """Solve without a tenth of the rows, and predict those. The splits are fixed, and hide each row once."""

    name = "held_out_db"

    def __init__(self, seed: int) -> None:
        self.seed = seed
        self._made: tuple[Any, list[_Split]] = (None, [])

    def outcomes(self, solve: Solve, net: Any, batch: Batch, turn: int | None = None) -> Iterator[Outcome]:
        y, operator = batch.recorded(net).measured(None), net.operator
        splits = self._splits(operator, y.device)
        if turn is not None:
            splits = [splits[turn % len(splits)]]
        stride = max(1, min(len(splits), len(y), y[..., 0].numel() // _LEAST_FOR_A_SPLIT))
        for index, (kept, hidden, fewer) in enumerate(splits):
            some = y[index % stride :: stride]
            prediction = operator(solve(some[..., kept], fewer))
            target, taken = _plain_values(some, net.likelihood), ~some.isnan()
            # A few rows may be near zero by chance, so the scale is that of the whole vector.
            power = abs2(target * taken).flatten(1).sum(1) / taken.flatten(1).sum(1).clamp(min=1)
            if isinstance(net.likelihood, Clipped):
                target = _uncensored(target, prediction.detach(), net.likelihood)
            energy = power * taken[..., hidden].flatten(1).sum(1)
            yield Outcome((prediction * taken)[..., hidden], (target * taken)[..., hidden], energy)

    def _splits(self, operator: Operator, device: torch.device) -> list[_Split]:
        if self._made[0] != (key := (operator, device, operator.dtype)):
            if (m := operator.shape[0]) < 2:
                raise ValueError("Learning from measurements alone hides some rows, so it needs two or more.")
            with torch.inference_mode(False):
                part = (torch.randperm(m, generator=stream(self.seed, 4)) % _SPLITS).to(device)
                rows = [[(part != k).nonzero()[:, 0], (part == k).nonzero()[:, 0]] for k in range(min(m, _SPLITS))]
                self._made = key, [_Split(kept, hidden, take_rows(operator, kept)) for kept, hidden in rows]
        return self._made[1]


def _plain_values(y: Tensor, likelihood: Likelihood | None) -> Tensor:
    """What an instrument's readings stand for: the middle of a cell, or a tamed outlier. Gaps become finite."""
    return y if likelihood is None else by_parts(likelihood.typical, y.masked_fill(y.isnan(), 0))


def _uncensored(y: Tensor, prediction: Tensor, clipped: Clipped) -> Tensor:
    """A prediction beyond a limit is right wherever the reading is at that limit."""
    if y.is_complex():
        return torch.complex(
            _uncensored(y.real, prediction.real, clipped), _uncensored(y.imag, prediction.imag, clipped)
        )
    return torch.where(torch.isclose(clipped.simulate(prediction.real), y, atol=0), prediction.real, y)


def solve_with(net: Any) -> Solve:
    return lambda y, operator, **told: net(y, **told) if operator is None else net(y, operator, **told)
