"""Steps 2, 4 and 5 of an iteration: from a noisy look at each entry to a posterior, and on to the next prior."""

from . import picture as picture  # It gives Context its constructor `picture`.
from .base import Denoiser
from .context import Context
from .convolutional import Convolutional
from .entrywise import SparseDenoiser

__all__ = ["Context", "Convolutional", "Denoiser", "SparseDenoiser"]
