"""Pictures that need no mask: as they are, through a blur, as their projections, or as an MRI scan."""

import math
import warnings
from pathlib import Path

import numpy as np
import torch
from jsonargparse import Namespace

from ...files.formats.scanners import NOT_CARTESIAN, is_bart
from ...files.notes import counted, tell, tell_aside
from ...files.pictures import is_picture
from ...files.reading import array_shapes, read_array
from ...files.scans import holds_kspace, holds_projections, picked_slices, read_projections, read_scan
from ...files.sources import split_source
from ...files.variables import Shape, dense
from ...operators import Blur, Mask, MaskedFourier, MultiCoil, Operator, Radon
from ...operators.sinograms import survey
from .flags import chosen_prior, given, naming_flags
from .measurements import Measurements, Sources

_OPEN_BEAM_PERCENTILE = 95  # Of the detector's pixels. A few may be hot, and a few have to see past the object.


def read_unmasked(sources: Sources, options: Namespace) -> Measurements:
    """A picture with noise, or with NaN where it was not measured."""
    picture, count_last = _with_count_first(_read_picture(sources, "picture", missing=True), sources, options)
    grid = _grid_of(picture.shape)
    mask = ~np.isnan(picture)
    tell(f"There is no mask, so every number counts as measured: {mask.sum()} of {mask.size}.")
    with naming_flags():
        operator = Mask(np.ones(grid, bool) if mask.all() else mask, axes=len(grid))
    y = operator.flatten(np.nan_to_num(picture, posinf=np.inf, neginf=-np.inf))
    return Measurements(operator, y.numpy(), count_last, grid=grid)


def read_blurred(sources: Sources, options: Namespace, trained_for: Operator | None) -> Measurements:
    """A blurred picture or a stack of them; or with a kernel of one row or column, a blurred signal."""
    kernel = _read_kernel(options.blur, sources)
    blurred = sources.read_y(lambda shape: math.prod(shape) > kernel.size, "picture", sources.missing)
    count_last = False
    measured: Shape
    if blurred.squeeze().ndim == 1:
        blurred = blurred.ravel()
        kernel = kernel.squeeze()
        measured = blurred.shape
    else:
        kernel = np.atleast_2d(kernel)
        blurred, count_last = _with_count_first(blurred, sources, options)
        measured = _grid_of(blurred.shape)
    stride = 1 if options.stride is None else options.stride
    if stride < 1:
        raise ValueError(f"--stride must be at least 1, not {stride}.")
    grid = (*(stride * side for side in measured[:2]), *measured[2:])
    boundary = "wrap"
    if isinstance(trained_for, Blur):
        boundary = trained_for.boundary
    elif len(grid) > 1 and chosen_prior(options, "picture") == "picture":
        boundary = "open"
    with naming_flags():
        operator = Blur(kernel, grid, stride, boundary=options.boundary or boundary)
    batch = blurred.shape[: -len(measured)]
    return Measurements(operator, blurred.reshape(*batch, -1), count_last, grid=grid)


def is_tomography(options: Namespace) -> bool:
    return options.angles is not None or _is_data_exchange(options)


def read_sinogram(sources: Sources, options: Namespace) -> Measurements:
    """Line integrals with a row for each detector and a column for each angle, or a stack of them.

    The axis is found from the sinogram itself. A value that is not finite counts as missing.
    """
    is_raw = _is_data_exchange(options)
    if is_raw:
        sinogram, angles = _from_data_exchange(sources, options)
    else:
        sinogram, angles = _from_array(sources, options)
    is_finite = np.isfinite(sinogram)
    if not is_finite.all():
        tell_aside(f"Took {counted(int((~is_finite).sum()), 'value')} for missing, as their logarithm is not finite.")
        sinogram = np.where(is_finite, sinogram, np.nan)

    factor = 1 if options.bin is None else options.bin
    if factor != 1:
        sinogram = _binned(_without_failing_detectors(sinogram, angles), factor)
    middle_of_bin = (factor - 1) / 2
    center = None if options.center is None else (options.center - middle_of_bin) / factor
    with naming_flags():
        operator = _radon(sinogram, angles, options.shape, center)
    if center is None and operator.center is not None:
        tell(f"The axis is at detector pixel {operator.center * factor + middle_of_bin:.2f}, counted from 0.")
    y = sinogram.reshape(*sinogram.shape[:-2], -1)
    return Measurements(operator, y, grid=operator.grid, is_scan=is_raw or options.transmission)


def _is_data_exchange(options: Namespace) -> bool:
    path, name = split_source(options.files[-1])
    is_alone = len(options.files) == 1 and name is None
    describes_other_files = given(options, "kspace", "pixels", "coils", "blur", "series", "gaps", "block", "transpose")
    return is_alone and not describes_other_files and path.is_file() and holds_projections(path)


