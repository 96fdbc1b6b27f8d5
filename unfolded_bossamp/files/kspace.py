"""K-space as programs store it: with real and imaginary parts apart, and in the layouts of fastMRI and BART."""

from pathlib import Path

import numpy as np

from .formats.bart import is_bart
from .formats.hdf5 import HDF5_SUFFIXES
from .inputs import read_mask, spread_lines
from .notes import counted, spelled_shape, tell, tell_aside
from .reading import TextOptions, array_shapes, read_array
from .sources import split_source
from .variables import Shape, dense, is_usual_name, joined_parts

_BART_COIL_AXIS = 3  # After the readout and the two phase encodings.
_BART_MAPS_AXIS = 4
# The least share of each acquired readout that is nonzero. A few samples may be zero by chance.
_FULL_READOUT = 0.9


def parts_axis(shape: Shape) -> int | None:
    """The axis of length 2 that would hold real and imaginary parts: the last, the one before (H, W), or the first."""
    if len(shape) < 2:
        return None
    for axis in (len(shape) - 1, max(0, len(shape) - 3), 0):
        if shape[axis] == 2:
            return axis
    return None


def with_parts_joined(kspace: np.ndarray) -> np.ndarray:
    """K-space is never real, so a real array with an axis of length 2 holds the parts of complex numbers."""
    axis = parts_axis(kspace.shape)
    if axis is None or np.iscomplexobj(kspace):
        return kspace
    tell(f"Took axis {axis + 1} of the k-space for its real and imaginary parts.")
    real, imaginary = np.moveaxis(kspace, axis, 0)
    return joined_parts(real, imaginary)


def is_fastmri(path: Path) -> bool:
    """Whether a file is HDF5 with a stack named kspace, and no matrix that measured it."""
    if path.suffix.lower() not in HDF5_SUFFIXES:
        return False
    shapes = array_shapes(path)
    has_matrix = any(is_usual_name(key, "A") for key in shapes)
    return len(shapes.get("kspace", ())) >= 3 and not has_matrix


def read_scan(source: str, options: TextOptions, *, mask: str | None = None, coils: bool = False) -> np.ndarray:
    """Centered k-space as (slices, coils, H, W), with zeros where nothing was measured.

    Args:
        source: A file of BART's, or an array that is (H, W), (slices, H, W) or (slices, coils, H, W).
        options: What a table leaves open.
        mask: The source of a mask. By default it is the variable named so beside the k-space, if there is one.
        coils: An array of three axes is (coils, H, W) instead, or (H, W, coils) if its last axis is the shortest.
    """
    path, _ = split_source(source)
    stored = dense(read_array(source, options=options, fits=lambda shape: len(shape) > 1, role="k-space"))
    mask = mask or _mask_beside(path, options)
    kept = None if mask is None else read_mask(mask, options)

    if is_bart(path):
        kspace = _from_bart(source, stored, kept)
    else:
        kspace = _in_slices_and_coils(source, with_parts_joined(stored), coils)
        if kept is not None:
            kspace = _masked(kspace, _mask_of_slices(kept, kspace))
    if not np.isfinite(kspace).all():
        raise ValueError(f"{source} holds NaN or infinity. Set what was not measured to zero, or give a mask.")
    slice_count, coil_count, *sides = kspace.shape
    tell(f"The scan has {counted(slice_count, 'slice')} of {spelled_shape(sides)}, from {counted(coil_count, 'coil')}.")
    return kspace


def _mask_beside(path: Path, options: TextOptions) -> str | None:
    names = [key for key in array_shapes(path, options) if is_usual_name(key, "mask")]
    if len(names) > 1:
        raise ValueError(f"{path} holds several masks. Give one as the first file, as in {path}:{names[0]}")
    return f"{path}:{names[0]}" if names else None


def _in_slices_and_coils(source: str, kspace: np.ndarray, coils: bool) -> np.ndarray:
    if not 2 <= kspace.ndim <= 4:
        raise ValueError(f"{source} has shape {kspace.shape}, but k-space must be (slices, coils, H, W), or less.")
    if kspace.ndim == 2:
        return kspace[None, None]
    if kspace.ndim == 4:
        return kspace
    if not coils:
        tell(f"Took the first axis of {source} for slices. If it holds coils, add --coils.")
        return kspace[:, None]
    if kspace.shape[-1] < min(kspace.shape[:2]):
        return np.moveaxis(kspace, -1, 0)[None]
    return kspace[None]


