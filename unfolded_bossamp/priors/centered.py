"""A Gaussian mixture around zero, with parameters (K, ..., 1) that a vector's entries share: `recover`'s own prior.

Only |u|^2 then differs between the entries, which takes far fewer passes over them than `components.combine`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..utilities.tensors import abs2
from .base import Slab
from .tally import Tally

_LOG_2 = math.log(2)


class Parts(NamedTuple):
    """A component's posterior is N(gain u, gain noise)."""

    shares: Tensor  # (K, ..., N): the probability of each component, given that the entry is nonzero.
    gain: Tensor
    noise: Tensor
    squares: Tensor  # |u|^2,
    expected: Tensor  # and what each component expects of it.
    weights: Tensor

    def tuned_variances(self, each: Tally) -> Tensor:
        """The mean of |x|^2 over the entries of `each` component."""
        mean_square = each.mean(self.squares, self.expected)
        return self.gain * torch.addcmul(self.noise, self.gain, mean_square)


def slab(u: Tensor, noise: Tensor, weights: Tensor, variances: Tensor) -> Slab:
    """A component's weighted likelihood, over that of zero, is `height * exp(half * gain * |u|^2 / noise)`."""
    squares = abs2(u)
    total = variances + noise
    gain = variances / total
    rest = noise / total  # 1 - gain, without cancellation.
    if u.is_complex():
        half = 1.0
        heights = weights * rest
    else:
        half = 0.5
        heights = weights * rest.sqrt()

    # Each likelihood is taken relative to that of the widest component, so that no exponent is positive.
    largest_gain = gain.amax(0)
    lag = rest - rest.amin(0)  # largest_gain - gain, which would cancel where all gains are near one.
    bits = squares / (noise * (-_LOG_2 / half))  # In base 2, since exp2 takes half the time of exp.
    least_bits = math.log2(torch.finfo(noise.dtype).tiny) / 2  # Subnormal numbers are slow, and add nothing.
    shares = (lag * bits).clamp_min_(least_bits).exp2_() * heights
    mass = shares.sum(0)
    shares.div_(mass)

    # The components' means differ only by their gains, so the mixture's moments follow from those of the gain.
    mean_gain = (shares * gain).sum(0)
    mean_lag = largest_gain - mean_gain
    mean_squared_lag = (shares * (lag * lag)).sum(0)
    gain_variance = torch.addcmul(mean_squared_lag, mean_lag, mean_lag, value=-1).relu_()
    return Slab(
        evidence=torch.addcmul(mass.log().neg_(), largest_gain, bits, value=_LOG_2),
        mean=mean_gain * u,
        variance=torch.addcmul(mean_gain * noise, gain_variance, squares),
        components=Parts(shares, gain, noise, squares, total, weights),
    )
