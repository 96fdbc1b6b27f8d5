"""The solver: the layer that advances a state, and the driver that runs the layers."""

from .bossamp import BOSSAMP
from .layer import Layer
from .prepared import Prepared
from .pretrained import pretrained
from .result import ConvergenceWarning, Result, Status

__all__ = ["BOSSAMP", "ConvergenceWarning", "Layer", "Prepared", "Result", "Status", "pretrained"]
