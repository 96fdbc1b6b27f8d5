"""What BOSSAMP is compared with. Each is a module that is called on `y`."""

from .amp import AMP
from .block_lista import BlockLISTA
from .group_lasso import GroupLasso
from .hgamp import HGAMP
from .linear_mmse import LinearMMSE

__all__ = ["AMP", "HGAMP", "BlockLISTA", "GroupLasso", "LinearMMSE"]
