"""Noise of two widths."""

import torch
from torch import Tensor

from .._tensors import abs2, normal_like, uniform_like
from .base import Likelihood, noise_factor
from .intervals import check_share

_SIMULATED_SIZE = 10
_TYPICAL_REACH = 4.5  # Medians of |y|, which is three standard deviations.


class Outliers(Likelihood):
    """Some measurements are wild. How many, and how wild, is tuned to each vector.

    Args:
        share: Where that tuning starts, and how many measurements `simulate` spoils, by ten times their size.
    """

    def __init__(self, share: float = 0.05) -> None:
        super().__init__()
        self.share = check_share(share)

    def posterior(self, y: Tensor, mean: Tensor, variance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Before any tuning: with this `share` of outliers, of a hundred times the prediction's power."""
        y, mean, variance, noise = (each[..., None, None] for each in torch.broadcast_tensors(y, mean, variance, noise))
        found = self._step(y, y.new_ones(()), mean, variance, noise, {})
        return found[0][..., 0, 0], found[1][..., 0, 0]

    def simulate(self, y: Tensor, generator: torch.Generator | None = None) -> Tensor:
        size = _SIMULATED_SIZE * abs2(y.detach()).mean(-1, keepdim=True).sqrt()
        return y + (uniform_like(y, generator) < self.share) * size * normal_like(y, generator)

    def typical(self, y: Tensor) -> Tensor:
        y = super().typical(y)
        sizes = y.abs().sort(-1, descending=True).values
        middle = sizes.gather(-1, (sizes > 0).sum(-1, keepdim=True).clamp(max=y.shape[-1] - 1) // 2)
        return torch.where(y.abs() <= _TYPICAL_REACH * middle, y, middle * y.sign())

    def _step(
        self, y: Tensor, known: Tensor, mean: Tensor, variance: Tensor, noise: Tensor, tuned: dict[str, Tensor]
    ) -> tuple[Tensor, Tensor, dict[str, Tensor], Tensor]:
        def total(values: Tensor) -> Tensor:
            return (values * known).sum((-2, -1), keepdim=True)

        miss, count, tight = y - mean, total(torch.ones_like(y)).clamp(min=1), variance + noise
        share = tuned.get("share", torch.full_like(count, max(self.share, 1e-3)))
        loose = variance + tuned.get("width", 100 * total(tight + mean.square()) / count)
        # In logarithms of sizes, as the square of a wild value may overflow.
        near, far = ((miss / width.sqrt()).clamp(-1e9, 1e9).square() for width in (tight, loose))
        wild = (share.logit() + (near - far + (tight / loose).log()) / 2).sigmoid()
        gain = variance * torch.lerp(1 / tight, 1 / loose, wild)
        between = wild * (1 - wild) * (miss * variance * (1 / tight - 1 / loose)).clamp(-1e18, 1e18).square()
        spread = torch.lerp(variance * noise / tight, variance * (1 - variance / loose), wild) + between
        width = total(wild * miss.clamp(-1e17, 1e17).square()) / (total(wild) + 1e-6)
        tuned = {
            "share": (total(wild) / count).clamp(1e-3, 0.45),
            "width": width.maximum(total((100 * noise).maximum(9 * variance).expand_as(y)) / count),
        }
        return mean + gain * miss, spread, tuned, noise_factor(near, torch.ones_like(near), known * (1 - wild))
