"""The measurements of pictures: k-space or pixels under a mask, and blocks."""

import math

import numpy as np
import torch
from jsonargparse import Namespace

from ...files.notes import caution, counted, tell, tell_aside
from ...files.orientation import as_rows
from ...files.reading import TextOptions, read_array
from ...files.variables import Fits, Shape, dense
from ...operators import Blocks, Mask, MaskedFourier, Operator
from .wording import naming_flags

OfPictures = Blocks | Mask | MaskedFourier


def read_mask(options: Namespace, text: TextOptions) -> Mask | MaskedFourier:
    source = options.files[0]
    mask = read_array(source, options=text, fits=lambda shape: len(shape) == 2 and min(shape) > 1, role="mask")
    mask = dense(mask).squeeze()
    if not np.isin(mask, (0, mask.max())).all():
        raise ValueError(f"{source} is no mask: it must hold only 0 and one other value. The mask is the first file.")
    return MaskedFourier(mask != 0, options.centered) if options.kspace else Mask(mask != 0)


def in_blocks(phi: Operator, options: Namespace) -> Operator:
    """A matrix measures blocks if it is told so, or if it takes a square and the picture is larger."""
    n, shape = phi.shape[1], options.shape or ()
    if options.block is None and not (len(shape) > 1 and math.prod(shape) > n and math.isqrt(n) ** 2 == n):
        return phi
    with naming_flags():
        return Blocks(phi, shape, options.block[0] if len(options.block or ()) == 1 else options.block)


def read_blocks(
    source: str, operator: Blocks, options: Namespace, text: TextOptions, missing: bool, second: bool
) -> tuple[np.ndarray, bool]:
    """A row or a column for each block, or a flat vector for each picture."""
    total, m = operator.shape[0], operator.phi.shape[0]
    count, sides = total // m, " x ".join(map(str, operator.block))

    def fits(shape: Shape) -> bool:
        return shape[-2:] == (count, m) or shape == (m, count) or total in shape[:1] + shape[-1:]

    y = _read(source, text, fits, "y", missing, second)
    if not fits(y.shape):
        raise ValueError(
            f"y has shape {y.shape}, but a picture of shape {operator.grid} has {counted(count, 'block')} of {sides}, "
            f"so it must be {count} x {m}, {m} x {count}, or {total} in a row. Check --shape."
        )
    tell(f"The matrix measures {counted(count, 'block')} of {sides}, taken row by row.")
    if y.ndim > 2 and y.shape[-2:] == (count, m):
        return y.reshape(*y.shape[:-2], total), False
    if y.shape in ((count, m), (m, count)):
        return as_rows(y, m, name="y", layout=options.layout)[0].reshape(total), False
    return as_rows(y, total, name="y", layout=options.layout)


def read_masked(
    source: str, operator: Mask | MaskedFourier, options: Namespace, text: TextOptions, missing: bool, second: bool
) -> tuple[Operator, np.ndarray, bool]:
    """Whole arrays, of which the mask picks the samples, or the samples alone. Color widens the operator."""
    mask, m, fourier = operator.mask.numpy(force=True), operator.shape[0], isinstance(operator, MaskedFourier)
    grid, role = mask.shape, "k-space" if fourier else "picture"

    def is_whole(shape: Shape) -> bool:
        return grid in (shape[-len(grid) :], shape[:-1])

    def fits(shape: Shape) -> bool:
        return is_whole(shape) or m in (math.prod(shape), *shape[:1], *shape[-1:])

    y = _read(source, text, fits, role, True, second)  # What the mask leaves out may be empty.
    if not fits(y.shape):
        raise ValueError(f"The {role} has shape {y.shape}, but must have the mask's, {grid}, or hold its {m} samples.")
    if second and np.array_equal(y, mask):
        raise ValueError(f"{source} holds a mask, but no {role} of its shape.")
    if not fourier and len(grid) == 2 and y.shape[-3:] == (*grid, 3):
        operator = Mask(mask := np.stack([mask] * 3, -1))
        grid = mask.shape
    if is_whole(y.shape):
        count_last = y.shape[-len(grid) :] != grid
        y = _under(mask, np.moveaxis(y, -1, 0) if count_last else y, role)
        y, as_columns = (y[0], False) if count_last and len(y) == 1 else (y, count_last)
    else:
        tell(f"Took the {role} for the mask's {m} samples, row by row.")
        y, as_columns = as_rows(y.ravel() if y.size == m else y, m, name="y", layout=options.layout)
    if not missing and np.isnan(y).any():
        raise ValueError(f"The {role} has gaps where the mask keeps it. If they were not measured, add --missing.")
    if isinstance(operator, MaskedFourier):
        _check_center(operator, y)
        y = _from_corner(operator, y) if options.centered_picture else y
    return operator, y, as_columns


def _read(source: str, text: TextOptions, fits: Fits, role: str, missing: bool, second: bool) -> np.ndarray:
    return dense(read_array(source, options=text, fits=fits, role=role, missing=missing, second=second))


def _under(mask: np.ndarray, whole: np.ndarray, role: str) -> np.ndarray:
    kept, others = whole[..., mask], np.nan_to_num(whole[..., ~mask])
    if others.size and (others != others.flat[0]).any():
        if len(np.unique(kept)) == 1:
            raise ValueError(f"The {role} is blank wherever the mask is set. Invert the mask: it marks what is known.")
        tell_aside(f"Set aside the values of the {role} outside the mask.")
    return kept


def _check_center(operator: MaskedFourier, y: np.ndarray) -> None:
    """A picture's power lies at the low frequencies."""
    power = np.square(abs(np.nan_to_num(y)), dtype=float).reshape(-1, y.shape[-1]).sum(0)
    places = np.unravel_index(operator.rows.numpy(force=True), operator.grid)
    high = np.all([abs(place / side - 0.5) < 0.25 for place, side in zip(places, operator.grid, strict=True)], 0)
    if power[high].sum() > 0.7 * power.sum():
        advice = "corners. Leave out" if operator.centered else "middle. Add"
        caution(f"Most of the k-space's power lies in its {advice} --centered if zero frequency is there.")


def _from_corner(operator: MaskedFourier, y: np.ndarray) -> np.ndarray:
    """Moving the picture's origin from its middle to its corner turns each sample by a phase."""
    middle = torch.zeros(operator.grid, dtype=torch.float64, device=operator.mask.device)
    middle[tuple(side // 2 for side in operator.grid)] = math.sqrt(middle.numel())
    return y * operator(middle.flatten()).numpy(force=True).astype(np.result_type(y, np.complex64))
