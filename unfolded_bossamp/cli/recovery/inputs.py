"""Everything that `recover` reads, checked before the work starts."""

import contextlib
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from jsonargparse import Namespace
from torch import Tensor

from ..._arguments import check_grid
from ..._checks import check_finite
from ..._tensors import as_tensor
from ...files.inputs import read_basis, read_groups, read_matrix, read_vectors
from ...files.models import load
from ...files.notes import counted, held
from ...files.reading import TextOptions
from ...files.sources import split_source
from ...operators import Operator, as_operator
from ...structures import Groups
from ..parsing import checked_device, text_options

_TWO_FILES = (
    "Give two files, the matrix and the measurements, or one that holds both: unfolded-bossamp recover A.mat y.csv"
)


@dataclass(frozen=True)
class Inputs:
    model: Any
    operator: Operator
    y: Tensor
    as_columns: bool  # How y lay in its file.
    shape: tuple[int, ...] | None
    basis: str | Operator | None
    unknowns: int
    groups: Groups | None
    truth: Tensor | None


def read_inputs(options: Namespace) -> Inputs:
    text, device = TextOptions(**text_options(options)), checked_device(options.device)
    shape = None if options.shape is None else check_grid(options.shape, "--shape")
    if len(options.files) > 2:
        raise ValueError(_TWO_FILES)
    if options.model and (extra := [name for name in ("groups", "basis", "linear", "joint") if options[name]]):
        raise ValueError(f"A model brings its own structure, basis and linear stage. Leave out --{extra[0]}.")
    model = None if options.model is None else load(options.model).to(device)
    operator, y, as_columns = _operator_and_y(options, model, text)
    n = operator.shape[1]
    if shape is not None and math.prod(shape) != n:
        raise ValueError(f"--shape has {math.prod(shape)} entries, but the matrix has {n} columns.")
    if options.joint and y.ndim == 1:
        raise ValueError("--joint needs several signals, but y holds one. Leave it out.")

    basis = None if options.basis is None else read_basis(options.basis, text)
    basis = basis if basis is None or isinstance(basis, str) else as_operator(basis).to(device)
    unknowns, groups = basis.shape[1] if isinstance(basis, Operator) else n, options.groups
    if groups is not None:
        groups = read_groups(int(groups) if re.fullmatch(r"-?\d+", groups) else groups, unknowns, text)
    truth = None if options.truth is None else _truth(options, operator, y, text)
    measured = as_tensor(y, "y", device=torch.device(device))
    return Inputs(model, operator.to(device), measured, as_columns, shape, basis, unknowns, groups, truth)


def problems_shape(operator: Operator, y: Any) -> tuple[int, ...]:
    """The leading axes of the results."""
    try:
        return np.broadcast_shapes(tuple(y.shape[:-1]), tuple(operator.batch_shape))
    except ValueError:
        raise ValueError(
            f"y has shape {tuple(y.shape)}, but there are {tuple(operator.batch_shape)} matrices. Pair them up."
        ) from None


def _operator_and_y(options: Namespace, model: Any, text: TextOptions) -> tuple[Operator, np.ndarray, bool]:
    """If y does not fit the matrix as it is, the matrix may have a header of numbers, or be transposed."""
    alone = len(options.files) == 1 and model is None
    source = str(split_source(options.files[0])[0]) if alone else options.files[-1]

    def measurements(length: int) -> tuple[np.ndarray, bool]:
        stored = _stored_shape(options, operator)
        return read_vectors(source, length, text, name="y", layout=options.layout, unlike=stored, second=alone)

    with held() as notes:
        operator = _operator(options, model, text, None)
        m, n = operator.shape
        try:
            y, as_columns = measurements(m)
        except ValueError as error:
            if alone:
                raise ValueError(f"{str(error).rstrip('.')}. {_TWO_FILES}") from None
            notes.clear()
            if _succeeds(measurements, m - 1):
                operator = _operator(options, model, text, m - 1)
            if operator.shape[0] != m - 1:
                hint = f" If the {m} x {n} matrix is stored transposed, add --transpose."
                raise ValueError(f"{error}{hint * _succeeds(measurements, n)}") from None
            y, as_columns = measurements(m - 1)
    for note in notes:
        note.send()
    return operator, y, as_columns


def _succeeds(read: Callable[..., Any], *arguments: Any) -> bool:
    with held(), contextlib.suppress(ValueError):
        read(*arguments)
        return True
    return False


def _stored_shape(options: Namespace, operator: Operator) -> tuple[int, ...]:
    return (*operator.batch_shape, *operator.shape[:: -1 if options.transpose else 1])


def _operator(options: Namespace, model: Any, text: TextOptions, rows: int | None) -> Operator:
    if len(options.files) == 1 and model is not None:
        if model.operator is None:
            raise ValueError(f"{options.model} has no matrix of its own. Give its file before the measurements.")
        return model.operator
    matrix = read_matrix(options.files[0], text, rows=rows)
    operator = as_operator((matrix.T if matrix.ndim == 2 else matrix.swapaxes(-1, -2)) if options.transpose else matrix)
    if model is not None and model.operator is not None and model.operator.shape != operator.shape:
        raise ValueError(
            f"{options.model} was trained for a matrix of shape {model.operator.shape}, not {operator.shape}."
        )
    return operator


def _truth(options: Namespace, operator: Operator, y: np.ndarray, text: TextOptions) -> Tensor:
    wanted = (*problems_shape(operator, y), n := operator.shape[1])
    layout = options.layout if wanted == (n, n) else None
    unlike = _stored_shape(options, operator)
    truth, _ = read_vectors(options.truth, n, text, name="truth", layout=layout, images=True, unlike=unlike)
    if truth.size != math.prod(wanted):
        raise ValueError(f"--truth holds {counted(truth.size // n, 'signal')}, but y holds {math.prod(wanted) // n}.")
    check_finite(signals := as_tensor(truth.reshape(wanted), "--truth"), "--truth")
    return signals
