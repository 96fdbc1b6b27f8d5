"""The data arguments of `fit` and `compare`, checked and turned into batches."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch.utils.data import Dataset

from ..denoisers import Convolutional
from ..operators import Dense, Operator, as_operator
from ..utilities.checks import stream
from .batches import Batch, DrawOperator, Measuring, acquisition_from, snr_range
from .examples import PAIRS, Example, Reader, roles_for
from .network import Network, is_learned
from .sources import MOST_VALIDATION, Stored, source_of

_TRAINING = 0  # The key of the steps' random streams.

# Each validation runs a convolutional network on every pixel in every layer, so it gets fewer examples.
_PIXELS_HELD_OUT = 2**18
_LEAST_PICTURES_HELD_OUT = 8


class Data:
    """The examples, and the way to measure them for one network. The arguments are those of `fit`.

    A batch depends on the seed and its turn alone, so runs repeat and resume exactly.
    """

    def __init__(
        self,
        network: Network,
        signals: Any,
        measurements: Any = None,
        *,
        snr_db: float | Sequence[float] | None = None,
        operator: Any = None,
        matrices: DrawOperator | None = None,
        noise_variance: Any = None,
        seed: int = 0,
    ) -> None:
        if signals is None and measurements is None:
            raise ValueError("fit needs signals, or measurements to learn from alone.")
        if snr_db is not None and measurements is not None:
            raise ValueError("Pass snr_db to simulate measurements or measurements that were recorded, not both.")
        if snr_db is not None and noise_variance is not None:
            raise ValueError("noise_variance describes recorded measurements, and snr_db simulated ones. Pass one.")
        if matrices is not None:
            _check_matrices(matrices, operator, snr_db)
        common, each = common_and_each(operator, noise_variance, network.axes)
        if (matrices is not None or "operator" in each) and not network.takes_operator:
            raise ValueError(
                f"The operator changes from one example or batch to the next, but {network.name} takes none. "
                "Give it a forward(y, operator), or pass one operator for all."
            )

        drawn = None if matrices is None else acquisition_from(matrices, stream(0)).operator
        snr_db = None if snr_db is None else snr_range(snr_db)
        self.network = network
        self.seed = seed
        self.measuring = Measuring(drawn or _operator_for_all(network, common), snr_db, matrices)
        self.reader = reader_for(network, roles_for(snr_db, signals is None), common, drawn)
        self.source = source_of((signals, measurements), self.reader, seed, each)
        self.validation: list[Batch] = []

    def hold_out(self, validation: Any) -> None:
        """Make the validation batches: from this share of the examples, which then leave the stream, or from these."""
        role = self.reader.roles[0]
        if isinstance(validation, int | float) and not 0 < validation < 1:
            raise ValueError(f"validation must be a share between 0 and 1, or {role}, not {validation}.")
        if self.reader.roles == PAIRS and hasattr(validation, "shape") and not isinstance(validation, float):
            raise ValueError("With recorded measurements, validation must be a pair (signals, measurements).")

        if isinstance(validation, float):
            examples = self.source.hold_out(validation, self._most_held_out())
        else:
            columns = validation if isinstance(validation, tuple) else (validation,)
            examples = _all_of(source_of(columns, self.reader, self.seed), self._most_held_out())
        if not any(example.known.nan_to_num().any() for example in examples):
            raise ValueError(f"The validation {role} are all zero, so they cannot tell a better network from a worse.")
        self.validation = self.measuring.fixed_batches(examples, self.seed)

    def step(self, turn: int, size: int) -> list[Batch]:
        """The examples of one training step, with fresh noise. Unlike operators make several batches of them."""
        generator = stream(self.seed, _TRAINING, turn)
        return self.measuring.batches(self.source.batch(turn * size, size, generator), generator)

    def first(self, count: int) -> list[Batch]:
        """The start of the training stream."""
        generator = stream(self.seed)
        return self.measuring.batches(self.source.batch(0, count, generator), generator)

    def sample(self, most: int) -> list[Batch]:
        return self.measuring.batches(self.source.sample(most), stream(self.seed))

    def fixed_batches(self, key: int, most_unstored: int) -> list[Batch]:
        """All stored examples, or so many from a function or loader. `key` chooses their noise."""
        return self.measuring.fixed_batches(_all_of(self.source, most_unstored), self.seed, key)

    def _most_held_out(self) -> int:
        if not any(isinstance(part, Convolutional) for part in self.network.parts):
            return MOST_VALIDATION
        [example] = self.source.sample(1)
        pixels = example.known.numel() if example.operator is None else example.operator.shape[1]
        return min(MOST_VALIDATION, max(_LEAST_PICTURES_HELD_OUT, _PIXELS_HELD_OUT // pixels))


def reader_for(
    network: Network, roles: tuple[str, ...], common: dict[str, Any], drawn: Operator | None = None
) -> Reader:
    """`common` is as for `Reader`. `drawn` is one of the operators, if each batch gets a new one."""
    operator = drawn or _operator_for_all(network, common)
    takes = []
    if network.takes_operator:
        takes.append("operator")
    if network.takes_noise_variance:
        takes.append("noise_variance")
    shape = None if operator is None else operator.shape
    if roles == PAIRS and not (network.takes_operator or hasattr(network.module, "operator")):
        shape = None  # A solver inside the module need not see the module's input, nor give its output.
    allows_gaps = network.likelihood is not None
    return Reader(roles, shape, network.axes, allows_gaps, tuple(takes), common, is_strict=network.is_solver)


def common_and_each(operator: Any, noise_variance: Any, axes: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """The operator and the noise variance, sorted into what all examples share and what each has of its own."""
    common = {}
    each = {}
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

    if np.ndim(noise_variance) > 0:
        each["noise_variance"] = noise_variance
    elif noise_variance is not None:
        common["noise_variance"] = noise_variance
    return common, each


def _holds_one_for_each(operator: Any, axes: int) -> bool:
    """With joint blocks, a stack (B, M, N) is one operator: a matrix for each block."""
    if isinstance(operator, list | tuple):
        is_matrix_written_out = bool(operator) and isinstance(operator[0], list | tuple)
        return not is_matrix_written_out
    return isinstance(operator, Dataset) or getattr(operator, "ndim", 0) >= axes + 2


def _operator_for_all(network: Network, common: dict[str, Any]) -> Operator | None:
    given = common.get("operator")
    return given if isinstance(given, Operator) else network.operator


def _check_matrices(matrices: Any, operator: Any, snr_db: Any) -> None:
    if isinstance(matrices, Operator) or not callable(matrices):
        raise TypeError("matrices is a function draw(generator). Pass a fixed operator or a stack as operator=.")
    if operator is not None:
        raise ValueError("Pass an operator, or matrices to draw one for each batch, not both.")
    if snr_db is None:
        raise ValueError("New matrices need simulated measurements: pass snr_db.")


def _all_of(source: Any, most_unstored: int) -> list[Example]:
    return source.sample(len(source.rows) if isinstance(source, Stored) else most_unstored)
