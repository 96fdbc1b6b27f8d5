"""Any torch module as a denoiser."""

from torch import Tensor, nn

from .base import Denoiser


class FromModule(Denoiser):
    """`module(u, noise)` estimates a real `x` (..., N), given `u = x + N(0, noise)`. `noise` is (..., N or 1)."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, u: Tensor, noise: Tensor) -> Tensor:
        estimate = self.module(u, noise)
        if not isinstance(estimate, Tensor) or estimate.shape != u.shape:
            found = tuple(estimate.shape) if isinstance(estimate, Tensor) else type(estimate).__name__
            raise ValueError(f"A denoiser must return a tensor of u's shape, {tuple(u.shape)}, not {found}.")
        return estimate

    def __repr__(self) -> str:
        return type(self.module).__name__
