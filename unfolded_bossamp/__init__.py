"""Recover structured sparse signals from few linear measurements: BOSSAMP in PyTorch, classical and learned."""

from . import metrics, operators
from .priors import (
    Posterior,
    Prior,
    Slab,
    SparseBinary,
    SparseCustom,
    SparseDiscrete,
    SparseGaussian,
    SparseMixture,
    SparseNonnegative,
)
from .solver import BOSSAMP, ConvergenceWarning, Layer, Problem, Result, State, Status
from .structures import Groups, Joint, Neighborhood, OverlappingGroups, Structure
from .recover import recover
