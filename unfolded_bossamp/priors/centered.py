"""A Gaussian mixture around zero, with parameters (..., 1, K) that a vector's entries share: `recover`'s own prior.

Only |u|^2 then differs between the entries, and each sum over the components or the entries is one small matrix
product. That takes far fewer passes over the entries than `components.combine`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..utilities.tensors import abs2
from .base import Slab
from .components import LEAST_WEIGHT
from .tally import Tally, mean_with_inertia, positive

_LOG_2 = math.log(2)


class Parts(NamedTuple):
    """Given that an entry is nonzero, a component has the probability `height * decay / mass`.

    Its posterior is N(gain u, gain noise).
    """

    decays: Tensor  # (..., K, N)
    mass: Tensor  # (..., N)
    squares: Tensor  # (..., N): |u|^2.
    heights: Tensor  # (..., 1, K), as are the rest.
    gain: Tensor
    noise: Tensor
    expected_square: Tensor


def slab(u: Tensor, noise: Tensor, weights: Tensor, variances: Tensor) -> Slab:
    """A component's weighted likelihood, over that of zero, is `height * exp(half * gain * |u|^2 / noise)`."""
    squares = abs2(u)
    shared_noise = noise.unsqueeze(-1)
    total = variances + shared_noise
    gain = variances / total
    rest = shared_noise / total  # 1 - gain, without cancellation.
    if u.is_complex():
        half = 1.0
        heights = weights * rest
    else:
        half = 0.5
        heights = weights * rest.sqrt()

    # Each likelihood is taken relative to that of the widest component, so that no exponent is positive.
    largest_gain = gain.amax(-1)
    lag = rest - rest.amin(-1, keepdim=True)  # largest_gain - gain, which would cancel where all gains are near one.
    rate = lag / (shared_noise * (-_LOG_2 / half))  # In base 2, since exp2 takes half the time of exp.
    least_bits = math.log2(torch.finfo(noise.dtype).tiny) / 2  # Subnormal numbers are slow, and add nothing.
    decays = (rate.mT * squares.unsqueeze(-2)).clamp_min_(least_bits).exp2_()

    # The components' means differ only by their gains, so the mixture's moments follow from those of the gain.
    factors = torch.cat([heights, heights * gain, heights * lag * lag], -2)
    mass, summed_gain, summed_squared_lag = (factors @ decays).unbind(-2)
    mean_gain = summed_gain / mass
    mean_lag = largest_gain - mean_gain
    gain_variance = (summed_squared_lag / mass).addcmul_(mean_lag, mean_lag, value=-1).relu_()
    return Slab(
        evidence=mass.log().neg_().addcmul_(largest_gain / noise, squares, value=-half),
        mean=mean_gain * u,
        variance=(mean_gain * noise).addcmul_(gain_variance, squares),
        components=Parts(decays, mass, squares, heights, gain, shared_noise, total),
    )


def tuning_step(parts: Parts, nonzero: Tally, weights: Tensor) -> dict[str, Tensor]:
    """Each component's share of the nonzero entries, and the mean of |x|^2 over its entries."""
    counted = nonzero.weights / parts.mass
    sums = nonzero.sums_of_products(torch.stack([counted, counted * parts.squares], -2), parts.decays)
    counts, summed_squares = (parts.heights * sums).unbind()
    new_weights = mean_with_inertia(counts, nonzero.count.unsqueeze(-1), weights)
    mean_square = mean_with_inertia(summed_squares, counts, parts.expected_square)
    new_variances = parts.gain * torch.addcmul(parts.noise, parts.gain, mean_square)
    return {"weights": new_weights.clamp(min=LEAST_WEIGHT), "variances": positive(new_variances)}
