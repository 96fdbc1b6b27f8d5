"""What `recover` says of what it has noticed and estimated."""

import math

import torch

from .._tensors import abs2
from ..metrics import db
from ..operators.base import is_one_for_all_blocks
from ..operators.bases import Basis
from ..priors import Prior
from ..solver import BOSSAMP, Result
from ..solver.frame import are_correlated
from .request import Data, energy_of


def remarks(result: Result, data: Data, solver: BOSSAMP, grid: tuple[int, ...], own: tuple[int, ...]) -> list[str]:
    operator, y, dtype = data.operator, data.y, result.variance.dtype
    notes: list[str] = []
    if not y.any():
        return notes
    found = []
    if isinstance(solver.prior, Prior):
        energy = energy_of(operator, dtype) if solver.basis is None else solver.prepared_for(operator, y.dtype).energy
        if unseen := int((energy == 0).sum()):
            notes.append(f"{unseen} columns are zero, so nothing was measured of their entries.")
        if solver.decorrelate and is_one_for_all_blocks(operator) and (rotated := are_correlated(y)).any():
            notes.append(
                f"The blocks of {int(rotated.sum())} of {rotated.numel()} problems correlate, and were rotated apart."
            )
        if len(grid) > 1 and solver.basis is not None:
            notes.append('For a photograph or a scan, prior="picture" does far better than a basis.')
        found.append(f"{float(result.support_probability.mean()):.1%} of the unknowns nonzero")
    if data.noise is None and result.noise_variance is not None and not solver.likelihood:
        ratio = abs2(y).mean(own) / result.noise_variance.unsqueeze(-1).mean(own) - 1
        # A noise near the rounding of y only means that none was told from the signal.
        if (snr := float(db(ratio.clamp(min=1e-3)).nanmedian())) < -20 * math.log10(30 * torch.finfo(dtype).eps):
            found.append(f"a median SNR of {snr:.0f} dB")
    banded = (
        " A prior was tuned for each octave."
        if isinstance(solver.basis, Basis) and solver.linear != "sbl" and "prior" in solver.tune
        else ""
    )
    return notes + [f"Estimated {' and '.join(found)}.{banded}"] * bool(found)