def _mask_of_slices(mask: np.ndarray, kspace: np.ndarray) -> np.ndarray:
    """A mask of lines, one (H, W) mask, or one for each slice, in a shape that broadcasts to the k-space's."""
    sides = kspace.shape[-2:]
    shape = mask.squeeze().shape
    if len(shape) == 1:
        return spread_lines(mask, sides, kspace)
    if shape not in (sides, (len(kspace), *sides)):
        raise ValueError(f"The mask has shape {mask.shape}, but a slice of the k-space has {sides}.")
    return mask.reshape(-1, 1, *sides)


def _masked(kspace: np.ndarray, mask: np.ndarray) -> np.ndarray:
    if (~mask & (np.nan_to_num(kspace) != 0)).any():
        tell_aside("Set aside the values of the k-space outside the mask.")
    return np.where(mask, kspace, 0)


def _from_bart(source: str, stored: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
    """BART's axes are the readout, two phase encodings and the coils. Later ones, such as time, count as slices."""
    axes = max(stored.ndim, _BART_MAPS_AXIS + 1)
    kspace = _with_axes(stored, axes)
    if kspace.shape[_BART_MAPS_AXIS] > 1:
        raise ValueError(f"{source} has several sets of maps on its fifth axis, so it is not k-space.")
    if mask is not None:
        kspace = _masked(kspace, _bart_mask(mask, kspace.shape))

    volumes = kspace.reshape(*kspace.shape[: _BART_COIL_AXIS + 1], -1, order="F")
    volumes = volumes.transpose(4, 3, 0, 1, 2)  # (count, coils, readout, phase, phase)
    coil_count = volumes.shape[1]
    sides = [side for side in volumes.shape[2:] if side > 1]
    if len(sides) < 2:
        raise ValueError(f"{source} has shape {stored.shape}, but k-space needs two of its first three axes.")
    if len(sides) == 3:
        volumes = _along_readout(source, volumes)
    return volumes.reshape(-1, coil_count, *sides[-2:])


def _bart_mask(mask: np.ndarray, shape: Shape) -> np.ndarray:
    """A pattern of BART's has the k-space's own axes. Any other mask is the (H, W) of a slice."""
    is_pattern = mask.ndim <= len(shape) and all(
        side in (1, full) for side, full in zip(mask.shape, shape, strict=False)
    )
    if is_pattern:
        return _with_axes(mask, len(shape))
    spatial = list(shape[:_BART_COIL_AXIS])
    if min(spatial) > 1:
        spatial[0] = 1
    sides = tuple(side for side in spatial if side > 1)
    if mask.squeeze().ndim == 1 and len(sides) == 2:
        mask = spread_lines(mask, sides)
    if mask.squeeze().shape != sides:
        raise ValueError(f"The mask has shape {mask.shape}, but a slice of the k-space has {sides}.")
    return _with_axes(mask.reshape(spatial), len(shape))


def _with_axes(array: np.ndarray, count: int) -> np.ndarray:
    """With axes of length 1 added at the end."""
    return array.reshape(array.shape + (1,) * (count - array.ndim))


def _along_readout(source: str, volumes: np.ndarray) -> np.ndarray:
    """A 3-D scan's readout is fully sampled, so an inverse FFT along it gives a slice for each of its points."""
    sampled = (volumes != 0).any(axis=1)
    acquired = sampled.any(axis=1, keepdims=True) & sampled.any(axis=(2, 3), keepdims=True)
    if sampled.sum() < _FULL_READOUT * acquired.sum():
        raise ValueError(f"{source} is 3-D k-space with gaps along its first axis, so it cannot be cut into slices.")
    tell(f"Transformed {source} along its readout, to cut the volume into slices.")
    shifted = np.fft.ifftshift(volumes, axes=2)
    hybrid = np.fft.fftshift(np.fft.ifft(shifted, axis=2, norm="ortho"), axes=2)
    return hybrid.astype(volumes.dtype).swapaxes(1, 2)
