"""The solver: a state, the layer that advances it, and the driver that runs the layers."""

from .bossamp import BOSSAMP
from .layer import Layer
from .result import ConvergenceWarning, Result, Status
from .state import Problem, State

__all__ = ["BOSSAMP", "ConvergenceWarning", "Layer", "Problem", "Result", "State", "Status"]
