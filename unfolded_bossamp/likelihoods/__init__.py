"""How an instrument turns `A x` into `y`."""

from .base import Gaussian, Likelihood
from .intervals import Clipped, Missing, Quantized
from .outliers import Outliers
from .poisson import Poisson

__all__ = ["Clipped", "Gaussian", "Likelihood", "Missing", "Outliers", "Poisson", "Quantized"]
