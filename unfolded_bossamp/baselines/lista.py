"""The learned networks of the field: LISTA, ALISTA and LAMP.

They are plain torch modules, and `fit` and `compare` know nothing of them. Each measures its thresholds against the
size of the residual, so that it starts from a working algorithm and holds at any scale of the data.
"""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from ..operators import Dense, as_operator
from ..utilities.checks import check_count, check_finite, check_number
from ..utilities.limits import check_size
from ..utilities.tensors import Module, abs2, as_tensor

# The first step size, over M / N. The eigenvalues of W A are near N / M, so from 2 on the iteration would diverge.
_FIRST_STEP = 1.5

_LAYERS_TO_FULL_SELECTION = 11  # ALISTA's authors select 1.2% more in each layer, up to 13%.
_FIRST_DENSITY = 0.1
_LAMP_RIDGE = 0.3  # Over the mean eigenvalue of A A^H. At 0.1 the first weights fail on an ill-conditioned matrix.


class _Unfolded(Module):
    """What the three share: the matrix, the depth, and the two ways to call them."""

    def __init__(self, A: Any, layers: int) -> None:
        super().__init__()
        self.layers = check_count(layers, "layers")
        check_size(self.layers, "layers", "layers")
        operator = as_operator(A)
        if operator.batch_shape:
            raise ValueError(f"{type(self).__name__} is made for one A, of shape (M, N).")
        self.operator = Dense(operator.to_dense().detach().clone())
        check_finite(self.A, "A")

    @property
    def A(self) -> Tensor:
        return self.operator.matrix

    def forward(self, y: Any) -> Tensor:
        """The estimate (..., N) from `y` (..., M)."""
        *_, x = self._estimates(self._checked(y))
        return x

    def iterates(self, y: Any) -> Tensor:
        """The estimate after each layer, (layers, ..., N)."""
        return torch.stack(list(self._estimates(self._checked(y))))

    def _estimates(self, y: Tensor) -> Iterator[Tensor]:
        raise NotImplementedError

    def _for_each_layer(self) -> nn.Parameter:
        return nn.Parameter(self.A.real.new_zeros(self.layers))

    def _checked(self, y: Any) -> Tensor:
        y = as_tensor(y, "y", device=self.A.device)
        if y.shape[-1:] != self.A.shape[:1]:
            raise ValueError(f"y has shape {tuple(y.shape)}, but A takes {len(self.A)} measurements on the last axis.")
        if y.is_complex() and not self.A.is_complex():
            raise TypeError(f"y is complex. Build the {type(self).__name__} with a complex A.")
        return y.to(self.A.dtype)

    def __repr__(self) -> str:
        count = sum(parameter.numel() for parameter in self.parameters())
        return f"{type(self).__name__}({self.operator.extra_repr()}, layers={self.layers}, parameters={count:,})"


class _LearnedISTA(_Unfolded):
    W: Tensor

    def __init__(self, A: Any, layers: int) -> None:
        super().__init__(A, layers)
        self.log_step = self._for_each_layer()
        self.log_threshold = self._for_each_layer()

    def _estimates(self, y: Tensor) -> Iterator[Tensor]:
        m, n = self.A.shape
        steps = self.log_step.exp() * first_step(m, n)
        thresholds = self.log_threshold.exp() * steps
        noise_gain = torch.linalg.vector_norm(self.W, dim=0) / math.sqrt(m)  # From the residual's norm to an entry.

        x = y.new_zeros(*y.shape[:-1], n)
        for layer, (step, threshold) in enumerate(zip(steps, thresholds, strict=True)):
            residual = y - x @ self.A.mT
            u = x + (step * residual) @ self.W
            size = torch.linalg.vector_norm(residual, dim=-1, keepdim=True)
            x = self._shrink(u, threshold * size * noise_gain, layer)
            yield x

    def _shrink(self, u: Tensor, threshold: Tensor, layer: int) -> Tensor:
        return u.sgn() * (u.abs() - threshold).relu()


class LISTA(_LearnedISTA):
    """Learned ISTA: `x = soft(x + step W (y - A x))`. It learns one matrix W, and each layer's step and threshold.

    Args:
        A: One matrix (M, N).
        layers: The depth.
    """

    def __init__(self, A: Any, layers: int) -> None:
        super().__init__(A, layers)
        self.W = nn.Parameter(decorrelating_matrix(self.A))


