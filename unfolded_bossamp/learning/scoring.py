"""How well a network does on batches, and what it is compared with."""

import copy
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._tensors import abs2
from .._values import Value
from ..metrics import db
from ..priors import Prior
from ..solver import BOSSAMP
from ..structures import Neighborhood
from .data import Batch
from .objectives import Objective, Outcome, Solve, solve_with

_LEAST_NMSE = 1e-10  # A perfect recovery would otherwise have a loss of minus infinity.


Loss = Callable[[Tensor, Tensor], Tensor]


class Score(NamedTuple):
    """The mean normalized error, the mean of its logarithm, and the user's own loss. Infinite where not finite."""

    db: float
    loss: float
    own: float | None = None

    def beats(self, other: "Score") -> bool:
        return self.db < other.db if self.own is None or other.own is None else self.own < other.own


class Judge(NamedTuple):
    """An objective, and the user's loss on it if there is one."""

    objective: Objective
    loss: Loss | None = None

    def training_loss(self, net: Any, batch: Batch, turn: int) -> Tensor:
        [outcome] = self.objective.outcomes(solve_with(net), net, batch, turn)
        if self.loss is not None:
            return self._own(outcome)
        _, logarithms, count = _error_sums(outcome)
        return logarithms / count.clamp(min=1)

    def sums(self, net: Any, batch: Batch, solve: Solve | None = None) -> Tensor:
        """A batch's share of a score. `solve` takes the place of the network."""
        rows = []
        for outcome in self.objective.outcomes(solve or solve_with(net), net, batch):
            errors, logarithms, count = _error_sums(outcome)
            rows.append(torch.stack([errors, logarithms, count * self._own(outcome).to(count), count]))
        return torch.stack(rows).sum(0)

    def total(self, sums: list[Tensor]) -> Score:
        errors, logarithms, own, count = torch.stack(sums).cpu().sum(0)
        means = torch.stack([db((errors / count).clamp(min=1e-30)), logarithms / count, own / count])
        return Score(*means.nan_to_num(torch.inf, torch.inf).tolist()[: 2 if self.loss is None else 3])

    @torch.no_grad()
    def score(self, net: Any, batches: Iterable[Batch], solve: Solve | None = None) -> Score:
        device = next(net.buffers()).device
        return self.total([self.sums(net, batch.to(device), solve) for batch in batches])

    def _own(self, outcome: Outcome) -> Tensor:
        if self.loss is None:
            return outcome.energy.new_zeros(())
        value = self.loss(outcome.estimate, outcome.target)
        if not isinstance(value, Tensor) or value.is_complex():
            raise TypeError(f"loss must return a real tensor, not {getattr(value, 'dtype', type(value).__name__)}.")
        return value.mean()


def _error_sums(outcome: Outcome) -> tuple[Tensor, Tensor, Tensor]:
    """The sums of the normalized errors and of their logarithms, and their count: an all-zero target has none."""
    counted = outcome.energy > 0
    # Dividing before squaring keeps the gradient in range at any scale of the data.
    size = torch.where(counted, outcome.energy, 1.0).sqrt().unsqueeze(1)
    errors = abs2((outcome.estimate - outcome.target).flatten(1) / size).sum(1) * counted
    return errors.sum(), ((errors + _LEAST_NMSE).log() * counted).sum(), counted.sum().to(errors.dtype)


def untrained(net: BOSSAMP) -> BOSSAMP:
    """The fixed solver that `net` was unfolded from, at the same depth."""
    fixed = net.unfold(1, ())
    for module in fixed.layers.modules():
        if isinstance(module, Value):
            module.forget()
        elif isinstance(module, Neighborhood):
            module.reset_kernel()
    fixed.learned, fixed.max_iter, fixed.activation_checkpointing = (), net.max_iter, False
    fixed.layers.requires_grad_(False)
    return fixed


@torch.no_grad()
def match_scale(net: Any, batch: Batch, judge: Judge) -> None:
    """Rescale a learned prior to the power of these signals, if that lowers the error.

    Gradient steps would take hundreds of iterations to cross the same orders of magnitude.
    """
    if not isinstance(net, BOSSAMP) or not isinstance(net.prior, Prior):
        return
    if "prior" not in net.learned or "prior" in net.tune or net.normalize:
        return
    batch = batch.to(next(net.buffers()).device)
    mean, variance = net.prior.entry_moments(*net.prior.parameters_at(batch.dtype))
    factor = (batch.signal_power(net.operator) / float((abs2(mean) + variance).mean())) ** 0.5
    if factor == 0 or 0.5 < factor < 2:
        return
    before, saved = judge.score(net, [batch]), copy.deepcopy(net.layers.state_dict())
    for value in net.layers.modules():
        if isinstance(value, Value):
            value.rescale(factor)
    if not judge.score(net, [batch]).beats(before):
        net.layers.load_state_dict(saved)
