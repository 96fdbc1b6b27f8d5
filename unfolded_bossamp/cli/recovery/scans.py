"""An MRI scan: centered k-space alone, from one coil or several. Its slices are a batch."""

import numpy as np
from jsonargparse import Namespace

from ...files.formats.bart import is_bart
from ...files.kspace import is_fastmri, read_scan
from ...files.notes import counted, tell
from ...files.ranges import numbered_places
from ...files.reading import array_shapes
from ...files.sources import split_source
from ...operators import MultiCoil
from .flags import given
from .measurements import Measurements, Sources
from .wording import naming_flags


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
