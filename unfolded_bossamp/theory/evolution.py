"""State evolution: the effective noise of one iteration follows from the error of the one before."""

import math

import torch
from torch import Tensor

from ..priors import Prior
from ..structures import Structure
from ..utilities.checks import check_count, check_number
from .channel import Channel, group_size

_NOISELESS_DB = 200.0
_STEPS_A_DECADE = 25
_BISECTIONS = 24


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
    channel = Channel(prior, group_size(structure, blocks), is_complex)
    noise = _noise_share(snr_db)
    error = 1.0
    errors = []
    for _ in range(check_count(iterations, "iterations")):
        error = channel.nmse((noise + error) / undersampling)
        errors.append(error)
    return torch.tensor(errors, dtype=torch.float64)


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
    channel = Channel(prior, group_size(structure, blocks), is_complex)
    noise = _noise_share(snr_db)

    # The iteration passes an effective noise b only if M / N > (noise + error(b)) / b. So the answer is the largest
    # such bound between the b at which the error is the target, and the b at which a single measurement starts.
    # A level is log10(b).
    highest = math.log10(n * (1 + noise))
    level = _level_of_error(channel, 10 ** (nmse_db / 10), highest)
    needed = 0.0
    while level <= highest:
        effective_noise = 10**level
        if (noise + 1) / effective_noise <= needed:  # The error is at most 1, so no later bound is larger.
            break
        needed = max(needed, (noise + channel.nmse(effective_noise)) / effective_noise)
        level += 1 / _STEPS_A_DECADE
    return max(1, math.ceil(needed * n))


def _level_of_error(channel: Channel, target: float, highest: float) -> float:
    """The log10 of the largest effective noise at which the error is at most `target`, by bisection."""
    low = -_NOISELESS_DB / 10
    high = highest
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if channel.nmse(10**middle) <= target:
            low = middle
        else:
            high = middle
    return low


def _noise_share(snr_db: float) -> float:
    """The noise's power over that of the clean measurements."""
    if snr_db == math.inf:
        snr_db = _NOISELESS_DB
    return 10 ** (-check_number(snr_db, "snr_db") / 10)
