"""A matrix and its measurements, each of which helps to read the other. It may measure a picture block by block."""

import math
from pathlib import Path

import numpy as np
from jsonargparse import Namespace

from ...files.inputs import as_rows, read_matrix, read_vectors
from ...files.notes import collecting_notes, counted, send, spelled_shape, tell
from ...files.reading import array_shapes
from ...files.variables import Shape
from ...operators import Blocks, Operator, as_operator
from .flags import naming_flags
from .measurements import Measurements, Sources

TWO_FILES = (
    "Give two files, the matrix and the measurements, or one that holds both: unfolded-bossamp recover A.mat y.csv"
)
_LONE_FILE = "If the file is a series with gaps, add --series; if it is a picture, --pixels."


def read_with_matrix(sources: Sources, options: Namespace, trained_for: Operator | None) -> Measurements:
    """With the matrix in the first file, or with the operator that a model was `trained_for` if there is only y.

    If y does not fit the matrix, it may have gaps, or the matrix may have a header of numbers or be transposed.
    """
    with collecting_notes() as notes:
        try:
            operator = _read_operator(sources, options, trained_for)
        except ValueError as error:
            if sources.shares_file and _is_one_array(sources):
                raise ValueError(f"{error} {_LONE_FILE}") from None
            raise
        m, n = operator.shape
        try:
            measurements = _read_y(sources, options, operator, m, sources.missing)
        except ValueError as error:
            if not sources.missing and _is_readable(sources, options, operator, m, missing=True):
                raise ValueError(f"{error} If empty cells or lines were not measured, add --missing.") from None
            if sources.shares_file:
                other_kinds = f". {_LONE_FILE}" if _is_one_array(sources) else ""
                raise ValueError(f"{str(error).rstrip('.')}. {TWO_FILES}{other_kinds}") from None
            notes.clear()
            if _is_readable(sources, options, operator, m - 1, sources.missing):
                operator = _read_operator(sources, options, trained_for, rows=m - 1)
            if operator.shape[0] != m - 1:
                message = str(error)
                if _is_readable(sources, options, operator, n, sources.missing):
                    message += f" If the {m} x {n} matrix is stored transposed, add --transpose."
                raise ValueError(message) from None
            measurements = _read_y(sources, options, operator, m - 1, sources.missing)
    send(notes)
    return measurements


def stored_shape(options: Namespace, operator: Operator) -> Shape:
    """The matrix's shape in its file. A variable of this shape is not taken for y or the truth."""
    m, n = operator.shape
    sides = (n, m) if options.transpose else (m, n)
    return (*operator.batch_shape, *sides)


def _is_one_array(sources: Sources) -> bool:
    try:
        return len(array_shapes(Path(sources.y), sources.text)) == 1
    except ValueError:
        return False


def _read_operator(
    sources: Sources, options: Namespace, trained_for: Operator | None, rows: int | None = None
) -> Operator:
    if trained_for is not None and len(options.files) == 1:
        return trained_for
    matrix = read_matrix(sources.first, sources.text, rows=rows)
    if options.transpose:
        matrix = matrix.T if matrix.ndim == 2 else matrix.swapaxes(-1, -2)
    operator = in_blocks(as_operator(matrix), options)
    if trained_for is not None and trained_for.shape != operator.shape:
        raise ValueError(
            f"{options.model} was trained for a matrix of shape {trained_for.shape}, not {operator.shape}."
        )
    return operator


def _read_y(sources: Sources, options: Namespace, operator: Operator, length: int, missing: bool) -> Measurements:
    if isinstance(operator, Blocks):
        y, as_columns = _read_blocks(sources, operator, options.layout, missing)
        return Measurements(operator, y, as_columns, grid=operator.grid)
    y, as_columns = read_vectors(
        sources.y,
        length,
        sources.text,
        name="y",
        layout=options.layout,
        unlike=stored_shape(options, operator),
        missing=missing,
        shares_file=sources.shares_file,
    )
    return Measurements(operator, y, as_columns)


def _is_readable(sources: Sources, options: Namespace, operator: Operator, length: int, missing: bool) -> bool:
    try:
        with collecting_notes():
            _read_y(sources, options, operator, length, missing)
    except ValueError:
        return False
    return True


def in_blocks(phi: Operator, options: Namespace) -> Operator:
    """A matrix measures blocks if --block says so, or if it takes a square and the picture is larger."""
    n = phi.shape[1]
    shape = options.shape or ()
    takes_a_square = math.isqrt(n) ** 2 == n
    picture_is_larger = len(shape) > 1 and math.prod(shape) > n
    block = options.block
    if block is None and not (takes_a_square and picture_is_larger):
        return phi
    if block is not None and len(block) == 1:
        block = block[0]
    with naming_flags():
        return Blocks(phi, shape, block)


def _read_blocks(sources: Sources, operator: Blocks, layout: str | None, missing: bool) -> tuple[np.ndarray, bool]:
    """y, from a row or a column for each block or a vector for each picture; and whether it lay in columns."""
    total = operator.shape[0]
    m = operator.phi.shape[0]
    count = total // m
    blocks = f"{counted(count, 'block')} of {spelled_shape(operator.block)}"

    def fits(shape: Shape) -> bool:
        return shape[-2:] == (count, m) or shape == (m, count) or total in shape[:1] + shape[-1:]

    y = sources.read_y(fits, "y", missing)
    if not fits(y.shape):
        raise ValueError(
            f"y has shape {y.shape}, but a picture of shape {operator.grid} has {blocks}, "
            f"so it must be {count} x {m}, {m} x {count}, or {total} in a row. Check --shape."
        )
    tell(f"The matrix measures {blocks}, taken row by row.")
    if y.ndim > 2 and y.shape[-2:] == (count, m):
        return y.reshape(*y.shape[:-2], total), False
    if y.shape in ((count, m), (m, count)):
        rows, _ = as_rows(y, m, name="y", layout=layout)
        return rows.reshape(total), False
    return as_rows(y, total, name="y", layout=layout)