class ALISTA(_LearnedISTA):
    """Analytic LISTA with support selection. W is computed from A, and each layer learns a step and a threshold.

    Args:
        A: One matrix (M, N).
        layers: The depth.
        selected: The share of the entries, the largest ones, that the late layers pass without shrinking them.
    """

    def __init__(self, A: Any, layers: int, selected: float = 0.13) -> None:
        super().__init__(A, layers)
        self.selected = check_number(selected, "selected", least=0)
        if self.selected > 1:
            raise ValueError(f"selected is a share of the entries, from 0 to 1, not {selected}.")
        self.register_buffer("W", decorrelating_matrix(self.A))

    def _shrink(self, u: Tensor, threshold: Tensor, layer: int) -> Tensor:
        share = self.selected * min(1.0, (layer + 1) / _LAYERS_TO_FULL_SELECTION)
        count = round(share * u.shape[-1])
        shrunk = super()._shrink(u, threshold, layer)
        if count == 0:
            return shrunk
        sizes = u.detach().abs()
        least_selected = sizes.topk(count, sorted=False).values.amin(-1, keepdim=True)
        return torch.where((sizes >= least_selected) & (sizes > threshold), u, shrunk)


class LAMP(_Unfolded):
    """Learned AMP with a Bernoulli-Gaussian denoiser.

    It learns one matrix W in the place of A's adjoint. Each layer learns its step, the denoiser's density and variance,
    and factors on the effective noise and on the Onsager term.

    Args:
        A: One matrix (M, N).
        layers: The depth.
    """

    def __init__(self, A: Any, layers: int) -> None:
        super().__init__(A, layers)
        self.W = nn.Parameter(decorrelating_matrix(self.A, _LAMP_RIDGE))
        self.log_step = self._for_each_layer()
        self.log_odds = self._for_each_layer()
        self.log_variance = self._for_each_layer()
        self.log_noise = self._for_each_layer()
        self.log_onsager = self._for_each_layer()

    def _estimates(self, y: Tensor) -> Iterator[Tensor]:
        m, n = self.A.shape
        unit = torch.linalg.vector_norm(y, dim=-1, keepdim=True) / torch.linalg.vector_norm(self.A)
        y = y / torch.where(unit > 0, unit, 1.0)  # The entries of x now have a mean square of about 1.
        floor = torch.finfo(unit.dtype).eps ** 2
        layers = zip(
            self.log_step.exp(),
            self.log_odds + math.log(_FIRST_DENSITY / (1 - _FIRST_DENSITY)),
            self.log_variance.exp() / _FIRST_DENSITY,
            self.log_noise.exp() * abs2(self.W).sum() / n,
            self.log_onsager.exp() * n / m,
            strict=True,
        )

        x = y.new_zeros(*y.shape[:-1], n)
        residual = y
        for step, log_odds, variance, noise_gain, onsager in layers:
            u = x + (step * residual) @ self.W
            noise = noise_gain * abs2(residual).mean(-1, keepdim=True) + floor
            x, divergence = _bernoulli_gaussian(u, noise, log_odds, variance)
            residual = y - x @ self.A.mT + onsager * divergence * residual
            yield unit * x


def first_step(m: int, n: int) -> float:
    return min(1.0, _FIRST_STEP * m / n)


def decorrelating_matrix(A: Tensor, ridge: float = 0.0) -> Tensor:
    """W (M, N), for which `W^T A` has a unit diagonal and, without a ridge, the least entries beside it."""
    if ridge:
        gram = A @ A.mH
        identity = torch.eye(len(A), dtype=A.dtype, device=A.device)
        inverse = torch.linalg.solve(gram + ridge * gram.diagonal().mean() * identity, A).conj().resolve_conj()
    else:
        inverse = torch.linalg.pinv(A).mT
    diagonal = (inverse * A).sum(0).real
    return (inverse / torch.where(diagonal > 0, diagonal, 1.0)).contiguous()


def _bernoulli_gaussian(u: Tensor, noise: Tensor, log_odds: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The posterior mean of `x` from `u = x + noise`, and the mean of its derivative."""
    half = 1.0 if u.is_complex() else 0.5
    gain = variance / (variance + noise)
    energy = abs2(u) * (gain / noise)
    active = torch.sigmoid(half * energy + (log_odds - half * torch.log1p(variance / noise)))
    divergence = gain * (active * (1 + (1 - active) * energy)).mean(-1, keepdim=True)
    return gain * active * u, divergence
