"""Recover structured sparse signals from few linear measurements: BOSSAMP in PyTorch, classical and learned."""

import importlib
import sys
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import baselines, metrics, operators, stages, theory
    from .denoisers import Context, Convolutional, Denoiser
    from .estimators import Regressor
    from .experiments.paper import Sweep, Trial, run_sweep
    from .files.descriptions import register
    from .files.exporting import export
    from .files.models import load, save
    from .learning.comparison import compare
    from .learning.fit import fit
    from .learning.module import Training
    from .likelihoods import Clipped, Likelihood, Missing, Outliers, Poisson, Quantized
    from .messages import Denoised, Look, Problem, State
    from .priors import *
    from .recover import recover
    from .solver import *
    from .stages import Stage
    from .stationary import Stationary
    from .structures import *

__version__ = "0.1.0"

# Each name loads on first use, so that the commands' help needs no torch and a solver no Lightning.
_HOMES = {
    "": "baselines metrics operators stages theory",
    "denoisers": "Context Convolutional Denoiser",
    "estimators": "Regressor",
    "experiments.paper": "Sweep Trial run_sweep",
    "files.descriptions": "register",
    "files.exporting": "export",
    "files.models": "load save",
    "learning.comparison": "compare",
    "learning.fit": "fit",
    "learning.module": "Training",
    "likelihoods": "Clipped Likelihood Missing Outliers Poisson Quantized",
    "messages": "Denoised Look Problem State",
    "priors": "Posterior Prior Slab SparseBinary SparseCustom SparseDiscrete SparseGaussian "
    "SparseMixture SparseNonnegative",
    "recover": "recover",
    "solver": "BOSSAMP ConvergenceWarning Layer Prepared Result Status pretrained",
    "stages": "Stage",
    "stationary": "Stationary",
    "structures": "Groups Joint Neighborhood OverlappingGroups Structure",
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names.split()}
__all__ = sorted(_HOME_OF.keys() - {"Regressor"})  # It needs scikit-learn, which `import *` must not.


class _Package(ModuleType):
    def __setattr__(self, name: str, value: Any) -> None:
        # Importing the folder recover/ would put it in the place of the function.
        if name == "recover" and isinstance(value, ModuleType):
            value = value.recover
        super().__setattr__(name, value)


sys.modules[__name__].__class__ = _Package


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    # The light ones come together, so that code which is being compiled never has to import.
    for home in {_HOME_OF[name], *(home for home in _HOMES if "." not in home and home != "estimators")}:
        for member in _HOMES[home].split():
            module = importlib.import_module(f"{__name__}.{home or member}")
            globals()[member] = getattr(module, member) if home else module
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
