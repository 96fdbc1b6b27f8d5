"""K-space or pixels under a mask: whole arrays, of which the mask picks the samples, or the samples alone."""

import math

import numpy as np
import torch
from jsonargparse import Namespace

from ...files.inputs import as_rows, read_mask, spread_lines
from ...files.notes import caution, collecting_notes, tell, tell_aside
from ...files.pictures import is_picture
from ...files.reading import array_shapes
from ...files.scans import parts_axis, with_parts_joined
from ...files.sources import split_source
from ...files.variables import Shape
from ...operators import Mask, MaskedFourier
from .flags import given, naming_flags
from .measurements import Measurements, Sources

_SHORTEST_SIDE = 8  # An array with fewer rows holds a few signals, and is no picture.

# A picture's power lies at the low frequencies. So large a share at the high ones means that the two were swapped.
_HIGH_FREQUENCY_SHARE = 0.7
# A scan has an object in its middle, and air in its corners. If its halves are swapped, the middle has less than
# this share of the corners' power. Eleven photographs had 0.4 or more, and a swapped scan of a head 0.01.
_DARK_MIDDLE = 0.1
_PATCH = 0.25  # The side of that middle, as a share of the picture's.


def lacks_mask(sources: Sources) -> bool:
    """Whether a lone file is a picture or holds one array, and gives no mask."""
    path, name = split_source(sources.first)
    if not path.is_file():
        return False
    if not is_picture(path) and name is None and len(array_shapes(path, sources.text)) > 1:
        return False
    try:
        with collecting_notes():
            read_mask(sources.first, sources.text)
    except ValueError:
        return True
    return False


def read_masked(sources: Sources, options: Namespace, known: Mask | MaskedFourier | None = None) -> Measurements:
    """With the mask in the first file, unless the operator is `known`."""
    if known is None:
        stored_mask = read_mask(sources.first, sources.text)
        is_kspace = options.kspace
        centered = options.centered
        mask = stored_mask.squeeze()
    else:
        is_kspace = isinstance(known, MaskedFourier)
        centered = known.centered
        mask = known.mask.numpy(force=True)
    role = "k-space" if is_kspace else "picture"
    may_keep_lines = known is None and mask.ndim == 1

    data = _read_data(sources, mask, role, may_keep_lines)
    if may_keep_lines and (sides := _sides_of_lines(sources, options, len(mask), data.shape)):
        mask = spread_lines(stored_mask, sides, _planes(data, sides))
    if not _fits(mask, data.shape):
        raise ValueError(
            f"The {role} has shape {data.shape}, but must have the mask's, {mask.shape}, "
            f"or hold its {mask.sum()} samples."
        )
    if sources.shares_file and np.array_equal(data, mask):
        raise ValueError(f"{sources.y} holds a mask, but no {role} of its shape.")
    if not is_kspace and mask.ndim == 2 and data.shape[-3:] == (*mask.shape, 3):
        mask = np.stack([mask] * 3, axis=-1)  # The three colors share it.

    y, as_columns = _samples(mask, data, role, options)
    if not sources.missing and np.isnan(y).any():
        raise ValueError(f"The {role} has gaps where the mask keeps it. If they were not measured, add --missing.")
    with naming_flags():
        if not is_kspace:
            return Measurements(Mask(mask), y, as_columns, grid=mask.shape)
        operator = MaskedFourier(mask, centered)
    if options.centered_picture:
        y = _with_origin_in_corner(operator, y)
    _check_centering(operator, y, options.centered_picture)
    return Measurements(operator, y, as_columns, grid=mask.shape, is_scan=True)


def _read_data(sources: Sources, mask: np.ndarray, role: str, may_keep_lines: bool) -> np.ndarray:
    may_have_parts = role == "k-space" and 2 not in mask.shape

    def fits(shape: Shape) -> bool:
        if _fits(mask, shape) or (may_keep_lines and len(mask) in shape[-3:]):
            return True
        axis = parts_axis(shape) if may_have_parts else None
        return axis is not None and _fits(mask, shape[:axis] + shape[axis + 1 :])

    data = sources.read_y(fits, role, missing=True)  # What the mask leaves out may be empty.
    return with_parts_joined(data) if may_have_parts else data


def _fits(mask: np.ndarray, shape: Shape) -> bool:
    holds_the_samples = np.count_nonzero(mask) in (math.prod(shape), *shape[:1], *shape[-1:])
    return holds_the_samples or _is_whole(mask, shape)


def _is_whole(mask: np.ndarray, shape: Shape) -> bool:
    """Whether the shape is the mask's, or a stack of that with its count first or last."""
    return mask.shape in (shape[-mask.ndim :], shape[:-1])


