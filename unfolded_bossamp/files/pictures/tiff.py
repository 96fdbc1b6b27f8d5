"""TIFF pictures and stacks, through tifffile."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import Unreadable, require_room
from ..notes import tell_aside
from .codecs import stored_values
from .pages import BYTES_PER_VALUE, ORIENTATION_TAG, Page, gray_if_colorless, scaled, split_alpha, upright

TIFF_SUFFIXES = (".tif", ".tiff")
_GRAY = ("MINISBLACK", "MINISWHITE")


def tiff_pages(path: Path) -> list[Page]:
    import tifffile

    # The series of these three kinds may lie in other files, which tifffile would open.
    with tifffile.TiffFile(path, is_ome=False, is_mmstack=False, is_ndtiff=False) as file:
        headers = _page_headers(file)
        stacks = _stacks_behind_pages(file)
        sizes = [_count_values(header, stacks.get(header.offset, header).shape) for header in headers]
        require_room(path, (sum(sizes),), BYTES_PER_VALUE)
        pages = []
        for header in headers:
            if header.offset in stacks:
                planes = stacks[header.offset].asarray().reshape(-1, *header.shape)
            else:
                planes = [stored_values(path, header)]
            for stored in planes:
                pages += _pages_of(path, header, stored)
        _check_imagej_count(path, file, len(pages))
    return pages


def _page_headers(file: Any) -> list[Any]:
    """Without the thumbnails."""
    headers = [page.aspage() for page in file.pages]
    file.filehandle.seek(file.pages.next_page_offset or 0)
    points_further = any(file.filehandle.read(file.tiff.offsetsize))  # tifffile gives the pages before a gap.
    if not headers or points_further:
        raise ValueError("a page is missing")
    return [header for header in headers if not header.is_reduced] or headers[:1]


def _stacks_behind_pages(file: Any) -> dict[int, Any]:
    """ImageJ, MetaMorph and tifffile may store a whole stack behind one page. These are keyed by that page's offset."""
    may_have_one = (file.is_imagej and len(file.pages) == 1) or file.is_stk
    if not may_have_one and not any('"truncated"' in page.aspage().description for page in file.pages):
        return {}
    return {series.keyframe.offset: series for series in file.series if series.is_truncated}


def _count_values(header: Any, shape: tuple[int, ...]) -> int:
    channels = 3 if header.photometric.name == "PALETTE" else 1
    return channels * math.prod(shape)


def _check_imagej_count(path: Path, file: Any, count: int) -> None:
    """No error, since a program that saves one page of a stack may copy the stack's description."""
    announced = (file.imagej_metadata or {}).get("images")
    if isinstance(announced, int) and announced > count:
        tell_aside(f"{path} announces {announced} pictures, but only {count} could be read. It may be truncated.")


def _pages_of(path: Path, header: Any, stored: np.ndarray) -> list[Page]:
    orientation = header.tags.valueof(ORIENTATION_TAG)
    pages = [split_alpha(upright(picture, orientation)) for picture in _pictures(path, header, stored)]
    if not any(header.extrasamples):  # A fourth channel that is not declared as alpha.
        return [Page(page.values) for page in pages]
    return pages


def _pictures(path: Path, header: Any, stored: np.ndarray) -> list[np.ndarray]:
    """The scaled values, with any channels on the last axis."""
    colors = header.photometric.name
    if colors == "PALETTE":
        return [gray_if_colorless(_palette(header.colormap)[stored.astype(np.uint16)])]
    decoded_as_rgb = colors == "YCBCR" and header.compression.name == "JPEG"
    if colors not in (*_GRAY, "RGB") and not decoded_as_rgb:
        raise Unreadable(f"{path} has colors of the kind {colors}. Save it as gray or RGB.")

    values = scaled(stored, header.bitspersample)
    if colors == "MINISWHITE" and stored.dtype.kind in "bu":
        values = 1 - values
    if "S" not in header.axes:
        return list(values.reshape(-1, *values.shape[-2:]))
    channel_axis = header.axes.index("S")
    if colors in _GRAY and not any(header.extrasamples):  # Planes of data, rather than gray and transparency.
        return list(np.moveaxis(values, channel_axis, 0))
    return [np.moveaxis(values, channel_axis, -1)]


def _palette(colormap: np.ndarray) -> np.ndarray:
    """(colors, 3), from 0 to 1. A palette should have 16 bits, but programs also put 8 in either byte."""
    colors = colormap.T
    if colors.max() <= 255:
        return scaled(colors, 8)
    if not (colors % 256).any():
        colors = colors // 256 * 257
    return scaled(colors, 16)
