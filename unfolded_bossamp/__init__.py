"""Recover structured sparse signals from few linear measurements: BOSSAMP in PyTorch, classical and learned."""

import importlib
from typing import TYPE_CHECKING, Any

from . import baselines, metrics, operators, theory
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
from .recover import recover
from .solver import BOSSAMP, ConvergenceWarning, Layer, Problem, Result, State, Status
from .structures import Groups, Joint, Neighborhood, OverlappingGroups, Structure

if TYPE_CHECKING:
    from .experiments.paper import Sweep, Trial, run_sweep
    from .files.exporting import export
    from .files.models import load, save
    from .learning.fit import fit

__version__ = "0.1.0"
__all__ = [
    "BOSSAMP",
    "ConvergenceWarning",
    "Groups",
    "Joint",
    "Layer",
    "Neighborhood",
    "OverlappingGroups",
    "Posterior",
    "Prior",
    "Problem",
    "Result",
    "Slab",
    "SparseBinary",
    "SparseCustom",
    "SparseDiscrete",
    "SparseGaussian",
    "SparseMixture",
    "SparseNonnegative",
    "State",
    "Status",
    "Structure",
    "Sweep",
    "Trial",
    "baselines",
    "export",
    "fit",
    "load",
    "metrics",
    "operators",
    "recover",
    "run_sweep",
    "save",
    "theory",
]

# These bring Lightning and other large libraries with them, so they load on first use.
_LAZY = {
    "Sweep": "experiments.paper",
    "Trial": "experiments.paper",
    "run_sweep": "experiments.paper",
    "export": "files.exporting",
    "load": "files.models",
    "save": "files.models",
    "fit": "learning.fit",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return __all__
