import numpy as np
import pytest
import torch
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from unfolded_bossamp.learning.comparison import picture_quality


@pytest.mark.parametrize(("shape", "peak"), [((16, 20), 1), ((16, 20, 3), 255)])
def test_psnr_and_ssim_are_those_of_scikit_image(shape, peak):
    truth = torch.rand(3, *shape).cumsum(1)
    truth = peak * (truth - truth.min()) / (truth.max() - truth.min())
    estimates = truth + 0.05 * peak * torch.randn_like(truth)
    pairs = list(zip(truth.numpy(), estimates.numpy(), strict=True))
    wang = {"gaussian_weights": True, "use_sample_covariance": False, "channel_axis": 2 if len(shape) == 3 else None}
    expected = {
        "psnr_db": np.mean([peak_signal_noise_ratio(*pair, data_range=peak) for pair in pairs]),
        "ssim": np.mean([structural_similarity(*pair, data_range=peak, **wang) for pair in pairs]),
    }
    assert picture_quality(estimates.flatten(1), truth.flatten(1), shape) == pytest.approx(expected, rel=1e-3)
