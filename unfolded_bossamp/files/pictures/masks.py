"""A picture as a sampling mask, which may be blurred by compression or lie in the alpha channel."""

from pathlib import Path

import numpy as np

from ..notes import caution, counted, tell, tell_aside
from .pages import Page, gray_if_colorless

# A pixel further than this from both black and white is gray.
_TOLERANCE = 0.3
# The most gray pixels in a mask, for each pixel of its rarer color. Photographs have several times as many.
_MOST_GRAY = 0.1
# A pixel this near the middle may have been rounded the wrong way.
_UNSURE = 0.05


def is_two_valued(values: np.ndarray) -> bool:
    """Whether the array holds only 0 and one other value."""
    return bool(np.isin(values, (0, values.max())).all())


def mask_of(path: Path, page: Page) -> np.ndarray:
    """Two-valued if the page shows a mask. If it does not, the caller finds its plain values."""
    values = page.values
    shows_a_mask = np.ptp(gray_if_colorless(values), axis=(0, 1)).any() and _is_nearly_two_valued(values)
    if page.is_transparent and shows_a_mask:
        tell_aside(f"Set aside in {path}: its transparency. If that is the mask, name it: {path}:alpha")
    elif page.is_transparent and page.alpha is not None:
        tell(f"Took the alpha channel of {path} for the mask: opaque pixels were measured.")
        values = page.alpha
    return rounded_mask(path, values)


def rounded_mask(path: Path, values: np.ndarray) -> np.ndarray:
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
