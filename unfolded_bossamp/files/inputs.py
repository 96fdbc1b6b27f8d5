"""A command's inputs by their role: which variable of a file fits it, and which way round it lies."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ..structures import Groups
from .orientation import as_rows
from .reading import TextOptions, read_array, read_labels


def read_matrix(source: str, options: TextOptions) -> Any:
    matrix = read_array(source, options=options, fits=lambda shape: len(shape) > 1 and min(shape[-2:]) > 1)
    if matrix.ndim < 2:
        raise ValueError(f"{source} has shape {matrix.shape}, which is no matrix.")
    return matrix


def read_vectors(
    source: str,
    length: int | None,
    options: TextOptions,
    *,
    name: str,
    layout: str | None = None,
    images: bool = False,
    unlike: tuple[int, ...] | None = None,
) -> tuple[np.ndarray, bool]:
    """Vectors of `length` on the last axis, and whether the file holds them as columns. A .npy file is mapped.

    With `images`, the trailing axes may hold that length together. A variable of shape `unlike` is passed over.
    """

    def holds_images(shape: tuple[int, ...]) -> bool:
        return images and any(math.prod(shape[first:]) == length for first in range(1, len(shape) - 1))

    def fits(shape: tuple[int, ...]) -> bool:
        return shape != unlike and (
            length in shape or holds_images(shape) if length else math.prod(shape) > max(shape, default=1)
        )

    array = read_array(source, options=options, fits=fits, memory_map=True)
    array = array.toarray() if hasattr(array, "toarray") else array
    if length is None or holds_images(array.shape):
        return (np.moveaxis(array, -1, 0), True) if layout == "columns" else (array, False)
    return as_rows(array, length, name=name, layout=layout)


def read_groups(groups: int | str, n: int, options: TextOptions) -> Groups:
    """Groups from a size, or from a file of labels."""
    return (
        Groups(size=groups)
        if isinstance(groups, int)
        else Groups(labels=read_labels(groups, options=options, length=n))
    )


def read_basis(basis: str, options: TextOptions) -> Any:
    """A basis's name as it is, or the matrix in a file."""
    return read_matrix(basis, options) if Path(basis).suffix[1:2].isalpha() else basis
