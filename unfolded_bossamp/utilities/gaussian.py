"""The tail of a Gaussian, which a nonnegative prior and a converter both cut off."""

import math

import torch
from torch import Tensor

_TAIL = 3.0  # Below -_TAIL the direct formulas cancel, and a continued fraction takes over.
LOG_PEAK = 0.5 * math.log(2 / math.pi)


def cut_at_zero(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """log(pdf(z) / cdf(z)), and the mean and variance of N(z, 1) given that it is positive.

    Each branch sees only arguments of its own range, so that neither sends NaN into the gradient.
    """
    body = z.clamp(min=-_TAIL)
    depth = (-z).clamp(min=_TAIL)
    log_ratio = LOG_PEAK - body.square() / 2 - torch.erfc(-body / math.sqrt(2)).log()
    ratio = log_ratio.clamp(min=-60).exp()
    # Laplace: pdf / cdf at -a is a + 1 / (a + 2 / (a + 3 / (a + ...))).
    second = torch.zeros_like(depth)
    for k in range(48 if z.dtype == torch.float64 else 16, 1, -1):
        second = k / (depth + second)
    first = 1 / (depth + second)
    in_tail = z < -_TAIL
    return (
        torch.where(in_tail, (depth + first).log(), log_ratio),
        torch.where(in_tail, first, body + ratio),
        torch.where(in_tail, first * (second - first), 1 - ratio * (body + ratio)),
    )
