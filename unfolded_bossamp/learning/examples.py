"""One example to train on, and the checks that turn a user's items into examples."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..operators import FromPhysics, Operator, as_operator
from ..utilities.checks import check_finite
from ..utilities.tensors import as_tensor
from .items import named_parts

# What the examples of a run hold.
SIGNALS = ("signals",)
PAIRS = ("signals", "measurements")
MEASUREMENTS = ("measurements",)

_KEY_OF = {"signals": "x", "measurements": "y"}


class Example(NamedTuple):
    """Its vectors are flat and on the CPU. Without an operator or a noise variance, the network's own are used."""

    signal: Tensor | None  # (N,), or (B, N) for joint blocks.
    measurement: Tensor | None  # (M,), or (B, M).
    operator: Operator | None = None
    noise_variance: Tensor | None = None  # (), or (B,).

    @property
    def known(self) -> Tensor:
        """The signal or, without one, the measurement."""
        return self.measurement if self.signal is None else self.signal  # type: ignore[return-value]


@dataclass
class Reader:
    """Turns items into examples for one network, and warns once of each part that is not used.

    Args:
        roles: `SIGNALS`, `PAIRS` or `MEASUREMENTS`.
        shape: (M, N) of the operator that serves examples without their own, if there is one.
        axes: The axes of one problem: 2 for joint blocks, and otherwise 1.
        allows_gaps: Whether NaN may stand for a measurement that was not taken.
        takes_operators: Whether the network takes an operator and a noise variance with each call.
        common: The "operator" and "noise_variance" of items that have none.
    """

    roles: tuple[str, ...]
    shape: tuple[int, int] | None
    axes: int = 1
    allows_gaps: bool = False
    takes_operators: bool = True
    common: dict[str, Any] = field(default_factory=dict)
    _reported: set[str] = field(default_factory=set)

    def length(self, role: str) -> int | None:
        """The entries of one vector, if that is known before an example is seen."""
        if self.shape is None:
            return None
        m, n = self.shape
        return n if role == "signals" else m

    def named(self, item: Any) -> dict[str, Any]:
        """A tuple, dict or single array as a dict."""
        return named_parts(item, [_KEY_OF[role] for role in self.roles], self.axes)

    def read(self, items: Sequence[Any], numbers: Sequence[int] | None = None) -> list[Example]:
        """`numbers` are the items' places in their dataset, for messages."""
        named = [self._usable(self.common | self.named(item)) for item in items]
        operators = _converted_operators(named)
        if "operator" in self.common and id(self.common["operator"]) in operators:
            # From now on it is one object, on which the solver keeps its prepared work.
            self.common["operator"] = operators[id(self.common["operator"])]

        examples = []
        for index, parts in enumerate(named):
            number = index if numbers is None else numbers[index]
            examples.append(self._example(parts, operators.get(id(parts.get("operator"))), number))
        return examples

    def _usable(self, parts: dict[str, Any]) -> dict[str, Any]:
        """The parts that training uses. It refuses an item that lacks one."""
        used = [_KEY_OF[role] for role in self.roles]
        if "x" in used and "x" not in parts:
            raise ValueError(
                'An item has no signal, which a dict holds as "x". To learn from measurements alone, pass them to fit '
                "as measurements, or give Training measurements_alone=True."
            )
        if "y" in used and "y" not in parts:
            raise ValueError(
                "Pass snr_db to simulate the measurements, or measurements if they were recorded. "
                'A dict holds them as "y".'
            )
        if self.takes_operators:
            used.append("operator")
        if self.takes_operators and self.roles != SIGNALS:
            used.append("noise_variance")
        for key in parts.keys() - used - self._reported:
            self._reported.add(key)
            warnings.warn(f"The items' {key} is not used. {self._why_unused(key)}", stacklevel=2)
        return {key: parts[key] for key in used if key in parts}

    def _why_unused(self, key: str) -> str:
        if key in ("operator", "noise_variance") and not self.takes_operators:
            return "BlockLISTA knows only its own matrix."
        if key in ("y", "part 2", "noise_variance") and self.roles == SIGNALS:
            return "With snr_db the measurements are simulated. To train on recorded ones, leave snr_db out."
        if key == "x":
            return "The network learns from the measurements alone."
        return (
            "An item is x, (x, y), (x, y, operator) with a matrix of shape (M, N), "
            "or a dict of x, y, operator and noise_variance."
        )

    def _example(self, parts: dict[str, Any], operator: Operator | None, number: int) -> Example:
        shape = self.shape if operator is None else operator.shape
        if shape is None:
            raise ValueError(
                "This solver has no operator. Build it with one, pass fit an operator or matrices, "
                "or give each item its own, as (x, y, operator)."
            )
        m, n = shape
        signal = measurement = noise_variance = None
        if "x" in parts:
            signal = self._vectors(parts["x"], "signals", n, number)
        if "y" in parts:
            measurement = self._vectors(parts["y"], "measurements", m, number)
            if "noise_variance" in parts:
                noise_variance = _noise_variance(parts["noise_variance"], measurement, number)
        return Example(signal, measurement, operator, noise_variance)

    def _vectors(self, given: Any, role: str, length: int, number: int) -> Tensor:
        values = as_tensor(given, role).detach().cpu()
        flat = values
        if values.ndim > self.axes:  # An image, which is read row by row.
            flat = values.flatten(self.axes - 1)
        if flat.ndim != self.axes or flat.shape[-1] != length:
            expected = f"(B, {length})" if self.axes == 2 else f"({length},)"
            raise ValueError(
                f"Row {number} of the {role} has shape {tuple(values.shape)}, but its operator takes {expected}. "
                f"If the {role} are the columns, transpose them."
            )
        taken = flat
        if self.allows_gaps and role == "measurements":
            taken = flat.masked_fill(flat.isnan(), 0)
        check_finite(taken, f"Row {number} of the {role}")
        return flat


def _converted_operators(items: list[dict[str, Any]]) -> dict[int, Operator]:
    """An `Operator` for each object that the items give as theirs, by the object's id."""
    users: dict[int, list[dict[str, Any]]] = {}
    for item in items:
        if "operator" in item:
            users.setdefault(id(item["operator"]), []).append(item)
    return {key: _operator_of(sharing) for key, sharing in users.items()}


def _operator_of(items: list[dict[str, Any]]) -> Operator:
    """The operator that these items share. A deepinv physics shows its shapes only on measurements."""
    given = items[0]["operator"]
    if not hasattr(given, "A_adjoint"):
        return as_operator(given)
    if "y" in items[0]:
        return FromPhysics(given, torch.stack([as_tensor(item["y"], "y") for item in items]))
    with torch.no_grad():
        y = given.A(torch.stack([as_tensor(item["x"], "x") for item in items]))
    return FromPhysics(given, y)


def _noise_variance(given: Any, measurement: Tensor, number: int) -> Tensor:
    variance = as_tensor(given, "noise_variance").detach().cpu().squeeze()
    if variance.shape not in ((), measurement.shape[:-1]):
        raise ValueError(
            f"The noise_variance of row {number} has shape {tuple(variance.shape)}. Give one number for each example."
        )
    if variance.is_complex() or not (variance.isfinite() & (variance >= 0)).all():
        raise ValueError(f"The noise_variance of row {number} must be real, finite and at least 0.")
    return variance.expand(measurement.shape[:-1])
