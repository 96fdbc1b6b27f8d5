"""One picture of a file, and the steps from stored values to it."""

from typing import NamedTuple

import numpy as np

BYTES_PER_VALUE = 8  # The stored value, and its float32.
ORIENTATION_TAG = 274  # The same in TIFF and in EXIF.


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


def split_alpha(channels: np.ndarray) -> Page:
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
