"""Pictures that need no mask: as they are, through a blur, as their projections, or as an MRI scan."""

import math

import numpy as np
from jsonargparse import Namespace

from ...files.formats.bart import is_bart
from ...files.kspace import is_fastmri, read_scan
from ...files.notes import counted, tell, tell_aside
from ...files.pictures import is_picture
from ...files.reading import array_shapes, read_array
from ...files.sources import numbered_places, split_source
from ...files.variables import Shape, dense
from ...operators import Blur, Mask, MultiCoil, Radon
from .flags import given, naming_flags
from .measurements import Measurements, Sources


def read_unmasked(sources: Sources) -> Measurements:
    """A picture with noise, or with NaN where it was not measured."""
    picture = _read_picture(sources, "picture", missing=True)
    grid = _grid_of(picture.shape)
    mask = ~np.isnan(picture)
    tell(f"There is no mask, so every number counts as measured: {mask.sum()} of {mask.size}.")
    with naming_flags():
        operator = Mask(np.ones(grid, bool) if mask.all() else mask, axes=len(grid))
    y = operator.flatten(np.nan_to_num(picture, posinf=np.inf, neginf=-np.inf))
    return Measurements(operator, y.numpy(), grid=grid)


def read_blurred(sources: Sources, options: Namespace) -> Measurements:
    """A blurred picture or a stack of them; or with a kernel of one row or column, a blurred signal."""
    kernel = _read_kernel(options.blur, sources)
    blurred = sources.read_y(lambda shape: math.prod(shape) > kernel.size, "picture", sources.missing)
    measured: Shape
    if blurred.squeeze().ndim == 1:
        blurred = blurred.ravel()
        kernel = kernel.squeeze()
        measured = blurred.shape
    else:
        kernel = np.atleast_2d(kernel)
        measured = _grid_of(blurred.shape)
    stride = 1 if options.stride is None else options.stride
    if stride < 1:
        raise ValueError(f"--stride must be at least 1, not {stride}.")
    grid = (*(stride * side for side in measured[:2]), *measured[2:])
    with naming_flags():
        operator = Blur(kernel, grid, stride)
    batch = blurred.shape[: -len(measured)]
    return Measurements(operator, blurred.reshape(*batch, -1), grid=grid)


def read_projections(sources: Sources, options: Namespace) -> Measurements:
    """A sinogram, with a row for each detector and a column for each angle, or a stack of them."""
    sinogram = _read_picture(sources, "sinogram", sources.missing)
    angles = _read_angles(options.angles, sources, sinogram.shape[-2:])
    if len(angles) != sinogram.shape[-1]:
        tell("Took each row of the sinogram for one angle.")
        sinogram = sinogram.swapaxes(-1, -2)
    detectors = sinogram.shape[-2]
    grid = tuple(options.shape or (detectors, detectors))
    with naming_flags():
        operator = Radon(grid, angles, circle=min(grid) == detectors)
    if operator.measurement_shape[0] != detectors:
        raise ValueError(
            f"The sinogram has {detectors} detectors, but a picture of --shape {grid} takes {min(grid)}, "
            f"or {operator.measurement_shape[0]} to see its corners too."
        )
    return Measurements(operator, sinogram.reshape(*sinogram.shape[:-2], -1), grid=grid)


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
        tell(f"Spread {counted(sides[-1], 'angle')} evenly over {flag[0]:g} degrees, one for each column.")
        angles = np.linspace(0, flag[0], sides[-1], endpoint=False)
    else:
        angles = np.array(flag)
    if not fits(angles.shape):
        raise ValueError(f"--angles has shape {angles.shape}, but must list one for each column or row of {sides}.")
    return angles.ravel()


def is_scan(options: Namespace) -> bool:
    """Whether the last file's layout marks it as one."""
    path, name = split_source(options.files[-1])
    if not path.is_file() or given(options, "pixels", "block", "transpose"):
        return False
    is_alone = len(options.files) == 1
    if is_bart(path):
        return is_alone or options.kspace
    if not is_alone or name not in (None, "kspace") or not is_fastmri(path):
        return False
    # With --kspace, a 2-D mask beside the stack makes it plain k-space, whose centering the flags describe.
    has_grid = any(len(shape) == 2 and min(shape) > 1 for shape in array_shapes(path).values())
    return not (options.kspace and has_grid)


def read_scanned(sources: Sources, options: Namespace) -> Measurements:
    if extra := given(options, "quantized", "clipped", "intercept"):
        raise ValueError(f"--{extra[0]} does not apply to a scan's k-space. Leave it out.")
    mask = sources.first if len(options.files) == 2 else None
    source = options.files[-1]
    kspace = read_scan(source, sources.text, mask=mask, coils=options.coils)
    if options.slices is not None:
        kspace = kspace[_picked_slices(source, options.slices, len(kspace))]
    if not kspace.any(axis=(1, 2, 3)).all():
        raise ValueError(f"A slice of {source} is zero everywhere. Pick the others with --slices.")
    if len(kspace) == 1:
        kspace = kspace[0]
    with naming_flags():
        operator = _operator(kspace)
    y = operator.flatten(kspace).numpy()
    return Measurements(operator, y, grid=operator.grid, is_kspace=True)


def _picked_slices(source: str, flag: str, count: int) -> list[int]:
    picked = []
    for part in flag.split(","):
        places = numbered_places(source, part.strip(), count, noun="slice")
        if places is None:
            raise ValueError(f"--slices takes numbers and ranges, as in 3,10-12, not {flag!r}.")
        picked += places
    tell(f"Using {counted(len(picked), 'slice')}.")
    return picked


def _operator(kspace: np.ndarray) -> MultiCoil:
    """From (coils, H, W), or a batch of that."""
    if kspace.shape[-3] > 1:
        tell("The coils' sensitivities are estimated from the center of k-space, by ESPIRiT.")
        return MultiCoil.from_kspace(kspace)
    masks = kspace != 0
    first = masks.reshape(-1, *masks.shape[-2:])[0]
    mask = first if (masks == first).all() else masks
    uniform = np.ones((1, *first.shape), kspace.dtype)
    return MultiCoil(mask, uniform if mask.ndim == 2 else np.ones_like(kspace))
