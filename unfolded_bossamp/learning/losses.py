"""The losses: what an estimate is held against, the loss of a step, and the score of a whole set."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..likelihoods import Clipped, Likelihood
from ..metrics import db
from ..operators import Operator
from ..operators.rows import take_rows
from ..priors import SparseDiscrete
from ..recover.problem import InverseProblem
from ..recover.validation import split_rows
from ..solver import Result
from ..utilities.checks import did_you_mean, stream
from ..utilities.tensors import abs2, by_parts, with_precision
from .batches import Batch
from .network import Network, evaluating

LOSSES = ("squared", "absolute", "layers", "support", "symbols")

Loss = Callable[[Tensor, Tensor], Tensor]
ResultLoss = Callable[[Result, Tensor], Tensor]
Solve = Callable[[Batch], Any]  # From a batch that holds its measurements to the estimate, or to a `Result`.


_LEAST_NMSE = 1e-10  # A perfect recovery would otherwise have a loss of minus infinity.
_LEAST_MEAN_NMSE = 1e-30

_SPLITS = 10
_SPLITTING = 4  # The key of the splits' random stream.
_LEAST_FOR_A_SPLIT = 12  # Vectors of a validation batch. A smaller batch gives each vector to several splits.


class Pair(NamedTuple):
    """An estimate and its target. Problems are on the first axis."""

    estimate: Tensor
    target: Tensor
    energy: Tensor  # What each problem's squared error is divided by.
    result: Any = None  # The whole `Result`, if the loss needs it.


class Score(NamedTuple):
    """Each number is infinite where it would be NaN."""

    db: float  # The mean normalized error.
    loss: float  # The mean of its logarithm.
    own: float | None = None  # The loss, if it is another.

    def beats(self, other: "Score") -> bool:
        if self.own is None or other.own is None:
            return self.db < other.db
        return self.own < other.own


class Scorer(NamedTuple):
    """What the estimates are held against, and by which loss. The losses are as for `fit`."""

    objective: "Supervised | HiddenRows"
    loss: str | Loss | None = None
    result_loss: ResultLoss | None = None

    @property
    def loss_name(self) -> str | None:
        """As checkpoints hold it."""
        loss = self.result_loss or self.loss
        if loss == "absolute":
            return log_absolute_error.__name__
        if loss is None or isinstance(loss, str):
            return None if loss == "squared" else loss
        return getattr(loss, "__name__", type(loss).__name__)

    @property
    def is_error_of_estimate(self) -> bool:
        """Whether a lower loss is known to mean an estimate that is nearer to its target."""
        return self.result_loss is None and self.loss in (None, "squared", "absolute", "layers")

    def check(self, network: Network) -> None:
        """Refuse a loss that this network or objective cannot serve."""
        loss = self.loss
        if not (loss is None or callable(loss) or (isinstance(loss, str) and loss in LOSSES)):
            raise TypeError(
                f"loss must be a function loss(estimate, target) or one of {', '.join(LOSSES)}, not {loss!r}."
                f"{did_you_mean(loss, LOSSES)}"
            )
        if not (self.result_loss is None or callable(self.result_loss)):
            raise TypeError(f"result_loss must be a function result_loss(result, target), not {self.result_loss!r}.")
        if loss is not None and self.result_loss is not None:
            raise ValueError("Pass loss or result_loss, not both.")
        if self._needs_result and isinstance(self.objective, HiddenRows):
            raise ValueError(f"The loss {self.loss_name} needs the true signals. Pass them, or another loss.")
        if loss == "layers" and not network.has_iterates:
            raise ValueError(f'loss="layers" needs the estimate of each layer. Give {network.name} an iterates(y).')
        if loss in ("support", "symbols") and not network.has_solve:
            raise ValueError(f'loss="{loss}" needs probabilities, as a solver gives them, and {network.name} has none.')
        if loss in ("support", "symbols") and network.solver is not None and network.solver.basis is not None:
            raise ValueError(f'loss="{loss}" goes by the entries of the signals. Train without a basis.')
        if loss == "symbols" and not (network.solver and isinstance(network.solver.prior, SparseDiscrete)):
            raise ValueError('loss="symbols" needs a solver whose prior is a SparseDiscrete.')

    def training_loss(self, network: Network, batches: list[Batch], turn: int) -> Tensor:
        """The mean over the examples of one step."""
        solve = self._solve(network)
        pairs = [pair for batch in batches for pair in self.objective.pairs(solve, network, batch, turn)]
        if self.loss_name is None:
            return _mean_log_nmse(pairs)
        total = sum(len(pair.energy) for pair in pairs)
        shares = [self._own_loss(pair, network) * (len(pair.energy) / total) for pair in pairs]
        return torch.stack(shares).sum()

    def sums(self, network: Network, batch: Batch, solve: Solve | None = None) -> Tensor:
        """A batch's share of a score, which `total` adds up. `solve` takes the place of the network."""
        rows = []
        for pair in self.objective.pairs(solve or self._solve(network), network, batch):
            counted = pair.energy > 0
            count = counted.sum().to(pair.energy.dtype)
            own = torch.zeros_like(count) if self.loss_name is None else self._own_loss(pair, network)
            has_nmse = self.loss_name is None or pair.estimate.shape == pair.target.shape
            errors = _nmse(pair) if has_nmse else torch.full_like(pair.energy, torch.nan)
            logarithms = (errors + _LEAST_NMSE).log() * counted
            rows.append(torch.stack([errors.sum(), logarithms.sum(), count * own.to(count), count]))
        return torch.stack(rows).sum(0)

    def total(self, sums: list[Tensor]) -> Score:
        errors, logarithms, own, count = torch.stack(sums).cpu().sum(0)
        error_db = db((errors / count).clamp(min=_LEAST_MEAN_NMSE))
        means = torch.stack([error_db, logarithms / count, own / count])
        score = Score(*means.nan_to_num(torch.inf, torch.inf).tolist())
        return score._replace(own=None) if self.loss_name is None else score

    @torch.no_grad()
    def score(self, network: Network, batches: Iterable[Batch], solve: Solve | None = None) -> Score:
        with evaluating(network.parts):
            return self.total([self.sums(network, batch, solve) for batch in batches])

    @property
    def _needs_result(self) -> bool:
        return self.result_loss is not None or self.loss in ("layers", "support", "symbols")

    def _solve(self, network: Network) -> Solve:
        if self.loss == "layers":
            return network.layers
        if self._needs_result:
            return partial(network.result, history=self.result_loss is not None)
        return network.estimate

    def _own_loss(self, pair: Pair, network: Any) -> Tensor:
        value: Any
        if self.result_loss is not None:
            value = self.result_loss(pair.result, pair.target)
        elif callable(self.loss):
            value = self.loss(pair.estimate, pair.target)
        elif self.loss == "absolute":
            value = log_absolute_error(pair)
        elif self.loss == "layers":
            value = _mean_log_nmse([pair._replace(estimate=pair.result.history)])
        elif self.loss == "support":
            value = support_cross_entropy(pair.result.support_probability, pair.target)
        else:
            value = symbol_cross_entropy(pair.result.symbol_probability, pair.target, network.solver.prior.values)
        if not isinstance(value, Tensor) or value.is_complex():
            raise TypeError(f"loss must return a real tensor, not {getattr(value, 'dtype', type(value).__name__)}.")
        return value.mean()


