"""Batches: examples that a network solves in one call, with their noise and any operator that is drawn for them."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..likelihoods import Likelihood
from ..operators import Dense, Operator, as_operator
from ..solver.base import copy_of
from ..utilities.checks import check_number, stream
from ..utilities.tensors import abs2, real_type, with_precision
from .examples import Example

DrawOperator = Callable[[torch.Generator], Any]

_FIXED = 1  # The key of the random streams of fixed batches.
_FIXED_BATCH = 128

# With drawn operators the fixed batches are smaller, so that they meet more operators.
_FIXED_BATCH_OF_DRAWS = 16
_WANTED_DRAWS = 32  # Where the operators differ in kind or size.
_TRIAL_DRAWS = 4


class Batch(NamedTuple):
    """The examples are on the first axis. Methods take the network's `operator`, for a batch that has none."""

    signals: Tensor | None
    measurements: Tensor | None  # Recorded ones.
    noise: Tensor | None = None  # Or, to simulate them, (..., M, 2) in units of each vector's root mean square.
    operator: Operator | None = None  # The batch's own. It may hold a matrix for each example.
    noise_variance: Tensor | None = None  # What the network is told, in place of its own.
    seed: int = 0  # Of what a simulated instrument leaves to chance.

    @property
    def known(self) -> Tensor:
        """The signals or, without them, the measurements."""
        return self.measurements if self.signals is None else self.signals  # type: ignore[return-value]

    @property
    def dtype(self) -> torch.dtype:
        return real_type(self.known.dtype)

    @property
    def has_operator_for_each(self) -> bool:
        return self.operator is not None and len(self.operator.batch_shape) >= self.known.ndim - 1

    def to(self, device: torch.device | None, **options: Any) -> "Batch":
        if device is None:
            return self
        moved: dict[str, Any] = {}
        for name, part in self._asdict().items():
            if isinstance(part, Tensor):
                moved[name] = part.to(device, **options)
            elif isinstance(part, Operator):
                moved[name] = _on_device(part, device)
        return self._replace(**moved)

    def take(self, examples: slice) -> "Batch":
        """Some of the examples, of a batch that has one operator for all."""
        tensors = {name: part for name, part in self._asdict().items() if isinstance(part, Tensor)}
        taken: dict[str, Any] = {name: part[examples] for name, part in tensors.items()}
        return self._replace(**taken)

    def energy(self) -> float:
        """The sum of the squares of what is known. It serves as a fingerprint too."""
        return float(abs2(with_precision(self.known.cpu(), torch.float64)).nansum())

    def signal_power(self, operator: Operator | None) -> float:
        """The mean square of an entry of the signals, or the one that explains the measurements."""
        entries = int((~self.known.isnan()).sum())
        power = self.energy() / max(1, entries)
        if self.signals is not None:
            return power
        operator = self.operator_or(operator)
        total_gain = float(operator.column_energy().sum(-1).mean())
        return power * operator.shape[0] / total_gain

    def operator_or(self, operator: Operator | None) -> Any:
        return operator if self.operator is None else self.operator

    def clean(self, operator: Operator | None) -> Tensor:
        """A x."""
        return self.operator_or(operator)(self.signals)

    def measured(self, operator: Operator | None, likelihood: Likelihood | None = None) -> Tensor:
        """`y`. It is formed here, on the device, so that a learned operator gets its gradient."""
        if self.noise is None:
            return self.measurements  # type: ignore[return-value]
        clean = self.clean(operator)
        noise = self.noise[..., 0]
        if clean.is_complex():
            noise = torch.view_as_complex(self.noise) * 0.5**0.5
        size = torch.linalg.vector_norm(clean, dim=-1, keepdim=True) / clean.shape[-1] ** 0.5
        y = clean + size * noise
        if likelihood is None:
            return y
        return likelihood.simulate(y, stream(self.seed))

    def true_noise_variance(self, operator: Operator | None) -> Tensor:
        """The mean square of `y - A x` for each vector, before any simulated instrument."""
        return abs2(self.measured(operator) - self.clean(operator)).mean(-1).detach()