def _sides_of_lines(sources: Sources, options: Namespace, length: int, shape: Shape) -> Shape | None:
    """The picture's (H, W) if a 1-D mask keeps its lines, or None if the mask keeps samples of 1-D signals."""
    if options.shape is not None:
        return tuple(options.shape[:2]) if len(options.shape) > 1 else None
    if given(options, "groups", "joint", "layout", "model") or options.prior == "spectrum":
        return None
    path, _ = split_source(sources.y)
    if not (options.kspace or options.prior == "picture" or is_picture(path)):
        return None
    is_color = options.pixels and len(shape) > 2 and shape[-1] == 3
    sides = shape[-3:-1] if is_color else shape[-2:]
    if len(sides) < 2 or length not in sides or min(sides) < _SHORTEST_SIDE:
        return None
    tell(f"Took the 1-D mask for lines of a picture. If it keeps samples of separate signals, add --shape {length}.")
    return sides


def _planes(data: np.ndarray, sides: Shape) -> np.ndarray | None:
    """The data as (..., H, W), or None if they are the samples alone."""
    if data.shape[-2:] == sides:
        return data
    if data.shape[-3:-1] == sides:
        return np.moveaxis(data, -1, 0)
    return None


def _samples(mask: np.ndarray, data: np.ndarray, role: str, options: Namespace) -> tuple[np.ndarray, bool]:
    """y, and whether the file held the count of its vectors last."""
    if not _is_whole(mask, data.shape):
        m = int(mask.sum())
        line = "column" if options.column_order else "row"
        tell(f"Took the {role} for the mask's {m} samples, {line} by {line}.")
        vectors = data.ravel() if data.size == m else data
        y, as_columns = as_rows(vectors, m, name="y", layout=options.layout)
        return (y[..., _places_in_column_order(mask)] if options.column_order else y), as_columns
    if options.column_order:
        raise ValueError(f"--column_order is for a list of samples, but the {role} is whole. Leave it out.")
    if data.shape[-mask.ndim :] == mask.shape:
        return _kept_by(mask, data, role), False
    if data.shape[-1] == 1:
        return _kept_by(mask, data[..., 0], role), False
    return _kept_by(mask, np.moveaxis(data, -1, 0), role), True


def _places_in_column_order(mask: np.ndarray) -> np.ndarray:
    """Where each sample, taken row by row, stands in MATLAB's x(mask)."""
    places = np.zeros(mask.shape, int)
    places.T[mask.T] = np.arange(mask.sum())
    return places[mask]


def _kept_by(mask: np.ndarray, whole: np.ndarray, role: str) -> np.ndarray:
    kept = whole[..., mask]
    others = np.nan_to_num(whole[..., ~mask])
    others_are_blank = not others.size or (others == others.flat[0]).all()
    if others_are_blank:
        return kept
    if len(np.unique(kept)) == 1:
        raise ValueError(f"The {role} is blank wherever the mask is set. Invert the mask: it marks what is known.")
    tell_aside(f"Set aside the values of the {role} outside the mask.")
    return kept


def _with_origin_in_corner(operator: MaskedFourier, y: np.ndarray) -> np.ndarray:
    """Moving the picture's origin from its middle to its corner turns each sample by a phase."""
    impulse = torch.zeros(operator.grid, dtype=torch.float64)
    middle = tuple(side // 2 for side in operator.grid)
    impulse[middle] = math.sqrt(impulse.numel())
    phases = operator(impulse.flatten()).numpy()
    return y * phases.astype(np.result_type(y, np.complex64))


def _check_centering(operator: MaskedFourier, y: np.ndarray, centered_picture: bool) -> None:
    """Warn if the samples suggest that --centered or --centered_picture is wrong."""
    samples = np.nan_to_num(y).reshape(-1, y.shape[-1]).astype(complex)
    if _power_is_at_high_frequencies(operator, samples):
        advice = "corners. Leave out" if operator.centered else "middle. Add"
        caution(f"Most of the k-space's power lies in its {advice} --centered if zero frequency is there.")
    if len(operator.grid) > 1 and _object_is_in_corners(operator, samples):
        advice = "Leave out --centered_picture"
        if not centered_picture:
            advice = "Add --centered_picture if the k-space is a scanner's, fftshift(fft2(ifftshift(x)))"
        caution(
            f"The picture is dark in its middle and bright in its corners, as if its halves were swapped. {advice}."
        )


def _power_is_at_high_frequencies(operator: MaskedFourier, samples: np.ndarray) -> bool:
    power = np.square(abs(samples)).sum(axis=0)
    is_high = _middle(operator.grid, share=0.5).ravel()[operator.rows.numpy()]
    return bool(power[is_high].sum() > _HIGH_FREQUENCY_SHARE * power.sum())


def _object_is_in_corners(operator: MaskedFourier, samples: np.ndarray) -> bool:
    zero_filled = operator.adjoint(torch.from_numpy(samples)).numpy()
    power = np.square(abs(zero_filled)).sum(axis=0).reshape(operator.grid)
    middle = _middle(operator.grid, _PATCH)
    corners = np.fft.ifftshift(middle)
    return bool(power[middle].sum() < _DARK_MIDDLE * power[corners].sum())


def _middle(grid: tuple[int, ...], share: float) -> np.ndarray:
    """True in a box around the grid's middle that has this share of each side."""
    inside = np.ones(grid, bool)
    for index, side in zip(np.indices(grid, sparse=True), grid, strict=True):
        inside &= abs(index / side - 0.5) < share / 2
    return inside
