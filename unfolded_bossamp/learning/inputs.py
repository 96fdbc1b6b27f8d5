"""`fit`'s data arguments, checked and turned into a training stream and a validation set."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch.utils.data import Dataset

from ..baselines import BlockLISTA
from ..denoisers import Convolutional
from ..operators import Dense, Operator, as_operator
from ..utilities.checks import stream
from .examples import PAIRS, Example, Reader
from .measuring import DrawOperator, Measuring, acquisition_from, snr_range
from .module import roles_for
from .requirements import check_trainable, is_learned, problem_axes, reader_for
from .sources import Source, Stored, source_of

_MOST_HELD_OUT = 512

# Each validation runs a convolutional network on every pixel in every layer, so it gets fewer examples.
_PIXELS_HELD_OUT = 2**18
_LEAST_PICTURES_HELD_OUT = 8


@dataclass(frozen=True)
class FitInputs:
    """As `fit` documents them."""

    signals: Any
    measurements: Any
    snr_db: float | Sequence[float] | None
    operator: Any
    matrices: DrawOperator | None
    noise_variance: Any
    validation: Any

    @property
    def roles(self) -> tuple[str, ...]:
        return roles_for(self.snr_db, measurements_alone=self.signals is None)

    def check(self, net: Any) -> None:
        if self.signals is None and self.measurements is None:
            raise ValueError("fit needs signals, or measurements to learn from alone.")
        if self.snr_db is not None and self.measurements is not None:
            raise ValueError("Pass snr_db to simulate measurements or measurements that were recorded, not both.")
        if self.snr_db is not None and self.noise_variance is not None:
            raise ValueError("noise_variance describes recorded measurements, and snr_db simulated ones. Pass one.")
        if self.matrices is not None:
            self._check_matrices()
        check_trainable(net, self.roles)
        for name in ("operator", "matrices", "noise_variance"):
            if isinstance(net, BlockLISTA) and getattr(self, name) is not None:
                raise ValueError(f"BlockLISTA learns its matrices for its one operator, so it takes no {name}.")

    def _check_matrices(self) -> None:
        if isinstance(self.matrices, Operator) or not callable(self.matrices):
            raise TypeError("matrices is a function draw(generator). Pass a fixed operator or a stack as operator=.")
        if self.operator is not None:
            raise ValueError("Pass an operator, or matrices to draw one for each batch, not both.")
        if self.snr_db is None:
            raise ValueError("New matrices need simulated measurements: pass snr_db.")


def open_data(net: Any, inputs: FitInputs, seed: int) -> tuple[Source, list[Example], Measuring]:
    """The training stream, the validation examples, which never enter it, and the way to measure both."""
    common, each = _common_and_each(inputs, problem_axes(net))
    operator = net.operator
    if inputs.matrices is not None:
        operator = acquisition_from(inputs.matrices, stream(0)).operator
    elif isinstance(common.get("operator"), Operator):
        operator = common["operator"]

    reader = reader_for(net, inputs.roles, operator)
    reader.common = common
    source = source_of((inputs.signals, inputs.measurements), reader, seed, each)
    validation = _validation_examples(source, inputs.validation, reader, seed, _most_held_out(net, source))
    snr_db = None if inputs.snr_db is None else snr_range(inputs.snr_db)
    return source, validation, Measuring(operator, snr_db, inputs.matrices)


def _common_and_each(inputs: FitInputs, axes: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """The operator and the noise variance, sorted into what all examples share and what each has of its own."""
    common = {}
    each = {}
    operator = inputs.operator
    if isinstance(operator, Dense) and len(operator.batch_shape) >= axes:
        operator = operator.matrix
    if getattr(operator, "requires_grad", False) or (isinstance(operator, Operator) and is_learned(operator)):
        raise ValueError("fit trains only the solver's own operator. Build the solver with this one, or detach it.")

    if _holds_one_for_each(operator, axes):
        each["operator"] = operator
    elif hasattr(operator, "A_adjoint"):  # A deepinv physics becomes an operator once an example shows its shapes.
        common["operator"] = operator
    elif operator is not None:
        common["operator"] = as_operator(operator)

    if np.ndim(inputs.noise_variance) > 0:
        each["noise_variance"] = inputs.noise_variance
    elif inputs.noise_variance is not None:
        common["noise_variance"] = inputs.noise_variance
    return common, each


def _holds_one_for_each(operator: Any, axes: int) -> bool:
    """With joint blocks, a stack (B, M, N) is one operator: a matrix for each block."""
    if isinstance(operator, list | tuple):
        is_matrix_written_out = bool(operator) and isinstance(operator[0], list | tuple)
        return not is_matrix_written_out
    return isinstance(operator, Dataset) or getattr(operator, "ndim", 0) >= axes + 2


def _most_held_out(net: Any, source: Source) -> int:
    if not isinstance(getattr(net, "prior", None), Convolutional):
        return _MOST_HELD_OUT
    [example] = source.sample(1)
    pixels = example.known.numel() if example.operator is None else example.operator.shape[1]
    return min(_MOST_HELD_OUT, max(_LEAST_PICTURES_HELD_OUT, _PIXELS_HELD_OUT // pixels))


def _validation_examples(source: Source, validation: Any, reader: Reader, seed: int, most: int) -> list[Example]:
    role = reader.roles[0]
    if isinstance(validation, int | float) and not 0 < validation < 1:
        raise ValueError(f"validation must be a share between 0 and 1, or {role}, not {validation}.")
    if reader.roles == PAIRS and hasattr(validation, "shape") and not isinstance(validation, float):
        raise ValueError("With recorded measurements, validation must be a pair (signals, measurements).")

    if isinstance(validation, float):
        examples = source.hold_out(validation, most)
    else:
        columns = validation if isinstance(validation, tuple) else (validation,)
        apart = source_of(columns, reader, seed)
        examples = apart.sample(len(apart.rows) if isinstance(apart, Stored) else most)
    if not any(example.known.nan_to_num().any() for example in examples):
        raise ValueError(f"The validation {role} are all zero, so they cannot tell a better network from a worse one.")
    return examples
