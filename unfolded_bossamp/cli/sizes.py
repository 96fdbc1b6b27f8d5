"""Refusing sizes on the command line before anything is allocated."""

import math
from typing import Any

from jsonargparse import Namespace

from .._limits import check_size, require_memory

# Flags that count something, and what they count.
_KINDS = {
    "model.layers": "layers",
    "model.channels": "channels",
    **dict.fromkeys(("data.rows", "data.n", "data.blocks", "training.batch_size", "blocks"), "entries"),
    **dict.fromkeys(("sweep.n", "sweep.measurements", "sweep.blocks", "sweep.realizations", "realizations"), "entries"),
}
_SYNTHETIC_AT_ONCE = 1024  # The test signals.


def check_sizes(options: Namespace) -> None:
    for key, kind in _KINDS.items():
        for size in _values(options.get(key)):
            check_size(size, f"--{key}", kind)
    for key in ("shape", "block", "data.shape"):
        check_size(math.prod(_values(options.get(key))), f"The product of --{key}", "entries")
    if "data" in options:
        _check_training(options.data, options.model, options.training.batch_size)
    if "sweep" in options:
        blocks = max(_values(options.sweep.blocks), default=1)
        require_memory(4 * blocks * options.sweep.n, "One of the sweep's signals", "Lower n or blocks.")


def _check_training(data: Namespace, model: Namespace, batch_size: int) -> None:
    """Lower bounds on what training allocates, as far as the flags show it."""
    if model.neighborhood is not None:
        taps = model.neighborhood ** len(data.shape or [1] * (1 + (data.signals == "digits")))
        check_size(taps, f"The kernel of --model.neighborhood {model.neighborhood}", "neighbors")
        require_memory(8 * taps * max(model.channels, 1) * model.layers, "The kernels", "Lower their side or channels.")
    synthetic = data.signals in ("synthetic", "mismatch")
    n = data.n if synthetic else math.prod(data.shape or ())
    if data.operator is None and (rows := data.rows or (round(0.3 * n) if synthetic else n // 2)):
        require_memory(4 * rows * n, f"A Gaussian matrix of {rows:,} rows", "Lower --data.rows or --data.n.")
    count = max(batch_size, _SYNTHETIC_AT_ONCE * synthetic) * (data.blocks or 1)
    remedy = "Lower --training.batch_size, --data.blocks or --data.n."
    require_memory(4 * count * n, f"A batch of {count:,} vectors", remedy)


def _values(value: Any) -> list[int]:
    return [size for size in (value if isinstance(value, list | tuple) else [value]) if isinstance(size, int)]
