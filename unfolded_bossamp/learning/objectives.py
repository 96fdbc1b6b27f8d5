"""What an estimate is held against: the true signals or, without them, measurements that the solver did not see."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from ..likelihoods import Clipped, Likelihood
from ..operators import Operator
from ..operators.rows import take_rows
from ..recover.problem import InverseProblem
from ..recover.splitting import split_rows
from ..utilities.checks import stream
from ..utilities.tensors import abs2, by_parts
from .batches import Batch

_SPLITS = 10
_SPLITTING = 4  # The key of the splits' random stream.
_LEAST_FOR_A_SPLIT = 12  # Vectors of a validation batch. A smaller batch gives each vector to several splits.

# From a batch that holds its measurements to the estimates.
Solve = Callable[[Batch], Tensor]


def call(solver: Callable[..., Any], batch: Batch) -> Any:
    """A network or its `solve`, on a batch's measurements, with any operator and noise variance of the batch's own."""
    y = batch.measured(None)
    arguments = (y,) if batch.operator is None else (y, batch.operator)
    options = {} if batch.noise_variance is None else {"noise_variance": batch.noise_variance}
    answer = solver(*arguments, **options)
    if isinstance(answer, Tensor):  # With a deepinv physics it has the shape of an image.
        return answer.flatten(y.ndim - 1)
    return answer


class ComparedPair(NamedTuple):
    """Problems are on the first axis. `energy` is what each one's squared error is divided by."""

    estimate: Tensor
    target: Tensor
    energy: Tensor


class Objective(Protocol):
    name: str  # Of its error in decibels, for logs and tables.

    def comparisons(self, solve: Solve, net: Any, batch: Batch, turn: int | None = None) -> Iterator[ComparedPair]:
        """What to compare at this `turn` of training, or without one for a score."""
        ...


class Supervised:
    name = "nmse_db"

    def comparisons(self, solve: Solve, net: Any, batch: Batch, turn: int | None = None) -> Iterator[ComparedPair]:
        signals = batch.known
        yield ComparedPair(solve(batch.recorded(net)), signals, _sum_of_each(abs2(signals)))


class _Split(NamedTuple):
    kept: Tensor
    hidden: Tensor
    operator: Operator  # Of the kept rows. A solver leaves its prepared work on it, so that is done once.


class HiddenRows:
    """Solve without a tenth of the rows, and predict those. Each operator has ten fixed splits."""

    name = "held_out_db"

    def __init__(self, seed: int) -> None:
        self.seed = seed
        self._splits: dict[int, _Split] = {}
        self._splits_are_for: Any = None

    def comparisons(self, solve: Solve, net: Any, batch: Batch, turn: int | None = None) -> Iterator[ComparedPair]:
        batch = batch.recorded(net)
        rows = batch.operator_or(net.operator).shape[0]
        if rows < 2:
            raise ValueError("Learning from measurements alone hides some rows, so it needs two or more.")
        splits = min(rows, _SPLITS)
        if turn is not None:
            yield self._comparison(solve, net, batch, turn % splits)
            return

        # A large batch is dealt out among the splits, so that a score costs about one solve for each vector.
        vectors = batch.known[..., 0].numel()
        hands = min(splits, len(batch.known), max(1, vectors // _LEAST_FOR_A_SPLIT))
        if batch.has_operator_for_each:
            hands = 1
        for index in range(splits):
            yield self._comparison(solve, net, batch.take(slice(index % hands, None, hands)), index)

    def _comparison(self, solve: Solve, net: Any, batch: Batch, index: int) -> ComparedPair:
        operator = batch.operator_or(net.operator)
        y = batch.measured(operator)
        kept, hidden, fewer_rows = self._split(net, operator, y, index)
        prediction = operator(solve(batch._replace(measurements=y[..., kept], operator=fewer_rows)))
        target = _plain_values(y, net.likelihood)
        taken = ~y.isnan()

        # A few rows may be near zero by chance, so the scale is that of the whole vector.
        power = _sum_of_each(abs2(target * taken)) / _sum_of_each(taken).clamp(min=1)
        energy = power * _sum_of_each(taken[..., hidden])
        if isinstance(net.likelihood, Clipped):
            target = _uncensored(target, prediction.detach(), net.likelihood)
        return ComparedPair((prediction * taken)[..., hidden], (target * taken)[..., hidden], energy)

    def _split(self, net: Any, operator: Operator, y: Tensor, index: int) -> _Split:
        """The splits of the latest operator are kept."""
        key = (operator, y.device, operator.dtype)
        if self._splits_are_for != key:
            self._splits_are_for = key
            self._splits = {}
        if index not in self._splits:
            # Runs of a solver's own operator were stored with the partition, and resume only with it.
            may_be_stored = operator is net.operator and net.linear != "proximal"
            split = _part_of_partition if may_be_stored else _split_as_recover_does
            with torch.inference_mode(False), torch.no_grad():
                self._splits[index] = split(operator, y, self.seed, index)
        return self._splits[index]


def _part_of_partition(operator: Operator, y: Tensor, seed: int, index: int) -> _Split:
    """The ten splits hide each row once."""
    order = torch.randperm(operator.shape[0], generator=stream(seed, _SPLITTING))
    is_hidden = (order % _SPLITS == index).to(y.device)
    kept = (~is_hidden).nonzero()[:, 0]
    return _Split(kept, is_hidden.nonzero()[:, 0], take_rows(operator, kept))


def _split_as_recover_does(operator: Operator, y: Tensor, seed: int, index: int) -> _Split:
    """It never hides a picture's lowest frequencies, hides conjugate rows together, and keeps a block camera one."""
    split = split_rows(InverseProblem(operator, y, grid=operator.grid), 1 / _SPLITS, seed * _SPLITS + index)
    return _Split((~split.held).nonzero()[:, 0], split.held.nonzero()[:, 0], split.kept.operator)


def _sum_of_each(values: Tensor) -> Tensor:
    """Over all axes of each problem."""
    return values.flatten(1).sum(1)


def _plain_values(y: Tensor, likelihood: Likelihood | None) -> Tensor:
    """What an instrument's readings stand for: the middle of a cell, or a tamed outlier. Gaps become finite."""
    if likelihood is None:
        return y
    return by_parts(likelihood.typical, y.masked_fill(y.isnan(), 0))


def _uncensored(y: Tensor, prediction: Tensor, clipped: Clipped) -> Tensor:
    """A prediction beyond a limit is right wherever the reading is at that limit."""
    if y.is_complex():
        real = _uncensored(y.real, prediction.real, clipped)
        imaginary = _uncensored(y.imag, prediction.imag, clipped)
        return torch.complex(real, imaginary)
    gives_the_reading = torch.isclose(clipped.simulate(prediction.real), y, atol=0)
    return torch.where(gives_the_reading, prediction.real, y)
