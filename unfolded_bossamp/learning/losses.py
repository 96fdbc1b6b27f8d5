"""The losses that a config can name."""

import torch
from torch import Tensor


def log_absolute_error(estimate: Tensor, target: Tensor) -> Tensor:
    """For each problem. It is doubled, so that it moves in step with the logarithm of the squared error."""
    mean = (estimate - target).abs().flatten(1).mean(1)
    return 2 * (mean + torch.finfo(mean.dtype).tiny).log()


LOSSES = {"squared": None, "absolute": log_absolute_error}  # None is the default of `fit`.
