"""Reading pictures, folders of them, and masks that were saved as one.

Black is 0 and white is 1, whatever the bit depth; a float TIFF keeps its values.
"""

import warnings
from pathlib import Path

import numpy as np

from ..errors import Unreadable, naming_file, require_room
from ..notes import caution, counted, listed, tell, tell_aside
from ..sources import StrPath
from ..variables import Request, Variables, loaded
from .pages import TIFF_SUFFIXES, Page, gray_if_colorless, is_rare_picture, pillow_pages, tiff_pages

COMMON_SUFFIXES = (".png", *TIFF_SUFFIXES, ".jpg", ".jpeg", ".bmp")

# A pixel further than this from both black and white is gray.
_TOLERANCE = 0.3
# The most gray pixels in a mask, for each pixel of its rarer color. Photographs have several times as many.
_MOST_GRAY = 0.1
# A pixel this near the middle may have been rounded the wrong way.
_UNSURE = 0.05


def is_picture(path: Path) -> bool:
    return path.suffix.lower() in COMMON_SUFFIXES or is_rare_picture(path)


def read_pages(path: Path) -> list[Page]:
    """The pictures in one file, turned upright."""
    with naming_file(path), warnings.catch_warnings(action="ignore"):
        if path.suffix.lower() in TIFF_SUFFIXES:
            return tiff_pages(path)
        return pillow_pages(path)


def read_pictures(folder: StrPath) -> list[np.ndarray]:
    """Every picture in a folder, in the order of the names, as (H, W) or (H, W, 3). Each page of a TIFF is one."""
    folder = Path(folder).expanduser()
    pictures = []
    transparent = []
    total_bytes = 0
    for path in _picture_files(folder):
        pages = read_pages(path)
        total_bytes += sum(page.values.nbytes for page in pages)
        require_room(folder, (total_bytes,), 1, "Use fewer pictures.")
        pictures += [page.values for page in pages]
        if any(page.is_transparent for page in pages):
            transparent.append(path.name)
    if transparent:
        tell_aside(f"Set aside in {folder}: the transparency of {listed(transparent)}.")
    return pictures


def _picture_files(folder: Path) -> list[Path]:
    """Beside pictures in the common formats, a file in a rare one is likely an icon or a preview."""
    if not folder.is_dir():
        raise NotADirectoryError(f"There is no folder {folder}.")
    files = [path for path in sorted(folder.iterdir()) if path.is_file() and not path.name.startswith(".")]
    common = [path for path in files if path.suffix.lower() in COMMON_SUFFIXES]
    rare = [path for path in files if is_rare_picture(path)]
    if not common and not rare:
        raise ValueError(f"{folder} holds no picture, such as a file that ends in {', '.join(COMMON_SUFFIXES)}.")
    if common and rare:
        names = listed([path.name for path in rare])
        tell_aside(f"Set aside in {folder}: {names}. To use pictures in such formats too, save them as PNG.")
    return common or rare


def picture_variables(path: Path, request: Request) -> Variables:
    """One picture, or pages of one size as a stack, and each of them as "page1", "page2", ...

    The name "alpha" picks the transparency.
    """
    pages = read_pages(path)
    if request.name == "alpha":
        return {"alpha": loaded(_alpha(path, pages, request), origin="its alpha channel", all_data=True)}
    if request.role == "picture" and request.shares_file and len(pages) == 1 and pages[0].is_transparent:
        # One file gives both a picture and its mask.
        picture = _fitted(pages[0].values, request)
        return {"picture": loaded(picture, origin="", all_data=True), "alpha": loaded(pages[0].alpha, depth=1)}

    if request.role == "mask":
        pictures = [_mask_of(path, page) for page in pages]
    else:
        pictures = [page.values for page in pages]
        if any(page.is_transparent for page in pages):
            tell_aside(f"Set aside in {path}: its transparency.")
    pictures = [_fitted(picture, request) for picture in pictures]
    if len(pictures) == 1:
        return {"": loaded(pictures[0], all_data=True)}
    variables = {f"page{number}": loaded(page, depth=1, all_data=True) for number, page in enumerate(pictures, 1)}
    if len({picture.shape for picture in pictures}) == 1:
        variables["pages"] = loaded(np.stack(pictures), origin="all pages", all_data=True)
    return variables


def _fitted(picture: np.ndarray, request: Request) -> np.ndarray:
    """A gray picture that was saved in RGB is gray again where three channels do not fit."""
    return picture if request.fits(picture.shape) else gray_if_colorless(picture)


def _alpha(path: Path, pages: list[Page], request: Request) -> np.ndarray:
    channels = [page.alpha for page in pages if page.alpha is not None]
    if len(channels) < len(pages):
        raise Unreadable(f"{path} has no alpha channel.")
    alpha = channels[0] if len(channels) == 1 else np.stack(channels)
    return _rounded_mask(path, alpha) if request.role == "mask" else alpha


def is_two_valued(values: np.ndarray) -> bool:
    """Whether the array holds only 0 and one other value."""
    return bool(np.isin(values, (0, values.max())).all())


def _mask_of(path: Path, page: Page) -> np.ndarray:
    """Two-valued if the page shows a mask. If it does not, the caller finds its plain values."""
    values = page.values
    shows_a_mask = np.ptp(gray_if_colorless(values), axis=(0, 1)).any() and _is_nearly_two_valued(values)
    if page.is_transparent and shows_a_mask:
        tell_aside(f"Set aside in {path}: its transparency. If that is the mask, name it: {path}:alpha")
    elif page.is_transparent and page.alpha is not None:
        tell(f"Took the alpha channel of {path} for the mask: opaque pixels were measured.")
        values = page.alpha
    return _rounded_mask(path, values)


def _rounded_mask(path: Path, values: np.ndarray) -> np.ndarray:
    """JPEG and other lossy formats leave a mask's pixels only near black and white."""
    if is_two_valued(values) or not _is_nearly_two_valued(values):
        return values
    tell_aside(f"Rounded the mask in {path} to black and white.")
    unsure = int((abs(values - 0.5) < _UNSURE).sum())
    if unsure:
        caution(f"The mask in {path} has {counted(unsure, 'value')} halfway between black and white. Save it as PNG.")
    return (values > 0.5).astype(values.dtype)


def _is_nearly_two_valued(values: np.ndarray) -> bool:
    if is_two_valued(values):
        return True
    black = int((abs(values) < _TOLERANCE).sum())
    white = int((abs(values - 1) < _TOLERANCE).sum())
    gray = values.size - black - white
    return gray < _MOST_GRAY * min(black, white)
