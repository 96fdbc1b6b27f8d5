"""Writing pictures, with 0 as black and 1 as white."""

import math
from pathlib import Path

import numpy as np

from ..atomic import whole_file
from ..notes import caution, tell_aside
from ..sources import StrPath
from .pages import TIFF_SUFFIXES, require_codecs

WRITTEN_PICTURES = (".png", *TIFF_SUFFIXES)
_DEEP_COLOR = "Writing a .png in 16-bit color, unlike a .tif,"
_FLOAT_BITS = 32
# An estimate overshoots black and white a little. Clipping gets a warning if many values overshoot by more.
_USUAL_OVERSHOOT = 0.1
_MANY = 0.02


def check_picture(path: StrPath, shape: tuple[int, ...], bits: int | None) -> None:
    """A picture is (H, W) or (H, W, 3). A TIFF takes further axes before those, as pages."""
    sides = shape[:-1] if _is_color(shape) else shape
    if len(sides) < 2 or not all(shape):
        raise ValueError(f"Cannot write {path}: shape {shape} is no picture's. Give its sides, as in --shape 64x64.")
    if bits == 24:
        raise ValueError(f"Cannot write {path}: --bits counts for each color of a picture. Give 8, 16 or 32.")
    if not is_png(path):
        return
    count = math.prod(sides[:-2])
    if count > 1:
        raise ValueError(f"Cannot write {path}: a .png holds one picture, not {count}. Use .tif.")
    if bits == _FLOAT_BITS:
        raise ValueError(f"Cannot write {path}: a .png has 8 or 16 bits. Use .tif for floats.")
    if bits == 16 and _is_color(shape):
        require_codecs(_DEEP_COLOR)


def write_picture(path: StrPath, array: np.ndarray, bits: int | None) -> None:
    """By default a PNG has 8 bits, and a TIFF holds the values as they are, in 32-bit floats."""
    if np.iscomplexobj(array):
        tell_aside(f"{path} shows the magnitude of the complex values.")
        array = abs(array)
    depth = bits or 8
    stored = array.astype(np.float32) if holds_floats(path, bits) else _levels(path, array, depth)
    page_axes = 3 if _is_color(array.shape) else 2
    pages = stored.reshape(-1, *array.shape[-page_axes:])
    with whole_file(path) as temporary:
        if is_png(path):
            _write_png(temporary, pages[0])
        else:
            _write_tiff(temporary, pages)


def tiled(pictures: np.ndarray) -> np.ndarray:
    """(count, H, W) as one picture, row by row in a grid that is about square. Empty places are black."""
    count, height, width = pictures.shape
    across = math.ceil(math.sqrt(count))
    down = math.ceil(count / across)
    padded = np.pad(pictures, ((0, down * across - count), (0, 0), (0, 0)))
    return padded.reshape(down, across, height, width).swapaxes(1, 2).reshape(down * height, across * width)


def is_png(path: StrPath) -> bool:
    return Path(path).suffix.lower() == ".png"


def holds_floats(path: StrPath, bits: int | None) -> bool:
    """Otherwise the picture holds whole levels from black to white."""
    return not is_png(path) and bits in (None, _FLOAT_BITS)


def _is_color(shape: tuple[int, ...]) -> bool:
    return len(shape) > 2 and shape[-1] == 3


def _write_png(path: Path, picture: np.ndarray) -> None:
    from PIL import Image

    if picture.ndim == 3 and picture.dtype == np.uint16:
        codecs = require_codecs(_DEEP_COLOR)
        path.write_bytes(codecs.png_encode(np.ascontiguousarray(picture)))
    else:
        Image.fromarray(picture).save(path, format="PNG")


def _write_tiff(path: Path, pages: np.ndarray) -> None:
    import tifffile

    photometric = "rgb" if pages.ndim == 4 else "minisblack"
    tifffile.imwrite(path, pages if len(pages) > 1 else pages[0], photometric=photometric)


def _levels(path: StrPath, array: np.ndarray, bits: int) -> np.ndarray:
    values = np.nan_to_num(array.astype(np.float64))
    white = _white_of(values)
    if white > 1:
        tell_aside(f"The values are far above 1, so white is {white} in {path}.")
    values /= white
    outside = (abs(values - 0.5) > 0.5 + _USUAL_OVERSHOOT).mean()
    if outside > _MANY:
        caution(
            f"{outside:.0%} of {path} lies well outside 0 to {white}, and is clipped. A float .tif keeps all values."
        )
    levels = values.clip(0, 1) * (2**bits - 1)
    return levels.round().astype(f"uint{bits}")


def _white_of(values: np.ndarray) -> int:
    """Values far above 1 were measured from a picture's raw levels."""
    bright = np.percentile(values, 99)
    for white in (1, 255):
        if bright <= 2 * white:
            return white
    return 65535
