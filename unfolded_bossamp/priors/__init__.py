"""What is known of one entry: how likely it is nonzero, and how its nonzero values are distributed."""

from .base import Posterior, Prior, Slab
from .custom import SparseCustom
from .discrete import SparseBinary, SparseDiscrete
from .gaussian import SparseGaussian, SparseMixture
from .nonnegative import SparseNonnegative

__all__ = [
    "Posterior",
    "Prior",
    "Slab",
    "SparseBinary",
    "SparseCustom",
    "SparseDiscrete",
    "SparseGaussian",
    "SparseMixture",
    "SparseNonnegative",
]
