"""Reading pictures. Black is 0 and white is 1, whatever the bit depth; a float TIFF keeps its values."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .codecs import require_codecs, stored_values
from .sources import StrPath
from .variables import Unreadable, blaming, require_room

TIFF_SUFFIXES = (".tif", ".tiff")
PICTURE_SUFFIXES = (".png", *TIFF_SUFFIXES, ".jpg", ".jpeg", ".bmp")
_BYTES_PER_VALUE = 8  # The stored value, and its float32.


def read_pictures(folder: StrPath) -> list[np.ndarray]:
    """Every picture in a folder, in the order of the names, as (H, W) or (H, W, 3). Each page of a TIFF is one."""
    folder = Path(folder).expanduser()
    if not folder.is_dir():
        raise NotADirectoryError(f"There is no folder {folder}.")
    pictures: list[np.ndarray] = []
    held = 0
    for path in sorted(folder.iterdir()):
        if path.suffix.lower() in PICTURE_SUFFIXES and path.is_file() and not path.name.startswith("."):
            pages = read_pages(path)
            require_room(folder, (held := held + sum(page.nbytes for page in pages),), 1, "Use fewer pictures.")
            pictures += pages
    if not pictures:
        raise ValueError(f"{folder} holds no picture. Their names must end in {', '.join(PICTURE_SUFFIXES)}.")
    return pictures


def read_pages(path: Path) -> list[np.ndarray]:
    """The pictures in one file, without their transparency."""
    with blaming(path), warnings.catch_warnings(action="ignore"):
        return _tiff_pages(path) if path.suffix.lower() in TIFF_SUFFIXES else [_single_page(path)]


def gray_if_colorless(picture: np.ndarray) -> np.ndarray:
    return picture[..., 0] if (picture == picture[..., :1]).all() else picture


def _single_page(path: Path) -> np.ndarray:
    from PIL import Image

    try:
        image = Image.open(path, formats=("PNG", "JPEG", "BMP"))
    except Image.DecompressionBombError:
        raise Unreadable(f"{path} is over the limit of {2 * (Image.MAX_IMAGE_PIXELS or 0):,} pixels.") from None
    with image:
        require_room(path, (*image.size, len(image.getbands())), _BYTES_PER_VALUE)
        if image.format == "PNG" and ";16" in str(image.tile[0][3]):
            if image.mode.startswith("I"):
                return _scaled(np.asarray(image).astype(np.uint16), 16)
            codecs = require_codecs(f"Reading {path}, with 16 bits in several channels,")  # Pillow would keep 8.
            return _without_alpha(_scaled(codecs.png_decode(path.read_bytes()), 16))
        picture = _scaled(np.asarray(image.convert("L" if image.mode in ("1", "L", "LA") else "RGB")), 8)
        return gray_if_colorless(picture) if image.mode == "P" else picture


def _tiff_pages(path: Path) -> list[np.ndarray]:
    import tifffile

    with tifffile.TiffFile(path) as file:
        pages = [page.aspage() for page in file.pages]
        pages = [page for page in pages if not page.is_reduced] or pages[:1]  # The others are thumbnails.
        file.filehandle.seek(file.pages.next_page_offset or 0)
        if not pages or any(file.filehandle.read(file.tiff.offsetsize)):  # tifffile would give the pages before a gap.
            raise ValueError("a page is missing")
        values = sum(math.prod(page.shape) * (3 if page.photometric == 3 else 1) for page in pages)
        require_room(path, (values,), _BYTES_PER_VALUE)
        return [picture for page in pages for picture in _tiff_page(path, page)]


def _tiff_page(path: Path, page: Any) -> list[np.ndarray]:
    kind, stored = page.photometric.name, stored_values(path, page)
    if kind == "PALETTE":
        depth = 16 if page.colormap.max() > 255 else 8
        colors = page.colormap.T if depth == 8 or (page.colormap % 256).any() else page.colormap.T // 256 * 257
        return [gray_if_colorless(_scaled(colors, depth)[stored.astype(np.uint16)])]
    if kind not in ("MINISBLACK", "MINISWHITE", "RGB") and (kind, page.compression.name) != ("YCBCR", "JPEG"):
        raise Unreadable(f"{path} has colors of the kind {kind}. Save it as gray or RGB.")
    picture = _scaled(stored, page.bitspersample)
    picture = 1 - picture if kind == "MINISWHITE" and stored.dtype.kind in "bu" else picture
    if "S" not in page.axes:
        return list(picture.reshape(-1, *picture.shape[-2:]))
    picture = np.moveaxis(picture, page.axes.index("S"), -1)
    if kind.startswith("MINIS") and not any(page.extrasamples):  # Planes of data, rather than gray and transparency.
        return list(np.moveaxis(picture, -1, 0))
    return [_without_alpha(picture)]


def _scaled(stored: np.ndarray, bits: int) -> np.ndarray:
    if stored.dtype.kind in "bu" and bits <= 16:
        return stored.astype(np.float32) / np.float32(2**bits - 1)
    return stored.astype(np.result_type(stored.dtype.newbyteorder("="), np.float32))


def _without_alpha(picture: np.ndarray) -> np.ndarray:
    return picture if picture.ndim == 2 else picture[..., :3] if picture.shape[-1] > 2 else picture[..., 0]
