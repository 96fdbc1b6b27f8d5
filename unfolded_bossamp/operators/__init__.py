"""Linear maps from (..., N) to (..., M): `operator(x)` and `operator.adjoint(y)`."""

from .base import Operator
from .bases import DCTBasis, WaveletBasis
from .blocks import Blocks
from .blur import Blur
from .composed import Composed
from .convert import as_operator
from .functions import FromFunctions
from .masks import Mask, MaskedFourier
from .matrices import Dense, Sparse
from .physics import FromPhysics
from .subsampled import SubsampledDCT, SubsampledFourier

__all__ = [
    "Blocks",
    "Blur",
    "Composed",
    "DCTBasis",
    "Dense",
    "FromFunctions",
    "FromPhysics",
    "Mask",
    "MaskedFourier",
    "Operator",
    "Sparse",
    "SubsampledDCT",
    "SubsampledFourier",
    "WaveletBasis",
    "as_operator",
]
