"""From a file's bytes to its pages: TIFF through tifffile, and every other format through Pillow."""

import contextlib
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import Unreadable, require_room
from ..notes import counted, tell, tell_aside

_BYTES_PER_VALUE = 8  # The stored value, and its float32.
_ORIENTATION_TAG = 274  # The same in TIFF and in EXIF.

_PREMULTIPLIED_ALPHA = 1  # Among a TIFF's extra samples.

TIFF_SUFFIXES = (".tif", ".tiff")
_GRAY = ("MINISBLACK", "MINISWHITE")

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


class Page(NamedTuple):
    values: np.ndarray  # (H, W) or (H, W, 3)
    alpha: np.ndarray | None = None  # (H, W), from 0 for transparent to 1 for opaque.

    @property
    def is_transparent(self) -> bool:
        return self.alpha is not None and bool((self.alpha < 1).any())


def scaled(stored: np.ndarray, bits: int) -> np.ndarray:
    """Unsigned levels of up to 16 bits become 0 to 1. Anything else keeps its values."""
    if stored.dtype.kind in "bu" and bits <= 16:
        return stored.astype(np.float32) / np.float32(2**bits - 1)
    native = stored.dtype.newbyteorder("=")
    return stored.astype(np.result_type(native, np.float32))


def raw_levels(values: np.ndarray) -> np.ndarray:
    """The whole numbers that `scaled` started from, at the least depth that explains them."""
    if (values > 1).any():  # They were not scaled.
        return values
    for white in (1, 2**8 - 1, 2**10 - 1, 2**12 - 1, 2**14 - 1, 2**16 - 1):
        levels = values.astype(np.float64) * white
        if np.allclose(levels, levels.round(), rtol=np.finfo(np.float32).eps, atol=0, equal_nan=True):
            return levels.round().astype(values.dtype)
    return values


def _split_alpha(channels: np.ndarray) -> Page:
    """From gray, gray and alpha, RGB or RGBA, with the channels on the last axis."""
    if channels.ndim == 2:
        return Page(channels)
    count = channels.shape[-1]
    values = channels[..., :3] if count >= 3 else channels[..., 0]
    alpha = channels[..., -1] if count in (2, 4) else None
    return Page(values, alpha)


def gray_if_colorless(picture: np.ndarray) -> np.ndarray:
    if picture.ndim == 3 and (picture == picture[..., :1]).all():
        return picture[..., 0]
    return picture


def upright(picture: np.ndarray, orientation: int | None) -> np.ndarray:
    """The picture as a viewer shows it. The orientation tag counts the turns and mirror images from 1 to 8."""
    if orientation in (5, 6, 7, 8):
        picture = picture.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        picture = picture[:, ::-1]
    if orientation in (3, 4, 7, 8):
        picture = picture[::-1]
    return np.ascontiguousarray(picture)


def require_codecs(purpose: str) -> Any:
    try:
        import imagecodecs
    except ModuleNotFoundError:
        raise ModuleNotFoundError(f"{purpose} needs the extra 'codecs': pip install imagecodecs") from None
    return imagecodecs


def _stored_values(path: Path, header: Any) -> np.ndarray:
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
    if header.tags.valueof(_ORIENTATION_TAG, 1) != 1 or _PREMULTIPLIED_ALPHA in header.extrasamples:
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


def tiff_pages(path: Path) -> list[Page]:
    import tifffile

    # The series of these three kinds may lie in other files, which tifffile would open.
    with tifffile.TiffFile(path, is_ome=False, is_mmstack=False, is_ndtiff=False) as file:
        headers = _page_headers(file)
        stacks = _stacks_behind_pages(file)
        sizes = [_count_values(header, stacks.get(header.offset, header).shape) for header in headers]
        require_room(path, (sum(sizes),), _BYTES_PER_VALUE)
        pages = []
        for header in headers:
            if header.offset in stacks:
                planes = stacks[header.offset].asarray().reshape(-1, *header.shape)
            else:
                planes = [_stored_values(path, header)]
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
    orientation = header.tags.valueof(_ORIENTATION_TAG)
    pages = [_split_alpha(upright(picture, orientation)) for picture in _pictures(path, header, stored)]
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
            require_room(path, (count, *image.size, len(image.getbands())), _BYTES_PER_VALUE)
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
    values, alpha = _split_alpha(upright(channels, _orientation(image)))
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
        return image.getexif().get(_ORIENTATION_TAG)
    return None
