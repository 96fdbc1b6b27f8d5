"""A blank context's start, where there are only measurements."""

import warnings
from typing import Any

import torch
from torch import Tensor

from ..denoisers import Context
from ..recover import recover
from ..solver import BOSSAMP, ConvergenceWarning
from ..solver.frame import principal_axes

_ENTRIES_A_STEP, _LEAST_STEPS, _MOST_STEPS = 50, 150, 4000


@torch.no_grad()
def prime(net: BOSSAMP, y: Tensor) -> None:
    """Fit the context of `net` to the signals that `recover` finds in `y`."""
    context = net.prior
    y, joint = y.to(context.unit.device), context.channels > 1
    options: dict[str, Any] = {name: getattr(net, name) for name in ("basis", "likelihood", "real")}
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        found = recover(net.operator, y, prior="learn", shape=context.shape, joint=joint, progress=False, **options)
    x: Any = found.x if net.basis is None else found.coefficients
    if joint and net.decorrelate:
        x = (principal_axes(y) if net.axes is None else net.axes).to(x.dtype).mH @ x
    steps = min(_MOST_STEPS, max(_LEAST_STEPS, x.numel() // _ENTRIES_A_STEP))
    sizes = {"width": context.width, "depth": context.depth}
    fitted = Context.fit(x.nan_to_num(0.0, 0.0, 0.0), context.shape, joint=joint, steps=steps, **sizes)
    context.take(fitted.weights)
    context.unit = fitted.unit.to(context.unit)
