"""Refusing sizes on the command line before anything is allocated."""

import math
from typing import Any

from jsonargparse import Namespace

from ..utilities.limits import check_size, require_memory

# Flags that count something, and what they count.
_KINDS = {
    "model.layers": "layers",
    "model.channels": "channels",
    **dict.fromkeys(("data.rows", "data.n", "data.blocks", "training.batch_size", "blocks"), "entries"),
    **dict.fromkeys(("sweep.n", "sweep.measurements", "sweep.blocks", "sweep.realizations", "realizations"), "entries"),
}
_SYNTHETIC_AT_ONCE = 1024  # The test signals.
_SYNTHETIC_RATE = 0.3  # Rows for each entry.
_FLOAT_BYTES = 4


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
        require_memory(_FLOAT_BYTES * blocks * options.sweep.n, "One of the sweep's signals", "Lower n or blocks.")


def _check_training(data: Namespace, model: Namespace, batch_size: int) -> None:
    """Lower bounds on what training allocates, as far as the flags show it."""
    if model.neighborhood is not None:
        _check_kernels(data, model)
    is_synthetic = data.signals in ("synthetic", "mismatch")
    if is_synthetic:
        n = data.n
        default_rows = round(_SYNTHETIC_RATE * n)
        batch_size = max(batch_size, _SYNTHETIC_AT_ONCE)
    else:
        n = math.prod(data.shape or ())
        default_rows = n // 2
    rows = data.rows or default_rows
    if data.operator is None:
        require_memory(_FLOAT_BYTES * rows * n, f"A Gaussian matrix of {rows:,} rows", "Lower --data.rows or --data.n.")
    count = batch_size * (data.blocks or 1)
    remedy = "Lower --training.batch_size, --data.blocks or --data.n."
    require_memory(_FLOAT_BYTES * count * n, f"A batch of {count:,} vectors", remedy)


def _check_kernels(data: Namespace, model: Namespace) -> None:
    axes = 2 if data.signals == "digits" else 1
    if data.shape:
        axes = len(data.shape)
    taps = model.neighborhood**axes
    check_size(taps, f"The kernel of --model.neighborhood {model.neighborhood}", "neighbors")
    weights = taps * max(model.channels, 1) * model.layers
    require_memory(2 * _FLOAT_BYTES * weights, "The kernels", "Lower their side or channels.")  # With their gradients.


def _values(value: Any) -> list[int]:
    """The integers of a flag that holds one, a list, or nothing."""
    values = value if isinstance(value, list | tuple) else [value]
    return [size for size in values if isinstance(size, int)]
