"""Which way round the vectors lie in an array."""

import numpy as np


def as_rows(array: np.ndarray, length: int, *, name: str, signals: str | None = None) -> tuple[np.ndarray, bool]:
    """The array with its vectors of `length` on the last axis, and whether they were moved there from the first.

    A single row or column becomes 1-D, and does not count as moved. `signals` is "rows" or "columns" if known.
    """
    if signals not in (None, "rows", "columns"):
        raise ValueError(f"--signals must be rows or columns, not {signals!r}.")
    shape = array.shape
    if shape in ((length,), (1, length), (length, 1)) or (not shape and length == 1):
        return array.reshape(length), False
    if shape == (length, length) and signals is None:
        raise ValueError(
            f"{name} has shape {shape}, so its signals could be the rows or the columns. "
            "Say which with --signals rows or --signals columns."
        )
    if shape[-1:] == (length,) and signals != "columns":
        return array, False
    if shape[:1] == (length,) and signals != "rows":
        return np.moveaxis(array, 0, -1), True
    axis = {None: "first or last", "rows": "last", "columns": "first"}[signals]
    where = f" on its {axis} axis" if len(shape) > 1 else ""
    told = f" with --signals {signals}" if signals and where else ""
    raise ValueError(f"{name} has shape {shape}, but{told} it must have {length} entries{where}.")
