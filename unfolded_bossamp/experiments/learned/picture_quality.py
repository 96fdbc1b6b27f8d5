"""PSNR and SSIM, the figures by which pictures are compared."""

import torch
from torch import Tensor
from torchmetrics.functional.image import structural_similarity_index_measure

from ... import metrics
from ...operators.bases import MOST_CHANNELS

_WINDOW = 11  # The side of SSIM's Gaussian window, whose standard deviation is 1.5 pixels.
_PIXELS_AT_ONCE = 2**18
_LEAST_ERROR = 1e-20  # Over the squared peak. An exact picture would make the mean PSNR infinite.


def picture_quality(estimates: Tensor, truth: Tensor, shape: tuple[int, ...] | None) -> dict[str, float]:
    """The means over the pictures, or nothing if the signals are none. Complex ones count as their magnitude.

    The peak is 1 if the truth lies in [0, 1], and otherwise its range. The estimates are not clipped.
    """
    if shape is None or len(shape) < 2:
        return {}
    if estimates.is_complex() or truth.is_complex():
        estimates = estimates.abs()
        truth = truth.abs()
    low, high = (float(end) for end in truth.aminmax())
    peak = 1.0 if low >= 0 and high <= 1 else high - low
    estimates = _as_planes(estimates / peak, shape)
    truth = _as_planes(truth / peak, shape)

    errors = (estimates - truth).square().mean((1, 2, 3))
    quality = {"psnr_db": -float(metrics.db(errors.clamp(min=_LEAST_ERROR)).mean())}
    if min(truth.shape[-2:]) >= _WINDOW:
        count = max(1, _PIXELS_AT_ONCE // truth[0].numel())
        pieces = map(_ssim, estimates.split(count), truth.split(count))
        quality["ssim"] = float(torch.cat(list(pieces)).mean())
    return quality


def _as_planes(values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """(pictures, channels, H, W)."""
    pictures = values.float().reshape(-1, *shape)
    if len(shape) == 2:
        return pictures.unsqueeze(1)
    if shape[-1] <= MOST_CHANNELS:
        return pictures.movedim(-1, 1)
    return pictures


def _ssim(estimates: Tensor, truth: Tensor) -> Tensor:
    """Of each picture, over the windows that lie wholly inside it, as Wang et al. define it."""
    _, local = structural_similarity_index_measure(estimates, truth, data_range=1.0, return_full_image=True)
    margin = _WINDOW // 2
    return local[..., margin:-margin, margin:-margin].mean((1, 2, 3))
