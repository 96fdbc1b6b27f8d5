"""A Gaussian mixture around zero, with parameters (K, ..., 1) that a vector's entries share: `recover`'s own prior.

Only |u|^2 then differs between the entries, which takes far fewer passes over them than `components.combine`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._tensors import abs2
from .base import Slab
from .tally import Tally

_LOG_2 = math.log(2)


class Parts(NamedTuple):
    """A component's posterior is N(gain u, gain noise)."""

    shares: Tensor
    gain: Tensor
    noise: Tensor
    squares: Tensor  # |u|^2,
    expected: Tensor  # and what each component expects of it.
    weights: Tensor

    def tuned_variances(self, each: Tally) -> Tensor:
        return self.gain * torch.addcmul(self.noise, self.gain, each.mean(self.squares, self.expected))


def slab(u: Tensor, noise: Tensor, weights: Tensor, variances: Tensor) -> Slab:
    squares, total = abs2(u), variances + noise
    gain, rest = variances / total, noise / total
    half, heights = (1.0, weights * rest) if u.is_complex() else (0.5, weights * rest.sqrt())
    # Beside the widest component's, a likelihood falls with |u|^2 as fast as its gain lags behind. The lag is taken
    # from the complements, which do not cancel where all gains are near one.
    widest, lag = gain.amax(0), rest - rest.amin(0)
    bits = squares / (noise * (-_LOG_2 / half))  # exp2 takes half the time of exp.
    # Far less would be a subnormal number, which is slow and adds nothing.
    shares = (lag * bits).clamp_min_(math.log2(torch.finfo(noise.dtype).tiny) / 2).exp2_() * heights
    mass = shares.sum(0)
    mean_gain = (shares.div_(mass) * gain).sum(0)
    mean_lag = widest - mean_gain
    spread = torch.addcmul((shares * (lag * lag)).sum(0), mean_lag, mean_lag, value=-1).relu_()
    return Slab(
        torch.addcmul(mass.log().neg_(), widest, bits, value=_LOG_2),
        mean_gain * u,
        torch.addcmul(mean_gain * noise, spread, squares),
        Parts(shares, gain, noise, squares, total, weights),
    )
