"""State evolution: the effective noise of one iteration follows from the error of the one before."""

import math
from functools import cache

import torch
from torch import Tensor

from .._checks import check_count, check_number
from ..priors import Prior
from ..structures import Structure
from .channel import Channel, group_size

_NOISELESS_DB = 200.0
_STEPS_A_DECADE = 25


def state_evolution(
    prior: Prior,
    structure: Structure | None,
    *,
    undersampling: float,
    snr_db: float,
    iterations: int,
    blocks: int | None = None,
    is_complex: bool = False,
) -> Tensor:
    """The NMSE after each iteration of the immediate schedule, as a ratio. Both schedules share its limit.

    Args:
        prior: With the same parameters for every entry.
        structure: None, equal `Groups`, or `Joint` with either.
        undersampling: M / N.
        snr_db: The signal-to-noise ratio of the measurements; `math.inf` for no noise.
        iterations: How many to predict.
        blocks: With `Joint`, the number of blocks.
        is_complex: Whether the problem is complex. A complex prior implies it.
    """
    if check_number(undersampling, "undersampling") <= 0:
        raise ValueError(f"undersampling is M / N and must be positive, not {undersampling}.")
    channel, noise = Channel(prior, group_size(structure, blocks), is_complex), _noise_share(snr_db)
    errors = [1.0]
    for _ in range(check_count(iterations, "iterations")):
        errors.append(channel.mse((noise + errors[-1]) * channel.power / undersampling) / channel.power)
    return torch.tensor(errors[1:], dtype=torch.float64)


def measurements_needed(
    prior: Prior,
    structure: Structure | None,
    *,
    n: int,
    snr_db: float,
    nmse_db: float,
    blocks: int | None = None,
    is_complex: bool = False,
) -> int:
    """The fewest measurements, for each block, with which state evolution reaches `nmse_db` on `n` entries.

    It is the limit for large problems: at n = 1000, about half the signals succeed a little above it.
    The other arguments are those of `state_evolution`.
    """
    check_count(n, "n")
    if not -_NOISELESS_DB / 2 <= check_number(nmse_db, "nmse_db") < 0:
        raise ValueError(f"nmse_db is the error to reach, from -100 to just below 0, not {nmse_db}.")
    channel, noise, target = (
        Channel(prior, group_size(structure, blocks), is_complex),
        _noise_share(snr_db),
        10 ** (nmse_db / 10),
    )

    @cache
    def error(level: float) -> float:
        return channel.mse(10**level * channel.power) / channel.power

    # The iteration passes an effective noise b only if M / N > (noise + error(b)) / b. So the answer is the largest
    # such bound between the start and the b at which the error is the target.
    top = math.log10(n * (1 + noise))
    low, high = -_NOISELESS_DB / 10, top
    for _ in range(24):
        middle = (low + high) / 2
        low, high = (middle, high) if error(middle) <= target else (low, middle)
    bound, level = 0.0, low
    while (noise + 1) / 10**level > bound and level <= top:
        bound, level = max(bound, (noise + error(level)) / 10**level), level + 1 / _STEPS_A_DECADE
    return max(1, math.ceil(bound * n))


def _noise_share(snr_db: float) -> float:
    return 10 ** (-check_number(_NOISELESS_DB if snr_db == math.inf else snr_db, "snr_db") / 10)
