"""Picture files."""

from pathlib import Path

import numpy as np

from ..errors import Unreadable
from ..notes import tell_aside
from ..pictures import read_pages
from ..pictures.masks import mask_of, rounded_mask
from ..pictures.pages import Page, gray_if_colorless
from ..variables import Request, Variables, loaded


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
        pictures = [mask_of(path, page) for page in pages]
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
    return rounded_mask(path, alpha) if request.role == "mask" else alpha
