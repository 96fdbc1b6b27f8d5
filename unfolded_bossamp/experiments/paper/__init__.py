"""The paper's experiments: methods compared on the same random problems, over a grid."""

from .methods import Trial
from .running import run_sweep
from .settings import Sweep

__all__ = ["Sweep", "Trial", "run_sweep"]
