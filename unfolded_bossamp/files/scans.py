"""Scans in their instruments' layouts: MRI k-space of fastMRI, ISMRMRD and BART, and tomography in Data Exchange."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .errors import Unreadable, naming_file
from .formats.hdf5 import HDF5_SUFFIXES, dataset_values, node_at
from .formats.scanners import cut_along_readout, is_bart
from .inputs import read_mask, spread_lines
from .notes import counted, spelled_shape, tell, tell_aside
from .reading import TextOptions, array_shapes, read_array
from .sources import numbered_places, split_source
from .variables import Shape, dense, is_usual_name, joined_parts

_BART_COIL_AXIS = 3  # After the readout and the two phase encodings.
_BART_MAPS_AXIS = 4
_RADIANS_AT_MOST = 2.01 * np.pi


class Projections(NamedTuple):
    transmission: np.ndarray  # (slices, detectors, angles)
    degrees: np.ndarray | None
    is_normalized: bool  # Whether the open beam is 1.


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


def holds_kspace(path: Path) -> bool:
    """Whether a file is HDF5 with a stack named kspace, as fastMRI's and ISMRMRD's have, and no matrix."""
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
        volumes = cut_along_readout(source, volumes)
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


def picked_slices(source: object, picks: str | None, count: int) -> list[int]:
    """The indices of those in `picks`, as "3,10-12", or else all."""
    if picks is None:
        return list(range(count))
    picked = []
    for part in picks.split(","):
        places = numbered_places(source, part.strip(), count, noun="slice")
        if places is None:
            raise Unreadable(f"--slices takes numbers and ranges, as in 3,10-12, not {picks!r}.")
        picked += places
    tell(f"Using {counted(len(picked), 'slice')}.")
    return picked


def holds_projections(path: Path) -> bool:
    """Whether a file is HDF5 in the layout of Data Exchange."""
    return path.suffix.lower() in HDF5_SUFFIXES and len(array_shapes(path).get("exchange/data", ())) == 3


def read_projections(path: Path, slices: str | None) -> Projections:
    """Data Exchange's counts over those of the open beam, both less the dark counts. Only the `slices` are loaded."""
    import h5py

    with naming_file(path), h5py.File(path, "r") as file:
        data = node_at(file, "exchange/data")
        slice_axis = 0 if _attribute(data, "axes").startswith("y:") else 1
        picked = picked_slices(path, slices, data.shape[slice_axis])
        rows, order = np.unique(picked, return_inverse=True)  # HDF5 takes only rising indices.

        def frames(name: str) -> np.ndarray | None:
            """As (slices, detectors, frames)."""
            dataset = node_at(file, f"exchange/{name}")
            if dataset is None or not dataset.size:
                return None
            axis = slice_axis if dataset.ndim == 3 else 0
            values = dataset_values(path, dataset, part=(*[slice(None)] * axis, rows.tolist()))
            by_slice = np.moveaxis(values, axis, 0).reshape(len(rows), -1, data.shape[2])
            return by_slice.swapaxes(1, 2).astype(np.float32)[order.ravel()]

        counts, flats, darks = frames("data"), frames("data_white"), frames("data_dark")
        theta = node_at(file, "exchange/theta")
        degrees = None if theta is None else _in_degrees(dataset_values(path, theta), _attribute(theta, "units"))
    if counts is None:
        raise Unreadable(f"{path} holds no projections.")

    found = [counted(each.shape[-1], noun) for noun, each in (("flat", flats), ("dark", darks)) if each is not None]
    tell(f"Read the projections ({spelled_shape(counts.shape)}) from {path}, with {' and '.join(found) or 'no flat'}.")
    dark = 0 if darks is None else darks.mean(axis=-1, keepdims=True)
    if flats is None:
        return Projections(counts - dark, degrees, is_normalized=False)
    beam = flats.mean(axis=-1, keepdims=True) - dark
    return Projections((counts - dark) / np.where(beam > 0, beam, np.nan), degrees, is_normalized=True)


def _attribute(dataset: Any, name: str) -> str:
    return "".join(np.asarray(dataset.attrs.get(name, "")).astype(str).flat).lower()


def _in_degrees(theta: np.ndarray, units: str) -> np.ndarray:
    if units.startswith("rad") or (not units.startswith("deg") and abs(theta).max() < _RADIANS_AT_MOST):
        tell("Took the angles for radians.")
        return np.degrees(theta.ravel())
    return theta.ravel()