def _from_data_exchange(sources: Sources, options: Namespace) -> tuple[np.ndarray, np.ndarray]:
    path, _ = split_source(sources.y)
    transmission, angles, is_normalized = read_projections(path, options.slices)
    count = transmission.shape[-1]
    if options.angles is not None:
        angles = _read_angles(options.angles, sources, (count,))
    if angles is None or len(angles) != count:
        raise ValueError(f"{path} gives no angle for each of its {count} projections. Add them, as in --angles 180.")
    if len(transmission) == 1:
        transmission = transmission[0]
    return _line_integrals(transmission, is_normalized), angles


def _from_array(sources: Sources, options: Namespace) -> tuple[np.ndarray, np.ndarray]:
    sinogram = _read_picture(sources, "sinogram", missing=True)
    if options.slices is not None:
        stack = sinogram.reshape(-1, *sinogram.shape[-2:])
        sinogram = stack[picked_slices(sources.y, options.slices, len(stack))]
    sides = sinogram.shape[-2:]
    if options.layout is not None:
        sides = sides[:1] if options.layout == "rows" else sides[1:]
    angles = _read_angles(options.angles, sources, sides)
    if options.layout == "rows" or len(angles) != sinogram.shape[-1]:
        tell("Took each row of the sinogram for one angle.")
        sinogram = sinogram.swapaxes(-1, -2)
    if options.transmission:
        sinogram = _line_integrals(sinogram, is_normalized=False)
    return sinogram, angles


def _line_integrals(transmission: np.ndarray, is_normalized: bool) -> np.ndarray:
    """Without a flat field, the open beam is what the brightest detector pixels mostly see."""
    if not is_normalized:
        usual = np.median(np.nan_to_num(transmission), axis=-1)
        beam = np.percentile(usual, _OPEN_BEAM_PERCENTILE)
        tell(f"Took {beam:.4g} for the open beam, from the brightest detector pixels.")
        transmission = transmission / beam
    with np.errstate(divide="ignore", invalid="ignore"):
        return -np.log(transmission)


