"""A learned group update, for supports that cluster without following known groups."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..utilities.checks import check_count, check_grid, seeded
from ..utilities.limits import check_size
from .base import Structure

_CONVOLUTIONS = (functional.conv1d, functional.conv2d, functional.conv3d)
_MOST_L_VALUE = 1e6  # An infinite one would make the hidden features NaN.


class Neighborhood(Structure):
    """Each entry hears from its neighbors on a grid, through a kernel that starts at zero and is learned.

    Args:
        shape: The sides of the 1-D, 2-D or 3-D grid, which the signal fills row by row.
        size: The kernel's side, an odd number.
        channels: Hidden features of a second, nonlinear path beside the kernel; 0 leaves it out.
    """

    off_center: Tensor

    def __init__(self, shape: int | Sequence[int], size: int = 5, *, channels: int = 0) -> None:
        super().__init__()
        self.shape = check_grid(shape)
        self.channels = check_count(channels, "channels", least=0)
        self.size = check_count(size, "size", least=3)
        if size % 2 == 0:
            raise ValueError(f"size must be odd, so that the kernel has a center, not {size}.")
        check_size(size ** len(self.shape), "The kernel", "neighbors")
        check_size(channels, "channels", "channels")
        window = (size,) * len(self.shape)
        taps = math.prod(window)
        # An entry must not hear its own evidence back, so no path has a center tap.
        self.register_buffer("off_center", (torch.arange(taps) != taps // 2).reshape(window), persistent=False)
        self.taps = nn.Parameter(torch.zeros(window))
        if channels:
            drawn = torch.randn(channels, 2, *window, generator=seeded(0), device="cpu")
            self.hidden = nn.Parameter(drawn.to(self.taps.device) / math.sqrt(2 * taps))
            self.bias = nn.Parameter(torch.zeros(channels))
            self.readout = nn.Parameter(torch.zeros(channels))

    @property
    def kernel(self) -> Tensor:
        """The weight of each neighbor's belief."""
        return self.taps * self.off_center

    def reset_kernel(self) -> None:
        """Return to the start, at which no entry hears from its neighbors."""
        nn.init.zeros_(self.taps)
        if self.channels:
            nn.init.zeros_(self.readout)

    def group_update(self, evidence: Tensor, prior_l_value: Tensor) -> Tensor:
        l_value = (evidence + prior_l_value).reshape(-1, 1, *self.shape)
        belief = 2 * (l_value / 2).tanh()  # The L-value while that is small, and never beyond 2.
        extrinsic = self._convolve(belief, self.kernel.to(evidence.dtype)[None, None])
        if self.channels:
            extrinsic = extrinsic.flatten(1) + self._hidden_path(belief, l_value, evidence.dtype)
        return extrinsic.reshape(evidence.shape)

    def _hidden_path(self, belief: Tensor, l_value: Tensor, dtype: torch.dtype) -> Tensor:
        # Where the belief has saturated, the logarithm still tells a strong neighbor from a faint one.
        strength = l_value.sign() * l_value.abs().clamp(max=_MOST_L_VALUE).log1p() / 2
        features = torch.cat([belief, strength], 1)
        weights = (self.hidden * self.off_center).to(dtype)
        hidden = self._convolve(features, weights, self.bias.to(dtype)).relu()
        return self.readout.to(dtype) @ hidden.flatten(2)

    def _convolve(self, features: Tensor, weights: Tensor, bias: Tensor | None = None) -> Tensor:
        convolution = _CONVOLUTIONS[len(self.shape) - 1]
        return convolution(features, weights, bias, padding=self.size // 2)

    def check(self, n: int) -> None:
        if math.prod(self.shape) != n:
            raise ValueError(
                f"A grid of shape {self.shape} has {math.prod(self.shape)} entries, but the signal has {n}."
            )

    def extra_repr(self) -> str:
        text = f"{self.shape}, size={self.size}"
        return f"{text}, channels={self.channels}" if self.channels else text
