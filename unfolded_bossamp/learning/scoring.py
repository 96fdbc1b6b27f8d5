"""How well a network does on batches: the loss of a step, and the score of a whole set."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..metrics import db
from ..utilities.tensors import abs2
from .batches import Batch
from .modes import evaluating
from .objectives import ComparedPair, Objective, Solve, call

_LEAST_NMSE = 1e-10  # A perfect recovery would otherwise have a loss of minus infinity.
_LEAST_MEAN_NMSE = 1e-30

Loss = Callable[[Tensor, Tensor], Tensor]


class Score(NamedTuple):
    """Each number is infinite where it would be NaN."""

    db: float  # The mean normalized error.
    loss: float  # The mean of its logarithm.
    own: float | None = None  # The user's own loss.

    def beats(self, other: "Score") -> bool:
        if self.own is None or other.own is None:
            return self.db < other.db
        return self.own < other.own


class Scorer(NamedTuple):
    """An objective, and the user's loss on it if there is one."""

    objective: Objective
    loss: Loss | None = None

    @property
    def loss_name(self) -> str | None:
        if self.loss is None:
            return None
        return getattr(self.loss, "__name__", type(self.loss).__name__)

    def training_loss(self, net: Any, batches: list[Batch], turn: int) -> Tensor:
        """The mean over the examples of one step."""
        comparisons: list[ComparedPair] = []
        for batch in batches:
            comparisons += self.objective.comparisons(partial(call, net), net, batch, turn)
        if self.loss is not None:
            total = sum(len(each.energy) for each in comparisons)
            shares = [self._own_loss(each) * (len(each.energy) / total) for each in comparisons]
            return torch.stack(shares).sum()
        _, logarithms, count = torch.stack([_error_sums(each) for each in comparisons]).sum(0)
        return logarithms / count.clamp(min=1)

    def sums(self, net: Any, batch: Batch, solve: Solve | None = None) -> Tensor:
        """A batch's share of a score, which `total` adds up. `solve` takes the place of the network."""
        rows = []
        for comparison in self.objective.comparisons(solve or partial(call, net), net, batch):
            errors, logarithms, count = _error_sums(comparison)
            own = count * self._own_loss(comparison).to(count)
            rows.append(torch.stack([errors, logarithms, own, count]))
        return torch.stack(rows).sum(0)

    def total(self, sums: list[Tensor]) -> Score:
        errors, logarithms, own, count = torch.stack(sums).cpu().sum(0)
        error_db = db((errors / count).clamp(min=_LEAST_MEAN_NMSE))
        means = torch.stack([error_db, logarithms / count, own / count])
        score = Score(*means.nan_to_num(torch.inf, torch.inf).tolist())
        return score._replace(own=None) if self.loss is None else score

    @torch.no_grad()
    def score(self, net: Any, batches: Iterable[Batch], solve: Solve | None = None) -> Score:
        device = device_of(net)
        with evaluating(net):
            return self.total([self.sums(net, batch.to(device), solve) for batch in batches])

    def _own_loss(self, comparison: ComparedPair) -> Tensor:
        if self.loss is None:
            return comparison.energy.new_zeros(())
        value = self.loss(comparison.estimate, comparison.target)
        if not isinstance(value, Tensor) or value.is_complex():
            raise TypeError(f"loss must return a real tensor, not {getattr(value, 'dtype', type(value).__name__)}.")
        return value.mean()


def device_of(net: nn.Module) -> torch.device:
    return next(net.buffers()).device


def _error_sums(comparison: ComparedPair) -> Tensor:
    """The sums of the normalized errors and of their logarithms, and their count. An all-zero target has none."""
    counted = comparison.energy > 0
    # Dividing before squaring keeps the gradient in range at any scale of the data.
    size = torch.where(counted, comparison.energy, 1.0).sqrt().unsqueeze(1)
    misses = (comparison.estimate - comparison.target).flatten(1) / size
    errors = abs2(misses).sum(1) * counted
    logarithms = (errors + _LEAST_NMSE).log() * counted
    return torch.stack([errors.sum(), logarithms.sum(), counted.sum().to(errors.dtype)])
