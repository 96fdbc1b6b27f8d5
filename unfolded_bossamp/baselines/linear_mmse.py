"""The best affine estimator for a set of signals."""

from typing import Any

import torch
from torch import Tensor

from ..operators import as_operator
from ..solver.base import Borrower
from ..solver.inputs import check_shapes
from ..utilities.checks import check_finite, check_number
from ..utilities.tensors import abs2, as_tensor, widened, with_precision


class LinearMMSE(Borrower):
    """`x = mean + W (y - A mean)`, from the mean and covariance of example `signals` (..., N).

    Args:
        A: One operator (M, N).
        signals: The training set. Each vector counts as one example, so blocks are estimated apart.
        snr_db: The signal-to-noise ratio of the measurements to come.
    """

    mean: Tensor
    gain: Tensor

    def __init__(self, A: Any, signals: Any, snr_db: float) -> None:
        super().__init__()
        self.operator = as_operator(A)
        signals = as_tensor(signals, "signals", device=self.operator.device).detach()
        check_finite(signals, "signals")
        if self.operator.batch_shape:
            raise ValueError("LinearMMSE is fitted for one A, of shape (M, N).")
        x = widened(signals.reshape(-1, signals.shape[-1]))
        with torch.no_grad():
            y = self.operator(x)
        noise = abs2(y).mean() * 10 ** (-check_number(snr_db, "snr_db") / 10)
        mean = x.mean(0)
        centered_x = (x - mean).to(y.dtype)
        centered_y = y - y.mean(0)

        count, m = y.shape
        covariance = centered_y.mH @ centered_y / count + noise * torch.eye(m, dtype=y.dtype, device=y.device)
        cross_covariance = centered_y.mH @ centered_x / count
        gain = torch.linalg.pinv(covariance, hermitian=True) @ cross_covariance
        self.register_buffer("mean", with_precision(mean, signals.dtype))
        self.register_buffer("gain", with_precision(gain, signals.dtype))

    def forward(self, y: Any) -> Tensor:
        """The estimate (..., N) from `y` (..., M)."""
        y = as_tensor(y, "y", device=self.mean.device)
        check_shapes(y, self.operator, 1)
        residual = y - self.operator(self.mean)
        dtype = torch.promote_types(residual.dtype, self.gain.dtype)
        return self.mean + residual.to(dtype) @ self.gain.to(dtype)