class Acquisition(NamedTuple):
    """A drawn operator and, unless it is the run's, the range of SNR that goes with it."""

    operator: Any
    snr_db: tuple[float, float] | None = None


def acquisition_from(draw: DrawOperator, generator: torch.Generator) -> Acquisition:
    drawn = draw(generator)
    if isinstance(drawn, Acquisition):
        return drawn
    return Acquisition(as_operator(drawn))


def snr_range(snr_db: float | Sequence[float]) -> tuple[float, float]:
    """Infinity stands for no noise."""
    given = list(snr_db) if isinstance(snr_db, Sequence) else [snr_db, snr_db]
    if given == [math.inf, math.inf]:
        return math.inf, math.inf
    if len(given) != 2 or math.inf in given or check_number(given[0], "snr_db") > check_number(given[1], "snr_db"):
        raise ValueError(f"snr_db is a number, inf for no noise, or a finite range (low, high), not {snr_db!r}.")
    return float(given[0]), float(given[1])


@dataclass(frozen=True)
class Measuring:
    """How examples become batches.

    Args:
        operator: The one that measures examples without their own, or a first draw of `matrices`.
        snr_db: The range of the simulated noise. Without it, the measurements are recorded ones.
        matrices: It draws an operator for each batch.
    """

    operator: Operator | None
    snr_db: tuple[float, float] | None
    matrices: DrawOperator | None = None

    @property
    def dtype(self) -> torch.dtype:
        if self.operator is None or self.operator.dtype is None:
            return real_type(torch.get_default_dtype())
        return real_type(self.operator.dtype)

    def batches(self, examples: Sequence[Example], generator: torch.Generator) -> list[Batch]:
        """One for each of `groups_of(examples)`."""
        batches = []
        for number, group in enumerate(groups_of(examples)):
            batch = _stacked([examples[index] for index in group], self.dtype)
            if self.snr_db is not None and batch.measurements is None:
                batch = self._simulated(batch, self.snr_db, generator)
                batch = batch._replace(seed=generator.initial_seed() + number)
            batches.append(batch)
        return batches

    def fixed_batches(self, examples: Sequence[Example], *keys: int) -> list[Batch]:
        """All the examples, with noise and operators that are the same every time."""
        size = self._fixed_batch_size(len(examples))
        batches = []
        for index, first in enumerate(range(0, len(examples), size)):
            batches += self.batches(examples[first : first + size], stream(*keys, _FIXED, index))
        return batches

    def _simulated(self, batch: Batch, snr_db: tuple[float, float], generator: torch.Generator) -> Batch:
        # Stored runs resume exactly only while the draws keep this order.
        signals = batch.known
        position = torch.rand(len(signals), *(1,) * signals.ndim, generator=generator, device="cpu")
        noise = _white_noise(signals, batch.operator_or(self.operator), generator)
        if self.matrices is not None:
            operator, own_snr_db = acquisition_from(self.matrices, generator)
            snr_db = own_snr_db or snr_db
            batch = self._with_drawn(batch, operator)
            if operator.shape[0] != noise.shape[-2]:
                noise = _white_noise(signals, operator, generator)

        low, high = snr_db
        width = high - low if low < high else 0.0
        level = 10 ** (-(low + width * position) / 20)
        return batch._replace(noise=(noise * level).to(batch.dtype))

    def _with_drawn(self, batch: Batch, operator: Operator) -> Batch:
        if batch.operator is not None:
            raise ValueError("The items have operators of their own, so matrices has nothing to draw. Leave it out.")
        if operator.shape[1] != batch.known.shape[-1]:
            raise ValueError(
                f"matrices drew an operator with {operator.shape[1]} columns, but the signals have "
                f"{batch.known.shape[-1]} entries. Only the number of rows may change from draw to draw."
            )
        batch = batch._replace(operator=operator)
        if isinstance(operator, Dense):
            matrix = operator.to_dense(self.dtype)
            if batch.has_operator_for_each:  # The examples take the matrices of a stack in turn.
                matrix = matrix[torch.arange(len(batch.known)) % len(matrix)]
            batch = batch._replace(operator=Dense(matrix))
        _check_operator_count(batch)
        return batch

    def _fixed_batch_size(self, count: int) -> int:
        if self.matrices is None:
            return _FIXED_BATCH
        if not _draws_differ(self.matrices):
            return _FIXED_BATCH_OF_DRAWS
        return min(_FIXED_BATCH_OF_DRAWS, max(1, count // _WANTED_DRAWS))


def groups_of(examples: Sequence[Example]) -> list[list[int]]:
    """The indices of the examples that can be solved in one call."""
    groups: dict[Hashable, list[int]] = {}
    for index, example in enumerate(examples):
        groups.setdefault(_kind_of(example), []).append(index)
    return list(groups.values())


def _stacked(examples: Sequence[Example], dtype: torch.dtype) -> Batch:
    """One of the groups as a batch, at the precision of its own operator or else of `dtype`."""
    signals, measurements, operators, noise_variances = zip(*examples, strict=True)
    operator = _stacked_operator(operators, examples[0].known.ndim)
    if operator is not None:
        dtype = operator.dtype or dtype
    batch = Batch(
        _stack(signals, dtype),
        _stack(measurements, dtype),
        operator=operator,
        noise_variance=_stack(noise_variances, dtype),
    )
    _check_operator_count(batch)
    return batch


def _check_operator_count(batch: Batch) -> None:
    if batch.operator is None or not batch.has_operator_for_each:
        return
    count = batch.operator.batch_shape[0]
    if count not in (1, len(batch.known)):
        raise ValueError(
            f"An operator is made for a batch of {count} examples, but {len(batch.known)} use it here. fit makes "
            "its own batches, so give each example an operator of its own, or give the matrices as a tensor."
        )


def _kind_of(example: Example) -> Hashable:
    operator = example.operator
    operator_kind: Hashable = id(operator)
    if isinstance(operator, Dense):
        operator_kind = (operator.matrix.shape, operator.dtype)
    return operator_kind, example.known.shape, example.noise_variance is None


def _stack(parts: Sequence[Any], dtype: torch.dtype) -> Tensor | None:
    if parts[0] is None:
        return None
    return with_precision(torch.stack(list(parts)), dtype)


def _stacked_operator(operators: Sequence[Any], axes: int) -> Operator | None:
    if all(operator is operators[0] for operator in operators):
        return operators[0]
    matrices = torch.stack([operator.matrix.detach() for operator in operators])
    if axes == 2 and matrices.ndim == 3:  # One matrix serves all blocks of its example.
        matrices = matrices.unsqueeze(1)
    return Dense(matrices)


def _on_device(operator: Operator, device: torch.device) -> Operator:
    """The user's operator stays where it is. It keeps its copy, so that each step need not move it again."""
    if (operator.device or torch.device("cpu")) == device:
        return operator
    return operator.remembered(("moved", device), lambda: copy_of(operator).to(device))


def _white_noise(signals: Tensor, operator: Operator, generator: torch.Generator) -> Tensor:
    """Real and imaginary parts for each measurement."""
    return torch.randn(*signals.shape[:-1], operator.shape[0], 2, generator=generator, device="cpu")


def _draws_differ(draw: DrawOperator) -> bool:
    """Whether the draws are a mixture of acquisitions, or of sizes."""
    if isinstance(draw(stream(0)), Acquisition):
        return True
    shapes = {acquisition_from(draw, stream(key)).operator.shape for key in range(_TRIAL_DRAWS)}
    return len(shapes) > 1