def _nmse(pair: Pair) -> Tensor:
    """For each problem, and for each layer if the estimate has them first. It is zero for an all-zero target."""
    _check_shapes(pair)
    counted = pair.energy > 0
    # Dividing before squaring keeps the gradient in range at any scale of the data.
    size = torch.where(counted, pair.energy, 1.0).sqrt().unsqueeze(-1)
    misses = (pair.estimate - pair.target).flatten(1 - pair.target.ndim) / size
    return abs2(misses).sum(-1) * counted


def _mean_log_nmse(pairs: list[Pair]) -> Tensor:
    errors = torch.cat([_nmse(pair) for pair in pairs], -1)
    counted = torch.cat([pair.energy > 0 for pair in pairs])
    logarithms = (errors + _LEAST_NMSE).log() * counted
    return logarithms.sum(-1).mean() / counted.sum().clamp(min=1)


def log_absolute_error(pair: Pair) -> Tensor:
    """For each problem. It is doubled, so that it moves in step with the logarithm of the squared error."""
    _check_shapes(pair)
    mean = (pair.estimate - pair.target).abs().flatten(1).mean(1)
    return 2 * (mean + torch.finfo(mean.dtype).tiny).log()


def support_cross_entropy(probability: Tensor, signals: Tensor) -> Tensor:
    """For each entry, from the probability that it is nonzero."""
    return _surprise(torch.where(signals != 0, probability, 1 - probability))


