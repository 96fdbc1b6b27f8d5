"""Linear maps from (..., N) to (..., M): `operator(x)` and `operator.adjoint(y)`."""

from .base import Operator
from .bases import DCTBasis, FourierBasis, WaveletBasis
from .blocks import Blocks
from .blur import Blur
from .coils import MultiCoil
from .composed import Composed
from .convert import as_operator
from .functions import FromFunctions
from .masks import Mask, MaskedFourier
from .matrices import Dense, Sparse
from .physics import FromPhysics
from .radon import Radon
from .subsampled import SubsampledDCT, SubsampledFourier

__all__ = [
    "Blocks",
    "Blur",
    "Composed",
    "DCTBasis",
    "Dense",
    "FourierBasis",
    "FromFunctions",
    "FromPhysics",
    "Mask",
    "MaskedFourier",
    "MultiCoil",
    "Operator",
    "Radon",
    "Sparse",
    "SubsampledDCT",
    "SubsampledFourier",
    "WaveletBasis",
    "as_operator",
]
