"""The rare kinds of picture that need the large package imagecodecs, and doing without it for the others."""

from pathlib import Path
from typing import Any

import numpy as np


def require_codecs(purpose: str) -> Any:
    try:
        import imagecodecs
    except ModuleNotFoundError:
        raise ModuleNotFoundError(f"{purpose} needs the extra 'codecs': pip install imagecodecs") from None
    return imagecodecs


def stored_values(path: Path, page: Any) -> np.ndarray:
    """A TIFF page's values. Alone, tifffile unpacks neither LZW nor JPEG, but Pillow does."""
    try:
        return page.asarray()
    except (ValueError, ImportError, NotImplementedError, AttributeError) as error:
        if "imagecodecs" not in str(error) and not isinstance(error, ImportError):
            raise
        if (values := _by_pillow(path, page)) is None:
            require_codecs(f"Reading {path}, with {page.bitspersample} bits and {page.compression.name} compression,")
            raise
        return values


def _by_pillow(path: Path, page: Any) -> np.ndarray | None:
    """None where Pillow would cut, turn or convert the values."""
    from PIL import Image, UnidentifiedImageError

    bits, inverted = page.bitspersample, page.photometric.name == "MINISWHITE"
    plain = page.axes in ("YX", "YXS") and page.tags.valueof("Orientation", 1) == 1 and 1 not in page.extrasamples
    if (
        not plain
        or bits not in (1, 8, 16, 32)
        or (inverted and bits > 8)
        or (bits == 32 and page.parent.byteorder == ">")
    ):
        return None
    try:
        with Image.open(path, formats=("TIFF",)) as image:
            image.seek(page.index)
            values = np.asarray(image)
    except (UnidentifiedImageError, Image.DecompressionBombError):
        return None
    if (values.shape, values.dtype.kind, values.itemsize) != (page.shape, page.dtype.kind, page.dtype.itemsize):
        return None
    values = values.view(np.uint8) != 0 if bits == 1 else values  # Pillow's true is 255.
    return ~values if inverted else values