def symbol_cross_entropy(probability: Tensor, signals: Tensor, values: Tensor) -> Tensor:
    """For each entry, from the probability (..., N, values) of each nonzero value. The nearest one was sent."""
    sent = abs2(signals.unsqueeze(-1) - values.detach()).argmin(-1, keepdim=True)
    of_sent = probability.gather(-1, sent).squeeze(-1)
    return _surprise(torch.where(signals != 0, of_sent, 1 - probability.sum(-1)))


def _surprise(probability: Tensor) -> Tensor:
    """One minus a probability is known only to rounding, so nothing counts as less likely than that."""
    return -(probability.clamp(min=0) + torch.finfo(probability.dtype).eps).log()


def _check_shapes(pair: Pair) -> None:
    is_layers = pair.result is not None and pair.estimate is pair.result.history
    shape = pair.estimate.shape[1:] if is_layers else pair.estimate.shape
    if shape != pair.target.shape:
        raise ValueError(
            f"The network gave shape {tuple(shape)} for signals of shape {tuple(pair.target.shape)}. To train it on "
            "other targets, pass those as the signals with recorded measurements, or pass a loss of your own."
        )


class Supervised:
    """The estimate is held against the true signals."""

    name = "nmse_db"  # Of its error in decibels, for logs and tables.

    def pairs(self, solve: Solve, network: Network, batch: Batch, turn: int | None = None) -> Iterator[Pair]:
        """What to compare at this `turn` of training, or without one for a score."""
        batch = network.measure(batch)
        answer = solve(batch)
        result = answer if isinstance(answer, Result) else None
        estimate = answer if result is None else result.x
        signals = with_precision(batch.known, estimate.dtype)
        yield Pair(estimate, signals, _sum_of_each(abs2(signals)), result)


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

    def pairs(self, solve: Solve, network: Network, batch: Batch, turn: int | None = None) -> Iterator[Pair]:
        batch = network.measure(batch)
        rows = batch.operator_or(network.operator).shape[0]
        if rows < 2:
            raise ValueError("Learning from measurements alone hides some rows, so it needs two or more.")
        splits = min(rows, _SPLITS)
        if turn is not None:
            yield self._pair(solve, network, batch, turn % splits)
            return

        # A large batch is dealt out among the splits, so that a score costs about one solve for each vector.
        vectors = batch.known[..., 0].numel()
        hands = min(splits, len(batch.known), max(1, vectors // _LEAST_FOR_A_SPLIT))
        if batch.has_operator_for_each:
            hands = 1
        for index in range(splits):
            yield self._pair(solve, network, batch.take(slice(index % hands, None, hands)), index)

    def _pair(self, solve: Solve, network: Network, batch: Batch, index: int) -> Pair:
        operator = batch.operator_or(network.operator)
        y = batch.measured(operator)
        kept, hidden, fewer_rows = self._split(network, operator, y, index)
        prediction = operator(solve(batch._replace(measurements=y[..., kept], operator=fewer_rows)))
        target = _plain_values(y, network.likelihood)
        taken = ~y.isnan()

        # A few rows may be near zero by chance, so the scale is that of the whole vector.
        power = _sum_of_each(abs2(target * taken)) / _sum_of_each(taken).clamp(min=1)
        energy = power * _sum_of_each(taken[..., hidden])
        if isinstance(network.likelihood, Clipped):
            target = _uncensored(target, prediction.detach(), network.likelihood)
        return Pair((prediction * taken)[..., hidden], (target * taken)[..., hidden], energy)

    def _split(self, network: Network, operator: Operator, y: Tensor, index: int) -> _Split:
        """The splits of the latest operator are kept."""
        key = (operator, y.device, operator.dtype)
        if self._splits_are_for != key:
            self._splits_are_for = key
            self._splits = {}
        if index not in self._splits:
            # Runs of a solver's own operator were stored with the partition, and resume only with it.
            may_be_stored = operator is network.operator and not network.keeps_to_y
            split = _part_of_partition if may_be_stored else _split_as_recover_does
            with torch.inference_mode(False), torch.no_grad():
                self._splits[index] = split(operator, y, self.seed, index)
        return self._splits[index]


def _part_of_partition(operator: Operator, y: Tensor, seed: int, index: int) -> _Split:
    """The ten splits hide each row once."""
    order = torch.randperm(operator.shape[0], generator=stream(seed, _SPLITTING), device="cpu")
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
