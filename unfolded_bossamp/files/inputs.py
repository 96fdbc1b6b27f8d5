"""A command's inputs by their role: which variable of a file fits it, and which way round it lies."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ..structures import Groups
from .axes import LIKELY, find_axes
from .notes import counted, tell, tell_aside
from .orientation import as_rows
from .pictures import read_pictures
from .reading import TextOptions, read_array, read_labels
from .sources import split_source
from .variables import Shape, require_room


def read_matrix(source: str, options: TextOptions, *, rows: int | None = None, role: str = "A") -> Any:
    """The number of `rows`, where it is known, decides between variables and shows a header of numbers."""

    def fits(shape: Shape) -> bool:
        return len(shape) > 1 and min(shape[-2:]) > 1 and rows in (None, shape[-2])

    matrix = read_array(source, options=options, fits=fits, role=role)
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
    unlike: Shape | None = None,
    missing: bool = False,
    second: bool = False,
) -> tuple[np.ndarray, bool]:
    """Vectors of `length` on the last axis, and whether the file holds them as columns. A .npy file is mapped.

    With `images`, several axes may hold that length together: the result is then (count, H, W, ...), also from one
    picture, from a folder of them, and from MATLAB's H x W x count. A variable of shape `unlike` is passed over.
    With `missing`, empty cells are NaN. With `second`, the file must hold another array as well.
    """

    def holds(*parts: Shape) -> bool:
        return images and any(len(part) > 1 and math.prod(part) == length for part in parts)

    def trailing(shape: Shape) -> bool:
        return holds(*(shape[first:] for first in range(1, len(shape))))

    def fits(shape: Shape) -> bool:
        if not length:
            return shape != unlike and math.prod(shape) > max(shape, default=1)
        return shape != unlike and (length in shape or trailing(shape) or holds(shape, shape[:-1]))

    def trim(array: np.ndarray) -> np.ndarray:
        columns = array.ndim == 2 and (
            layout == "columns" or (layout is None and len(array) == length != array.shape[1])
        )
        return _without_axis(source, array) if columns and options.index_column is not False else array

    path, _ = split_source(source)
    if images and path.is_dir():
        array = _stacked_pictures(path)
    else:
        array = read_array(
            source, options=options, fits=fits, memory_map=True, missing=missing, role=name, second=second, trim=trim
        )
    if hasattr(array, "toarray"):
        require_room(path, array.shape, array.dtype.itemsize)
        array = array.toarray()

    shape = array.shape
    if length is None:
        count_last = images and path.suffix.lower() == ".mat" and len(shape) > 2 and shape[0] == shape[1] != shape[-1]
    elif trailing(shape):
        count_last = False
    elif length in shape[:1] + shape[-1:] or not holds(shape, shape[:-1]):
        return as_rows(array, length, name=name, layout=layout)
    elif holds(shape):
        return array[None], False
    else:
        count_last = True
    if count_last and layout is None:
        tell(f"Took the last axis of {source} for the count of {counted(shape[-1], 'picture')}.")
    return (np.moveaxis(array, -1, 0), True) if layout == "columns" or (count_last and not layout) else (array, False)


def read_groups(groups: int | str, n: int, options: TextOptions) -> Groups:
    """Groups from a size, or from a file of labels."""
    if isinstance(groups, int):
        structure = Groups(size=groups)
        if n % groups == 0:
            tell(f"Using {counted(n // groups, 'group')} of {groups}.")
        return structure
    labels = read_labels(groups, options=options, length=n)
    sizes = np.unique(labels, return_counts=True)[1]
    tell(f"Using {counted(len(sizes), 'group')} of {sizes.min()}{f' to {sizes.max()}' * bool(np.ptp(sizes))}.")
    return Groups(labels=labels)


def read_basis(basis: str, options: TextOptions) -> Any:
    """A basis's name as it is, or the matrix in a file."""
    return read_matrix(basis, options, role="basis") if split_source(basis)[0].suffix[1:2].isalpha() else basis


def _without_axis(source: str, array: np.ndarray) -> np.ndarray:
    """Less a first column of times, as in MATLAB's [t, y]."""
    verdict = find_axes(array[:, :64].T, (), cautious=False).get(0) if array.dtype.kind in "iufc" else None
    if verdict is None or verdict.answers is not LIKELY:
        return array
    tell_aside(f"Set aside in {source}: column 1 ({verdict.reason}).")
    return array[:, 1:]


def _stacked_pictures(folder: Path) -> np.ndarray:
    pictures = read_pictures(folder)
    if len(shapes := sorted({picture.shape for picture in pictures})) > 1:
        raise ValueError(
            f"The pictures in {folder} differ in shape, from {shapes[0]} to {shapes[-1]}. Crop them alike."
        )
    tell(f"Read {counted(len(pictures), 'picture')} of shape {shapes[0]} from {folder}.")
    return np.stack(pictures)
