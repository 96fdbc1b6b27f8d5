"""The operator and its measurements, each of which helps to read the other."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
from jsonargparse import Namespace

from ...files.inputs import read_matrix, read_vectors
from ...files.notes import held
from ...files.reading import TextOptions
from ...files.sources import split_source
from ...operators import Blocks, Mask, MaskedFourier, Operator, as_operator
from .instruments import named_instruments
from .pictures import in_blocks, read_blocks, read_mask, read_masked

_TWO_FILES = (
    "Give two files, the matrix and the measurements, or one that holds both: unfolded-bossamp recover A.mat y.csv"
)


def read_measurements(options: Namespace, model: Any, text: TextOptions) -> tuple[Operator, np.ndarray, bool]:
    """The operator, y, and whether y lay in columns.

    If y does not fit the matrix, it may have gaps, or the matrix may have a header of numbers or be transposed.
    """
    if len(options.files) > 2:
        raise ValueError(_TWO_FILES)
    alone = len(options.files) == 1 and model is None
    source = str(split_source(options.files[0])[0]) if alone else options.files[-1]
    gaps = bool(named_instruments(options) or (model is not None and model.likelihood))

    def vectors(length: int, missing: bool = gaps) -> tuple[np.ndarray, bool]:
        if isinstance(operator, Blocks):
            return read_blocks(source, operator, options, text, missing, alone)
        stored, layout = stored_shape(options, operator), options.layout
        return read_vectors(source, length, text, name="y", layout=layout, unlike=stored, missing=missing, second=alone)

    with held() as notes:
        operator = _operator(options, model, text, None)
        m, n = operator.shape
        if isinstance(operator, Mask | MaskedFourier):
            operator, y, as_columns = read_masked(source, operator, options, text, gaps, alone)
        else:
            try:
                y, as_columns = vectors(m)
            except ValueError as error:
                if not gaps and _succeeds(vectors, m, True):
                    raise ValueError(f"{error} If empty cells or lines were not measured, add --missing.") from None
                if alone:
                    raise ValueError(f"{str(error).rstrip('.')}. {_TWO_FILES}") from None
                notes.clear()
                if _succeeds(vectors, m - 1):
                    operator = _operator(options, model, text, m - 1)
                if operator.shape[0] != m - 1:
                    hint = f" If the {m} x {n} matrix is stored transposed, add --transpose."
                    raise ValueError(f"{error}{hint * _succeeds(vectors, n)}") from None
                y, as_columns = vectors(m - 1)
    for note in notes:
        note.send()
    return operator, y, as_columns


def stored_shape(options: Namespace, operator: Operator) -> tuple[int, ...]:
    return (*operator.batch_shape, *operator.shape[:: -1 if options.transpose else 1])


def _succeeds(read: Callable[..., Any], *arguments: Any) -> bool:
    with held(), contextlib.suppress(ValueError):
        read(*arguments)
        return True
    return False


def _operator(options: Namespace, model: Any, text: TextOptions, rows: int | None) -> Operator:
    if len(options.files) == 1 and model is not None:
        if model.operator is None:
            raise ValueError(f"{options.model} has no matrix of its own. Give its file before the measurements.")
        return model.operator
    if options.kspace or options.pixels:
        return read_mask(options, text)
    matrix = read_matrix(options.files[0], text, rows=rows)
    phi = as_operator((matrix.T if matrix.ndim == 2 else matrix.swapaxes(-1, -2)) if options.transpose else matrix)
    operator = in_blocks(phi, options)
    if model is not None and model.operator is not None and model.operator.shape != operator.shape:
        raise ValueError(
            f"{options.model} was trained for a matrix of shape {model.operator.shape}, not {operator.shape}."
        )
    return operator
