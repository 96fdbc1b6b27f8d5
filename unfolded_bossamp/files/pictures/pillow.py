"""Pictures in every format but TIFF, through Pillow."""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import Unreadable, require_room
from ..notes import counted, tell, tell_aside
from .codecs import require_codecs
from .pages import BYTES_PER_VALUE, ORIENTATION_TAG, Page, gray_if_colorless, scaled, split_alpha, upright

# The formats that Pillow decodes itself. It hands EPS and WMF to other programs, and IPTC may wrap either. Of FITS it
# drops the sign, the offset and all planes but one.
_FORMATS = (
    *("PNG", "JPEG", "BMP", "GIF", "WEBP", "AVIF", "JPEG2000", "PPM", "QOI", "PSD", "ICO", "ICNS", "SGI", "SUN"),
    *("PCX", "DCX", "DDS", "BLP", "FTEX", "MSP", "PIXAR", "XBM", "XPM", "XVTHUMB", "MCIDAS", "PCD", "SPIDER"),
    *("IM", "IMT", "TGA", "DIB", "CUR", "FLI", "GBR"),
)
RARE_SUFFIXES = (
    *(".gif", ".webp", ".avif", ".avifs", ".apng", ".jfif", ".jpe", ".mpo", ".qoi", ".psd", ".ico", ".icns", ".cur"),
    *(".jp2", ".j2k", ".j2c", ".jpc", ".jpf", ".jpx", ".pbm", ".pgm", ".ppm", ".pnm", ".pfm", ".xbm", ".xpm"),
    *(".sgi", ".bw", ".rgb", ".rgba", ".ras", ".pcx", ".dcx", ".dds", ".blp", ".ftc", ".ftu", ".msp", ".pxr"),
    *(".pcd", ".spi", ".im", ".tga", ".icb", ".vda", ".vst", ".dib", ".fli", ".flc", ".gbr"),
)
_WITH_PAGES = ("GIF", "WEBP", "AVIF", "DCX", "FLI", "IM", "SPIDER")  # Other formats' frames are previews or layers.
_WITHOUT_GRAY = ("GIF", "WEBP", "QOI")  # They store a gray picture as three equal channels.
_CUT_TO_8_BITS = ("AVIF", "JPEG2000", "PPM", "SGI", "DDS")  # Their colors may be deeper than Pillow gives them.


def is_rare_picture(path: Path) -> bool:
    """Text files take suffixes such as .im and .ras too, so the content has to agree."""
    if path.suffix.lower() not in RARE_SUFFIXES:
        return False
    from PIL import UnidentifiedImageError

    try:
        _open(path).close()
    except UnidentifiedImageError:
        with path.open("rb") as file:
            return b"\0" in file.read(128)  # It is no text either, and so a damaged picture.
    except Exception:  # Pillow knows the format. Reading the file will say what is wrong with it.
        return True
    return True


def pillow_pages(path: Path) -> list[Page]:
    with _open(path) as image:
        frames = getattr(image, "n_frames", 1)
        count = frames if image.format in _WITH_PAGES else 1
        if image.format == "PNG" and frames > 1:
            tell_aside(f"Set aside in {path}: {counted(frames - 1, 'frame')} after the first.")
        if image.format in _CUT_TO_8_BITS and not image.mode.startswith(("I", "F", "1")):
            tell(f"Read {path} at 8 bits a channel. For deeper colors, use PNG or TIFF.")
        pages = []
        for frame in range(count):
            if frame:
                image.seek(frame)
            require_room(path, (count, *image.size, len(image.getbands())), BYTES_PER_VALUE)
            pages.append(_page(path, image))
        return pages


def _open(path: Path) -> Any:
    from PIL import Image

    Image.init()
    installed = [name for name in _FORMATS if name in Image.OPEN]
    try:
        return Image.open(path, formats=installed)
    except Image.DecompressionBombError:
        limit = 2 * (Image.MAX_IMAGE_PIXELS or 0)
        raise Unreadable(f"{path} is over the limit of {limit:,} pixels.") from None


def _page(path: Path, image: Any) -> Page:
    has_palette = image.mode == "P"
    channels = _channels(path, image)
    values, alpha = split_alpha(upright(channels, _orientation(image)))
    if has_palette or image.format in _WITHOUT_GRAY:
        values = gray_if_colorless(values)
    return Page(values, alpha)


def _channels(path: Path, image: Any) -> np.ndarray:
    """The scaled values, with any transparency as the last channel."""
    if image.mode.startswith(("I", "F")):
        stored = np.asarray(image)
        if image.mode == "I" and image.format in ("PNG", "PPM"):  # Pillow widens their 16 bits to 32.
            stored = stored.astype(np.uint16)
        return scaled(stored, 8 * stored.itemsize)
    if image.format == "PNG" and ";16" in str(image.tile[0][3]):  # Pillow would keep 8 bits.
        codecs = require_codecs(f"Reading {path}, with 16 bits in several channels,")
        return scaled(codecs.png_decode(path.read_bytes()), 16)
    mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
    if image.has_transparency_data:
        mode += "A"
    return scaled(np.asarray(image.convert(mode)), 8)


def _orientation(image: Any) -> int | None:
    with contextlib.suppress(SyntaxError, ValueError, OSError):  # Viewers pass over damaged EXIF data too.
        return image.getexif().get(ORIENTATION_TAG)
    return None
