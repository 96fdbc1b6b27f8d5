"""From the layouts of users' data to checked examples: a batch is cut into items, and each part gets its name."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..operators import FromPhysics, Operator, as_operator
from ..utilities.checks import check_finite
from ..utilities.tensors import as_tensor

# What the examples of a run hold.
SIGNALS = ("signals",)
PAIRS = ("signals", "measurements")
MEASUREMENTS = ("measurements",)

_KEY_OF = {"signals": "x", "measurements": "y"}

# What deepinv's physics, SciPy's and PyLops' operators, and SciPy's sparse matrices are known by.
_OPERATOR_METHODS = ("A_adjoint", "matvec", "tocoo")


def roles_for(snr_db: Any, measurements_alone: bool) -> tuple[str, ...]:
    """What each example must hold."""
    if measurements_alone:
        return MEASUREMENTS
    return PAIRS if snr_db is None else SIGNALS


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
        takes: Which of "operator" and "noise_variance" the network takes with each call.
        common: The "operator" and "noise_variance" of items that have none.
        is_strict: Whether the shapes are those of a solver. Any other module may take blocks that it does not
            declare and, with recorded pairs, needs no operator.
    """

    roles: tuple[str, ...]
    shape: tuple[int, int] | None
    axes: int = 1
    allows_gaps: bool = False
    takes: tuple[str, ...] = ("operator", "noise_variance")
    common: dict[str, Any] = field(default_factory=dict)
    is_strict: bool = True
    _reported: set[str] = field(default_factory=set)

    def length(self, role: str) -> int | None:
        """The entries of one vector, if that is known before an example is seen."""
        if self.shape is None:
            return None
        m, n = self.shape
        return n if role == "signals" else m

    def named(self, item: Any) -> dict[str, Any]:
        """A tuple, dict or single array as a dict."""
        return _named_parts(item, [_KEY_OF[role] for role in self.roles], self.axes)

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

    def read_arrays(self, arrays: Sequence[Any], numbers: Sequence[int] | None = None) -> list[Example]:
        """As `read`, from an array for each role. Their rows have one shape, so only the first needs the checks."""
        columns = [as_tensor(array, role).detach().cpu() for array, role in zip(arrays, self.roles, strict=True)]
        if not len(columns[0]) or not all(column.sum().isfinite() for column in columns):
            return self.read(list(zip(*columns, strict=True)), numbers)
        [first] = self.read([tuple(column[0] for column in columns)], numbers)
        by_role = dict(zip(self.roles, columns, strict=True))
        vectors: list[Any] = []
        for role, like in (("signals", first.signal), ("measurements", first.measurement)):
            vectors.append([None] * len(columns[0]) if like is None else by_role[role].reshape(-1, *like.shape))
        return [Example(x, y, first.operator, first.noise_variance) for x, y in zip(*vectors, strict=True)]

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
        if "operator" in self.takes or parts.get("operator") is self.common.get("operator"):
            used.append("operator")
        if "noise_variance" in self.takes and self.roles != SIGNALS:
            used.append("noise_variance")
        for key in parts.keys() - used - self._reported:
            self._reported.add(key)
            warnings.warn(f"The items' {key} is not used. {self._why_unused(key)}", stacklevel=2)
        return {key: parts[key] for key in used if key in parts}

    def _why_unused(self, key: str) -> str:
        if key in ("operator", "noise_variance") and key not in self.takes:
            return f"The network's forward takes no {key}."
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
        needs_operator = self.is_strict or self.roles != PAIRS or "operator" in self.takes
        if shape is None and needs_operator:
            raise ValueError(
                "This network has no operator. Pass one as operator=, build the network with one, pass matrices, "
                "or give each item its own, as (x, y, operator)."
            )
        m, n = shape or (None, None)
        signal = measurement = noise_variance = None
        if "x" in parts:
            signal = self._vectors(parts["x"], "signals", n, number)
        if "y" in parts:
            measurement = self._vectors(parts["y"], "measurements", m, number)
            if "noise_variance" in parts:
                noise_variance = _noise_variance(parts["noise_variance"], measurement, number)
        return Example(signal, measurement, operator, noise_variance)

    def _vectors(self, given: Any, role: str, length: int | None, number: int) -> Tensor:
        values = as_tensor(given, role).detach().cpu()
        flat = values if length is None else self._flat(values, role, length, number)
        taken = flat
        if self.allows_gaps and role == "measurements":
            taken = flat.masked_fill(flat.isnan(), 0)
        check_finite(taken, f"Row {number} of the {role}")
        return flat

    def _flat(self, values: Tensor, role: str, length: int, number: int) -> Tensor:
        is_blocks = values.ndim == 2 and len(values) > 1 and values.shape[1] == length
        axes = 2 if is_blocks and not self.is_strict else self.axes
        flat = values
        if values.ndim > axes:  # An image, which is read row by row.
            flat = values.flatten(axes - 1)
        if flat.ndim != axes or flat.shape[-1] != length:
            expected = f"(B, {length})" if axes == 2 else f"({length},)"
            raise ValueError(
                f"Row {number} of the {role} has shape {tuple(values.shape)}, but its operator takes {expected}. "
                f"If the {role} are the columns, transpose them."
            )
        return flat


