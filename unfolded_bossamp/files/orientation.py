"""Which way round the vectors lie in an array."""

import numpy as np

_AXIS_OF_LAYOUT = {None: "first or last", "rows": "last", "columns": "first"}


def as_rows(array: np.ndarray, length: int, *, name: str, layout: str | None = None) -> tuple[np.ndarray, bool]:
    """The array with its vectors of `length` on the last axis, and whether they were moved there from the first.

    A single row or column becomes 1-D, and does not count as moved. `layout` is "rows" or "columns" if known.
    """
    if layout not in _AXIS_OF_LAYOUT:
        raise ValueError(f"--layout must be rows or columns, not {layout!r}.")
    shape = array.shape or (1,)
    if shape in ((length,), (1, length), (length, 1)):
        return array.reshape(length), False
    if shape == (length, length) and layout is None:
        raise ValueError(
            f"{name} has shape {shape}, so its signals could be the rows or the columns. "
            "Say which with --layout rows or --layout columns."
        )
    if shape[-1] == length and layout != "columns":
        return array, False
    if shape[0] == length and layout != "rows":
        return np.moveaxis(array, 0, -1), True

    demand = f"it must have {length} entries"
    if len(shape) > 1:
        demand += f" on its {_AXIS_OF_LAYOUT[layout]} axis"
        if layout:
            demand = f"with --layout {layout} {demand}"
    raise ValueError(f"{name} has shape {array.shape}, but {demand}.")
