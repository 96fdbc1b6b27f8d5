"""Writing pictures, with 0 as black and 1 as white."""

from pathlib import Path

import numpy as np

from .atomic import whole_file
from .codecs import require_codecs
from .notes import caution, tell_aside
from .pictures import TIFF_SUFFIXES
from .sources import StrPath

WRITTEN_PICTURES = (".png", *TIFF_SUFFIXES)
_DEEP_COLOR = "Writing a .png in 16-bit color, unlike a .tif,"


def check_picture(path: StrPath, shape: tuple[int, ...], bits: int | None) -> None:
    """A picture is (H, W) or (H, W, 3). A TIFF takes further axes before those, as pages."""
    sides = shape[:-1] if _is_color(shape) else shape
    if len(sides) < 2 or not all(shape):
        raise ValueError(f"Cannot write {path}: shape {shape} is no picture's. Give its sides, as in --shape 64x64.")
    if Path(path).suffix.lower() == ".png":
        if np.prod(sides[:-2]) > 1:
            raise ValueError(f"Cannot write {path}: a .png holds one picture, not {np.prod(sides[:-2])}. Use .tif.")
        if bits == 32:
            raise ValueError(f"Cannot write {path}: a .png has 8 or 16 bits. Use .tif for floats.")
        if bits == 16 and _is_color(shape):
            require_codecs(_DEEP_COLOR)


def write_picture(path: StrPath, array: np.ndarray, bits: int | None) -> None:
    """By default a PNG has 8 bits, and a TIFF holds the values as they are, in 32-bit floats."""
    png, color = Path(path).suffix.lower() == ".png", _is_color(array.shape)
    bits = bits or (8 if png else 32)
    if np.iscomplexobj(array):
        tell_aside(f"{path} shows the magnitude of the complex values.")
        array = abs(array)
    pages = (array.astype(np.float32) if bits == 32 else _levels(path, array, bits)).reshape(
        -1, *array.shape[-2 - color :]
    )
    with whole_file(path) as temporary:
        if png and color and bits == 16:
            temporary.write_bytes(require_codecs(_DEEP_COLOR).png_encode(np.ascontiguousarray(pages[0])))
        elif png:
            from PIL import Image

            Image.fromarray(pages[0]).save(temporary, format="PNG")
        else:
            import tifffile

            tifffile.imwrite(
                temporary, pages if len(pages) > 1 else pages[0], photometric="rgb" if color else "minisblack"
            )


def _is_color(shape: tuple[int, ...]) -> bool:
    return len(shape) > 2 and shape[-1] == 3


def _levels(path: StrPath, array: np.ndarray, bits: int) -> np.ndarray:
    """Whole numbers. Values far above 1 were measured from a picture's raw levels, so white is then 255 or 65535."""
    values = np.nan_to_num(array.astype(np.float64))
    white = next((white for white in (1, 255) if np.percentile(values, 99) <= 2 * white), 65535)
    if white > 1:
        tell_aside(f"The values are far above 1, so white is {white} in {path}.")
    values /= white
    if (clipped := (abs(values - 0.5) > 0.6).mean()) > 0.02:
        caution(
            f"{clipped:.0%} of {path} lies well outside 0 to {white}, and is clipped. A float .tif keeps all values."
        )
    return (values.clip(0, 1) * (2**bits - 1)).round().astype(f"uint{bits}")
