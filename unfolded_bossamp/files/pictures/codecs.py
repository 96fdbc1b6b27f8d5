"""The rare kinds of picture that need the large package imagecodecs, and doing without it for the others."""

from pathlib import Path
from typing import Any

import numpy as np

from .pages import ORIENTATION_TAG

_PREMULTIPLIED_ALPHA = 1  # Among a TIFF's extra samples.


def require_codecs(purpose: str) -> Any:
    try:
        import imagecodecs
    except ModuleNotFoundError:
        raise ModuleNotFoundError(f"{purpose} needs the extra 'codecs': pip install imagecodecs") from None
    return imagecodecs


def stored_values(path: Path, header: Any) -> np.ndarray:
    """A TIFF page's values. Alone, tifffile unpacks neither LZW nor JPEG, but Pillow does."""
    try:
        return header.asarray()
    except (ValueError, ImportError, NotImplementedError, AttributeError) as error:
        if "imagecodecs" not in str(error) and not isinstance(error, ImportError):
            raise
        values = _by_pillow(path, header) if _pillow_keeps_values(header) else None
        if values is None:
            kind = f"{header.bitspersample} bits and {header.compression.name} compression"
            require_codecs(f"Reading {path}, with {kind},")
            raise
        return values


def _pillow_keeps_values(header: Any) -> bool:
    """Whether Pillow gives a page as it is stored, and does not cut, turn or convert it."""
    bits = header.bitspersample
    if header.axes not in ("YX", "YXS") or bits not in (1, 8, 16, 32):
        return False
    if header.tags.valueof(ORIENTATION_TAG, 1) != 1 or _PREMULTIPLIED_ALPHA in header.extrasamples:
        return False
    if bits > 8 and header.photometric.name == "MINISWHITE":
        return False
    return bits < 32 or header.parent.byteorder == "<"


def _by_pillow(path: Path, header: Any) -> np.ndarray | None:
    from PIL import Image, UnidentifiedImageError

    try:
        with Image.open(path, formats=("TIFF",)) as image:
            image.seek(header.index)
            values = np.asarray(image)
    except (UnidentifiedImageError, Image.DecompressionBombError):
        return None
    if (values.shape, values.dtype.kind, values.itemsize) != (header.shape, header.dtype.kind, header.dtype.itemsize):
        return None
    if header.bitspersample == 1:
        values = values.view(np.uint8) != 0  # Pillow's true is 255.
    if header.photometric.name == "MINISWHITE":
        values = ~values  # Pillow has inverted them.
    return values