def is_list_of_items(batch: Any) -> bool:
    """Whether the batch was left uncollated, as by `collate_fn=list`."""
    if not isinstance(batch, list) or not batch:
        return False
    return isinstance(batch[0], tuple | Mapping)


def items_of(batch: Any) -> list[Any]:
    """One tuple or dict for each example of a batch, which is an array, or a tuple or dict of columns."""
    if is_list_of_items(batch):
        return batch
    if isinstance(batch, Mapping):
        return _dict_items(batch)
    first, *others = _parts_of(batch)
    if not isinstance(first, list | tuple):
        first = as_tensor(first, "A batch")
    columns = [_entries(column, len(first)) for column in (first, *others)]
    return list(zip(*columns, strict=True))


def _parts_of(item: Any) -> Sequence[Any]:
    if isinstance(item, tuple | list):
        return item
    return (item,)


def _named_parts(item: Any, keys: Sequence[str], axes: int) -> dict[str, Any]:
    """An item as a dict. A tuple starts with the parts that `keys` name, and an operator may follow.

    Labels are left out. Any other part is named by its position, as "part 2".
    """
    if isinstance(item, Mapping):
        return {key: part for key, part in item.items() if part is not None}
    parts = _parts_of(item)
    named = dict(zip(keys, parts, strict=False))
    for position in range(len(keys), len(parts)):
        part = parts[position]
        if "operator" not in named and is_operator(part, parts[0], keys[0], axes):
            named["operator"] = part
        elif not _is_label(part):
            named[f"part {position + 1}"] = part
    return {key: part for key, part in named.items() if part is not None}


def is_operator(part: Any, first: Any, first_key: str, axes: int) -> bool:
    """Whether `part` is an operator, or a matrix that fits the item's `first` part."""
    if isinstance(part, Operator) or any(hasattr(part, name) for name in _OPERATOR_METHODS):
        return True
    shape = tuple(getattr(part, "shape", ()))
    first_shape = tuple(np.shape(first))
    if len(shape) < 2 or shape == first_shape:
        return False
    length = math.prod(first_shape[axes - 1 :])
    if first_key == "x":
        return shape[-1] == length
    return shape[-2] == length


def _is_label(part: Any) -> bool:
    """Whether it is a name or one whole number, as in a dataset of classified images."""
    if isinstance(part, Tensor):
        return part.numel() == 1 and not (part.is_floating_point() or part.is_complex())
    return isinstance(part, str | Integral)


def _dict_items(batch: Mapping[str, Any]) -> list[dict[str, Any]]:
    vectors = batch.get("x")
    if vectors is None:
        vectors = batch.get("y")
    if vectors is None:
        raise ValueError(f'A dict holds the signals as "x" and the measurements as "y", but this has {list(batch)}.')
    count = len(vectors)
    columns = {key: _entries(column, count) for key, column in batch.items()}
    if getattr(batch.get("operator"), "ndim", None) == 2:  # One matrix, which may have `count` rows by chance.
        columns["operator"] = [batch["operator"]] * count
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _entries(column: Any, count: int) -> Sequence[Any]:
    """Each example's share of a column. What does not have one entry for each belongs to all."""
    if isinstance(column, Tensor | np.ndarray) and column.shape[:1] == (count,):
        if isinstance(column, Tensor):
            return column.detach().cpu().unbind()
        return list(column)
    if isinstance(column, list | tuple) and len(column) == count:
        return column
    return [column] * count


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
