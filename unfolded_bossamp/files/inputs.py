"""A command's inputs by their role: matrices, vectors, groups and masks, and which way round each lies."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ..structures import Groups
from .axes import Certainty, find_axes
from .errors import require_room
from .notes import collecting_notes, counted, send, tell, tell_aside
from .pictures import is_two_valued, read_pictures
from .reading import TextOptions, read_array, read_labels
from .sources import split_source
from .variables import Fits, Shape, dense

_COLUMNS_TO_COMPARE = 64  # With a first column that may be a time axis. More would read much of a mapped file.

_AXIS_OF_LAYOUT = {None: "first or last", "rows": "last", "columns": "first"}


def read_matrix(source: str, options: TextOptions, *, rows: int | None = None, role: str = "A") -> Any:
    """The number of `rows`, where it is known, decides between variables and shows a header of numbers."""

    def fits(shape: Shape) -> bool:
        is_matrix = len(shape) > 1 and min(shape[-2:]) > 1
        return is_matrix and rows in (None, shape[-2])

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
    shares_file: bool = False,
) -> tuple[np.ndarray, bool]:
    """Vectors of `length` on the last axis, and whether the file holds them as columns. A .npy file is mapped.

    With `images`, several axes may hold that length together: the result is then (count, H, W, ...), also from one
    picture, from a folder of them, and from MATLAB's H x W x count. A variable of shape `unlike` is passed over.
    `missing` and `shares_file` are as in `read_array`.
    """

    def fits(shape: Shape) -> bool:
        if shape == unlike:
            return False
        if not length:
            return math.prod(shape) > max(shape, default=1)  # Several vectors.
        return length in shape or (images and _count_axis(shape, length) is not None)

    def trim(array: np.ndarray) -> np.ndarray:
        if options.index_column is False or not _lies_in_columns(array.shape, length, layout):
            return array
        return _without_time_column(source, array)

    path, _ = split_source(source)
    if images and path.is_dir():
        array = _stacked_pictures(path)
    else:
        array = read_array(
            source,
            options=options,
            fits=fits,
            memory_map=True,
            missing=missing,
            role=name,
            shares_file=shares_file,
            trim=trim,
        )
    if hasattr(array, "toarray"):
        require_room(path, array.shape, array.dtype.itemsize)
        array = array.toarray()

    if length is None:
        count_is_last = images and _is_matlab_stack(path, array.shape)
        return _with_count_first(source, array, count_is_last, layout)
    count_axis = _count_axis(array.shape, length) if images else None
    holds_vectors = length in array.shape[:1] + array.shape[-1:]
    if count_axis is None or (holds_vectors and count_axis != "first"):
        return as_rows(array, length, name=name, layout=layout)
    if count_axis == "none":
        return array[None], False
    return _with_count_first(source, array, count_axis == "last", layout)


def read_groups(groups: int | str, n: int, options: TextOptions) -> Groups:
    """Groups from a size, or from a file of labels."""
    if isinstance(groups, int):
        structure = Groups(size=groups)
        if n % groups == 0:
            tell(f"Using {counted(n // groups, 'group')} of {groups}.")
        return structure
    labels = read_labels(groups, options=options, length=n)
    _, sizes = np.unique(labels, return_counts=True)
    smallest = sizes.min()
    largest = sizes.max()
    size = smallest if smallest == largest else f"{smallest} to {largest}"
    tell(f"Using {counted(len(sizes), 'group')} of {size}.")
    return Groups(labels=labels)


def read_basis(basis: str, options: TextOptions) -> Any:
    """A basis's name as it is, or the matrix in a file."""
    path, _ = split_source(basis)
    is_file = path.suffix[1:2].isalpha()  # The wavelet bior2.2 is none.
    return read_matrix(basis, options, role="basis") if is_file else basis


def _count_axis(shape: Shape, pixels: int) -> str | None:
    """Where an array of pictures has its count: "first", "last", or "none" for one picture. None if it holds none."""

    def is_picture(sides: Shape) -> bool:
        return len(sides) > 1 and math.prod(sides) == pixels

    if any(is_picture(shape[start:]) for start in range(1, len(shape))):
        return "first"
    if is_picture(shape):
        return "none"
    if is_picture(shape[:-1]):
        return "last"
    return None


def _is_matlab_stack(path: Path, shape: Shape) -> bool:
    """Square pictures as H x W x count."""
    return path.suffix.lower() == ".mat" and len(shape) > 2 and shape[0] == shape[1] != shape[-1]


def _with_count_first(
    source: str, array: np.ndarray, count_is_last: bool, layout: str | None
) -> tuple[np.ndarray, bool]:
    if layout is not None:
        count_is_last = layout == "columns"
    elif count_is_last:
        tell(f"Took the last axis of {source} for the count of {counted(array.shape[-1], 'picture')}.")
    if count_is_last:
        return np.moveaxis(array, -1, 0), True
    return array, False


def _lies_in_columns(shape: Shape, length: int | None, layout: str | None) -> bool:
    if len(shape) != 2:
        return False
    if layout is not None:
        return layout == "columns"
    return shape[0] == length != shape[1]


def _without_time_column(source: str, array: np.ndarray) -> np.ndarray:
    """As in MATLAB's [t, y]."""
    if array.dtype.kind not in "iufc":
        return array
    columns = array[:, :_COLUMNS_TO_COMPARE].T
    evidence = find_axes(columns, names=(), in_matrix=False).get(0)
    if evidence is None or evidence.certainty is not Certainty.LIKELY:
        return array
    tell_aside(f"Set aside in {source}: column 1 ({evidence.reason}).")
    return array[:, 1:]


def _stacked_pictures(folder: Path) -> np.ndarray:
    pictures = read_pictures(folder)
    shapes = sorted({picture.shape for picture in pictures})
    if len(shapes) > 1:
        raise ValueError(
            f"The pictures in {folder} differ in shape, from {shapes[0]} to {shapes[-1]}. Crop them alike."
        )
    tell(f"Read {counted(len(pictures), 'picture')} of shape {shapes[0]} from {folder}.")
    return np.stack(pictures)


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