def _without_failing_detectors(sinogram: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """`recover` looks for them too, but a bin would hide them among their neighbors."""
    stack = sinogram.reshape(-1, *sinogram.shape[-2:])
    _, is_failing = survey(stack, angles, stack.shape[1] // 2)
    if not is_failing.any():
        return sinogram
    tell_aside(f"Left out the failing detector pixels {np.flatnonzero(is_failing.any(axis=0)).tolist()}.")
    return np.where(is_failing[..., None], np.nan, stack).reshape(sinogram.shape)


def _binned(sinogram: np.ndarray, factor: int) -> np.ndarray:
    """The mean of each `factor` detector pixels, without the missing ones. Any left at the end are cut."""
    detectors = sinogram.shape[-2]
    if not 1 <= factor <= detectors // 2:
        raise ValueError(f"--bin must lie from 1 to half of the {detectors} detector pixels, not at {factor}.")
    *batch, _, views = sinogram.shape
    bins = sinogram[..., : detectors - detectors % factor, :].reshape(*batch, -1, factor, views)
    with warnings.catch_warnings(action="ignore"):  # A bin may have no value.
        return np.nanmean(bins, axis=-2)


def _radon(sinogram: np.ndarray, angles: np.ndarray, shape: list[int] | None, center: float | None) -> Radon:
    detectors = sinogram.shape[-2]
    if center is None:
        found = Radon.from_sinogram(sinogram, angles)
        if shape is None:
            return found
        center = found.center
    grid = tuple(shape or (detectors, detectors))
    return Radon(grid, angles, circle=min(grid) == detectors, center=center, detectors=detectors)


def _with_count_first(pictures: np.ndarray, sources: Sources, options: Namespace) -> tuple[np.ndarray, bool]:
    """And whether it was last, as in a cube of bands. A picture's sides are more alike than a side and the count."""
    path, _ = split_source(sources.y)
    if pictures.ndim != 3 or is_picture(path) or options.layout == "rows":
        return pictures, False
    height, width, count = pictures.shape
    if options.layout is None:
        stands_out = 2 * count <= min(height, width) or height == width != count
        if count == 3 or not stands_out:
            return pictures, False
        tell(f"Took the last axis of {sources.y} for {count} bands. If the first counts them, add --layout rows.")
    return np.moveaxis(pictures, -1, 0), True


def _read_picture(sources: Sources, role: str, missing: bool) -> np.ndarray:
    def fits(shape: Shape) -> bool:
        is_color_sinogram = role == "sinogram" and shape[2:] == (3,)  # Then it is gray, saved in RGB.
        return len(shape) > 1 and min(shape[-2:]) > 1 and not is_color_sinogram

    picture = sources.read_y(fits, role, missing)
    if picture.ndim < 2 or min(picture.shape[-2:]) < 2:
        raise ValueError(f"{sources.y} has shape {picture.shape}, which is no {role}'s.")
    return picture


def _grid_of(shape: Shape) -> Shape:
    """(H, W) or (H, W, 3), without the axes that count pictures."""
    is_color = len(shape) > 2 and shape[-1] == 3
    return shape[-3:] if is_color else shape[-2:]


def _read_kernel(source: str, sources: Sources) -> np.ndarray:
    kernel = dense(read_array(source, options=sources.text, fits=lambda shape: len(shape) <= 2, role="kernel"))
    if kernel.ndim not in (1, 2):
        raise ValueError(f"--blur {source} has shape {kernel.shape}, but must be one gray kernel.")
    path, _ = split_source(source)
    total = kernel.sum()
    if is_picture(path) and total > 0:  # A picture's brightness says nothing about the blur's gain.
        tell_aside(f"Divided the kernel in {source} by its sum, {total:.3g}.")
        return kernel / total
    tell(f"The kernel's sum is {total:.3g}.")
    return kernel


def _read_angles(flag: list[float] | str, sources: Sources, sides: Shape) -> np.ndarray:
    """In degrees. One number is the arc over which the sinogram's columns are spread evenly."""

    def fits(shape: Shape) -> bool:
        return math.prod(shape) in shape and math.prod(shape) in sides

    if isinstance(flag, str):
        angles = dense(read_array(flag, options=sources.text, fits=fits, role="angles"))
    elif len(flag) == 1:
        advice = " If each row of the sinogram is one, add --layout rows." if len(sides) > 1 else ""
        tell(f"Spread {counted(sides[-1], 'angle')} evenly over {flag[0]:g} degrees.{advice}")
        angles = np.linspace(0, flag[0], sides[-1], endpoint=False)
    else:
        angles = np.array(flag)
    if not fits(angles.shape):
        counts = " or ".join(map(str, sides))
        raise ValueError(f"--angles has shape {angles.shape}, but must list one for each column or row: {counts}.")
    return angles.ravel()


def is_scan(options: Namespace) -> bool:
    """Whether the last file's layout marks it as one."""
    path, name = split_source(options.files[-1])
    if not path.is_file() or given(options, "pixels", "block", "transpose"):
        return False
    is_alone = len(options.files) == 1
    if is_bart(path):
        return is_alone or options.kspace or _is_trajectory(options.files[0], path)
    if not is_alone or name not in (None, "kspace") or not holds_kspace(path):
        return False
    # With --kspace, a 2-D mask beside the stack makes it plain k-space, whose centering the flags describe.
    has_grid = any(len(shape) == 2 and min(shape) > 1 for shape in array_shapes(path).values())
    return not (options.kspace and has_grid)


def _is_trajectory(source: str, kspace: Path) -> bool:
    """BART's is (3, samples, spokes), beside k-space of (1, samples, spokes, coils)."""
    path, _ = split_source(source)
    if not path.is_file() or not is_bart(path):
        return False
    trajectory, measured = (array_shapes(each)[""] for each in (path, kspace))
    return trajectory[0] == 3 and measured[:3] == (1, *trajectory[1:3])


def read_scanned(sources: Sources, options: Namespace) -> Measurements:
    if extra := given(options, "quantized", "clipped", "intercept"):
        raise ValueError(f"--{extra[0]} does not apply to a scan's k-space. Leave it out.")
    source = options.files[-1]
    mask = sources.first if len(options.files) == 2 else None
    if mask is not None and is_bart(Path(source)) and _is_trajectory(mask, Path(source)):
        raise ValueError(f"{mask} is a trajectory. {NOT_CARTESIAN}")
    kspace = read_scan(source, sources.text, mask=mask, coils=options.coils)
    if options.slices is not None:
        kspace = kspace[picked_slices(source, options.slices, len(kspace))]
    if not kspace.any(axis=(1, 2, 3)).all():
        raise ValueError(f"A slice of {source} is zero everywhere. Pick the others with --slices.")
    if len(kspace) == 1:
        kspace = kspace[0]
    _check_cartesian(source, kspace)
    with naming_flags():
        operator = _multi_coil(kspace)
    y = operator.flatten(kspace).numpy()
    return Measurements(operator, y, grid=operator.grid, is_scan=True)


def _check_cartesian(source: str, kspace: np.ndarray) -> None:
    """BART gives radial k-space the shape (1, samples, spokes, coils), which a Cartesian slice may have too."""
    path, _ = split_source(source)
    if not is_bart(path) or array_shapes(path)[""][0] != 1:
        return
    whole = MaskedFourier(np.ones(kspace.shape[-2:], bool), centered=True)
    samples = torch.from_numpy(kspace.reshape(-1, whole.shape[0]))
    if whole.misfits(samples, whole.adjoint(samples)):
        raise ValueError(f"{source} looks radial: each of its lines is as strong as the central one. {NOT_CARTESIAN}")


def _multi_coil(kspace: np.ndarray) -> MultiCoil:
    """From (coils, H, W), or a batch of that."""
    if kspace.shape[-3] > 1:
        tell("The coils' sensitivities are estimated from the center of k-space, by ESPIRiT.")
        return MultiCoil.from_kspace(kspace)
    masks = kspace != 0
    first = masks.reshape(-1, *masks.shape[-2:])[0]
    mask = first if (masks == first).all() else masks
    uniform = np.ones((1, *first.shape), kspace.dtype)
    return MultiCoil(mask, uniform if mask.ndim == 2 else np.ones_like(kspace))
