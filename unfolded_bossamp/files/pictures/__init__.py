"""Reading pictures. Black is 0 and white is 1, whatever the bit depth; a float TIFF keeps its values."""

import warnings
from pathlib import Path

import numpy as np

from ..errors import naming_file, require_room
from ..notes import listed, tell_aside
from ..sources import StrPath
from .pages import Page
from .pillow import is_rare_picture, pillow_pages
from .tiff import TIFF_SUFFIXES, tiff_pages

COMMON_SUFFIXES = (".png", *TIFF_SUFFIXES, ".jpg", ".jpeg", ".bmp")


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
