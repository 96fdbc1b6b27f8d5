"""Where k-space has its zero frequency, and where the picture has its origin."""

import math

import numpy as np
import torch

from ...files.notes import caution
from ...operators import MaskedFourier

# A picture's power lies at the low frequencies. So large a share at the high ones means that the two were swapped.
_HIGH_FREQUENCY_SHARE = 0.7
# A scan has an object in its middle, and air in its corners. If its halves are swapped, the middle has less than
# this share of the corners' power. Eleven photographs had 0.4 or more, and a swapped scan of a head 0.01.
_DARK_MIDDLE = 0.1
_PATCH = 0.25  # The side of that middle, as a share of the picture's.


def with_origin_in_corner(operator: MaskedFourier, y: np.ndarray) -> np.ndarray:
    """Moving the picture's origin from its middle to its corner turns each sample by a phase."""
    impulse = torch.zeros(operator.grid, dtype=torch.float64)
    middle = tuple(side // 2 for side in operator.grid)
    impulse[middle] = math.sqrt(impulse.numel())
    phases = operator(impulse.flatten()).numpy()
    return y * phases.astype(np.result_type(y, np.complex64))


def check_centering(operator: MaskedFourier, y: np.ndarray, centered_picture: bool) -> None:
    """Warn if the samples suggest that --centered or --centered_picture is wrong."""
    samples = np.nan_to_num(y).reshape(-1, y.shape[-1]).astype(complex)
    if _power_is_at_high_frequencies(operator, samples):
        advice = "corners. Leave out" if operator.centered else "middle. Add"
        caution(f"Most of the k-space's power lies in its {advice} --centered if zero frequency is there.")
    if len(operator.grid) > 1 and _object_is_in_corners(operator, samples):
        advice = "Leave out --centered_picture"
        if not centered_picture:
            advice = "Add --centered_picture if the k-space is a scanner's, fftshift(fft2(ifftshift(x)))"
        caution(
            f"The picture is dark in its middle and bright in its corners, as if its halves were swapped. {advice}."
        )


def _power_is_at_high_frequencies(operator: MaskedFourier, samples: np.ndarray) -> bool:
    power = np.square(abs(samples)).sum(axis=0)
    is_high = _middle(operator.grid, share=0.5).ravel()[operator.rows.numpy()]
    return bool(power[is_high].sum() > _HIGH_FREQUENCY_SHARE * power.sum())


def _object_is_in_corners(operator: MaskedFourier, samples: np.ndarray) -> bool:
    zero_filled = operator.adjoint(torch.from_numpy(samples)).numpy()
    power = np.square(abs(zero_filled)).sum(axis=0).reshape(operator.grid)
    middle = _middle(operator.grid, _PATCH)
    corners = np.fft.ifftshift(middle)
    return bool(power[middle].sum() < _DARK_MIDDLE * power[corners].sum())


def _middle(grid: tuple[int, ...], share: float) -> np.ndarray:
    """True in a box around the grid's middle that has this share of each side."""
    inside = np.ones(grid, bool)
    for index, side in zip(np.indices(grid, sparse=True), grid, strict=True):
        inside &= abs(index / side - 0.5) < share / 2
    return inside
