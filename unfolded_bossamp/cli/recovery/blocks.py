"""A picture that one small matrix measured block by block."""

import math

import numpy as np
from jsonargparse import Namespace

from ...files.notes import counted, spelled_shape, tell
from ...files.orientation import as_rows
from ...files.variables import Shape
from ...operators import Blocks, Operator
from .measurements import Sources
from .wording import naming_flags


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


def read_blocks(sources: Sources, operator: Blocks, layout: str | None, missing: bool) -> tuple[np.ndarray, bool]:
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
