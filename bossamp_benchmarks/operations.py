"""The operations of a learned layer. On a GPU each is a launch, and a small problem's time goes by their number."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode

from unfolded_bossamp.priors import SparseGaussian
from unfolded_bossamp.solver import BOSSAMP

_DEPTH = 16
_DENSITY = 0.1
_SIGNALS = 8


class HandWritten(nn.Module):
    """AMP with a Bernoulli-Gaussian denoiser and four learned numbers a layer, in as few lines as will do."""

    def __init__(self, A: Tensor, layers: int) -> None:
        super().__init__()
        self.A = A
        self.numbers = nn.Parameter(A.new_zeros(layers, 4))

    def forward(self, y: Tensor) -> Tensor:
        x, residual = y.new_zeros(len(y), self.A.shape[1]), y
        for odds, variance, noise_scale, onsager_scale in self.numbers.exp():
            u = x + residual @ self.A
            noise = noise_scale * residual.square().mean(-1, keepdim=True)
            gain = variance / (variance + noise)
            nonzero = torch.sigmoid((gain * u * u / noise + (1 - gain).log()) / 2 + (_DENSITY * odds).log())
            x = nonzero * gain * u
            divergence = (nonzero * gain + x * (gain * u - x) / noise).sum(-1, keepdim=True)
            residual = y - x @ self.A.T + onsager_scale * divergence / len(self.A) * residual
        return x


class _Counter(TorchDispatchMode):
    """Of all operations but views, which launch nothing."""

    count = 0

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += not function.is_view
        return function(*args, **(kwargs or {}))


@torch.enable_grad()
def operations_a_layer(net: Callable[[Tensor], Tensor], y: Tensor) -> tuple[float, float]:
    """Forward, and with the backward pass. What a call does once is shared among the layers."""
    net(y)
    with _Counter() as counter:
        loss = net(y).sum()
        forward = counter.count
        loss.backward()
    return forward / _DEPTH, counter.count / _DEPTH


def operation_counts(A: Tensor, y: Tensor) -> dict[str, tuple[float, float]]:
    learned = BOSSAMP(A, SparseGaussian(_DENSITY)).unfold(_DEPTH, learn=("damping", "prior", "noise"))
    nets = {"a learned layer": learned, "a hand-written one": HandWritten(A, _DEPTH)}
    return {name: operations_a_layer(net, y[:_SIGNALS]) for name, net in nets.items()}
