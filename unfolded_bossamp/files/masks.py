"""Sampling masks: true where something was measured."""

import math

import numpy as np

from .notes import collecting_notes, send, tell
from .pictures.masks import is_two_valued
from .reading import TextOptions, read_array
from .variables import Fits, Shape, dense


def read_mask(source: str, options: TextOptions, length: int | None = None) -> np.ndarray:
    """A boolean array, in the shape that it has in the file.

    Among several variables, it is one with a side of `length` if that is given. Otherwise a 2-D one is tried first.
    """
    if length is not None:
        return _read(source, options, lambda shape: length in shape)
    try:
        return _read(source, options, _is_grid)
    except ValueError as error:
        try:
            return _read(source, options, _is_line)
        except ValueError:
            raise error from None


def spread_lines(lines: np.ndarray, sides: Shape, data: np.ndarray | None = None) -> np.ndarray:
    """The (H, W) mask of a 1-D one, which keeps whole columns or whole rows.

    Args:
        lines: The mask, in the shape that it has in its file.
        sides: (H, W).
        data: (..., H, W). If H equals W, the lines that are blank in it show which are meant.
    """
    height, width = sides
    line = lines.ravel()
    masks = {}
    if len(line) == width:
        masks["columns"] = np.tile(line, (height, 1))
    if len(line) == height:
        masks["rows"] = np.tile(line[:, None], (1, width))
    if not masks:
        raise ValueError(f"The mask has {len(line)} entries, but must have one for each row or column of {sides}.")

    kinds = list(masks)
    if data is not None:
        empty_outside = [kind for kind in kinds if not np.nan_to_num(data[..., ~masks[kind]]).any()]
        kinds = empty_outside or kinds
    is_stored_as_column = lines.shape[-2:] == (height, 1)
    kind = "rows" if is_stored_as_column and "rows" in kinds else kinds[0]
    tell(f"The mask keeps {line.sum()} of the {len(line)} {kind}.")
    return masks[kind]


def _read(source: str, options: TextOptions, fits: Fits) -> np.ndarray:
    with collecting_notes() as notes:
        values = dense(read_array(source, options=options, fits=fits, role="mask"))
    if not values.size or not is_two_valued(values):
        raise ValueError(f"{source} is no mask: it must hold only 0 and one other value. The mask is the first file.")
    send(notes)
    return values != 0


def _is_grid(shape: Shape) -> bool:
    return len(shape) == 2 and min(shape) > 1


def _is_line(shape: Shape) -> bool:
    return math.prod(shape) == max(shape, default=0) > 1
