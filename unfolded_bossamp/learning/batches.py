"""A batch: examples that the network solves in one call."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..likelihoods import Likelihood
from ..operators import Dense, Operator
from ..solver.borrowing import copy_of
from ..utilities.checks import stream
from ..utilities.tensors import abs2, real_type, with_precision
from .examples import Example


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

    def to(self, device: torch.device, **options: Any) -> "Batch":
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

    def recorded(self, net: Any) -> "Batch":
        """With the measurements that the operator and the instrument of `net` make, and any noise that it asks for."""
        noise_variance = self.noise_variance
        if noise_variance is None and self.signals is not None and _expects_noise_variance(net):
            noise_variance = self.true_noise_variance(net.operator)
        y = self.measured(net.operator, getattr(net, "likelihood", None))
        return self._replace(measurements=y, noise=None, noise_variance=noise_variance)


class MixedBatch(NamedTuple):
    """The examples of one step, where their operators are too unlike for one call."""

    batches: list[Batch]


def groups_of(examples: Sequence[Example]) -> list[list[int]]:
    """The indices of the examples that can be solved in one call."""
    groups: dict[Hashable, list[int]] = {}
    for index, example in enumerate(examples):
        groups.setdefault(_kind_of(example), []).append(index)
    return list(groups.values())


def stacked(examples: Sequence[Example], dtype: torch.dtype) -> Batch:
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
    check_operator_count(batch)
    return batch


def check_operator_count(batch: Batch) -> None:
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


def _expects_noise_variance(net: Any) -> bool:
    """The proximal stage may be built without one, and would then take `y` as exact."""
    return getattr(net, "linear", None) == "proximal" and net.noise_variance is None
