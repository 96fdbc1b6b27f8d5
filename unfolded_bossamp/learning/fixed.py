"""The fixed solver that a trained network is set against."""

from ..solver import BOSSAMP
from ..structures import Neighborhood
from ..utilities.values import Value


def untrained(net: BOSSAMP) -> BOSSAMP:
    """The solver that `net` was unfolded from, at the same depth. A neural denoiser keeps its present weights."""
    fixed = net.unfold(1, ())
    for module in fixed.layers.modules():
        if isinstance(module, Value):
            module.forget()
        elif isinstance(module, Neighborhood):
            module.reset_kernel()
    fixed.learned = ()
    fixed.max_iter = net.max_iter
    fixed.activation_checkpointing = False
    fixed.layers.requires_grad_(False)
    return fixed.eval()
