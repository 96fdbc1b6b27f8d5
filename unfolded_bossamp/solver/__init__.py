"""The solver: the layer that advances a state, and the driver that runs the layers."""

from .bossamp import BOSSAMP
from .layer import Layer
from .prepared import Prepared
from .result import ConvergenceWarning, Result, Status
from .shipped import pretrained

__all__ = ["BOSSAMP", "ConvergenceWarning", "Layer", "Prepared", "Result", "Status", "pretrained"]
