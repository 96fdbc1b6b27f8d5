"""Pictures and sound, whose whole numbers stand for fractions of a full scale."""

import warnings
from pathlib import Path

import numpy as np

from ..pictures import gray_if_colorless, read_pages
from ..variables import Request, Variables, loaded, require_room


def picture_variables(path: Path, request: Request) -> Variables:
    """One picture, or pages of one size as a stack, and each of them as "page1", "page2", ..."""
    pages = read_pages(path)
    pages = [gray_if_colorless(page) if page.ndim == 3 and not request.fits(page.shape) else page for page in pages]
    if len(pages) == 1:
        return {"": loaded(pages[0], table=True)}
    variables = {f"page{number}": loaded(page, depth=1, table=True) for number, page in enumerate(pages, 1)}
    if len({page.shape for page in pages}) == 1:
        variables["pages"] = loaded(np.stack(pages), origin="all pages", table=True)
    return variables


def sound_variables(path: Path, request: Request) -> Variables:
    """A WAV file's samples, with a column for each channel. Full scale is 1."""
    import scipy.io.wavfile

    require_room(path, (path.stat().st_size,), 8)
    with warnings.catch_warnings(record=True, action="always") as caught:
        rate, samples = scipy.io.wavfile.read(path)
    if any("EOF" in str(warning.message) for warning in caught or ()):
        raise ValueError("it ends early")
    origin = f"sampled at {rate} Hz"
    if samples.dtype.kind in "iu":
        full = 2.0 ** (8 * samples.itemsize - 1)
        samples, origin = samples / full - (samples.dtype.kind == "u"), f"{origin}, with full scale as 1"
    return {"": loaded(samples, origin=origin, table=True)}
