"""Steps 2, 4 and 5 of an iteration: from a noisy look at each entry to a posterior, and on to the next prior."""

from .base import Denoiser
from .sparse import SparseDenoiser

__all__ = ["Denoiser", "SparseDenoiser"]
