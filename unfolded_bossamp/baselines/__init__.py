"""What BOSSAMP is compared with. Each is a module that is called on `y`."""

from .amp import AMP
from .block_lista import BlockLISTA
from .group_lasso import GroupLasso
from .hgamp import HGAMP
from .linear_mmse import LinearMMSE
from .lista import ALISTA, LAMP, LISTA

__all__ = ["ALISTA", "AMP", "HGAMP", "LAMP", "LISTA", "BlockLISTA", "GroupLasso", "LinearMMSE"]
