"""The linear stage: how `y = A x + w` becomes one noisy look `u` at each entry, and what is fed back."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._tensors import Module, is_plain
from ..operators import Operator
from ..priors import Posterior
from ..structures import Groups
from .state import Problem, State


class Decoupled(NamedTuple):
    """u = x + N(0, effective_noise), entry by entry."""

    u: Tensor
    effective_noise: Tensor
    unit_noise: Tensor  # The effective noise if the column had unit norm.
    noise_estimate: Tensor | None = None  # The next noise variance, if it is tuned.

    @staticmethod
    def of_columns(u: Tensor, unit_noise: Tensor, problem: Problem, estimate: Tensor | None = None) -> "Decoupled":
        return Decoupled(u, torch.addcmul(problem.blind, unit_noise, problem.step), unit_noise, estimate)

    def with_noise_scaled(self, scale: Tensor | None) -> "Decoupled":
        if scale is None:
            return self
        return Decoupled(self.u, self.effective_noise * scale, self.unit_noise * scale, self.noise_estimate)

    def total_slope(self, posterior: Posterior) -> Tensor:
        """The sum of the denoiser's derivatives F' = G / beta, (..., 1)."""
        if self.effective_noise.shape[-1] == 1:
            return posterior.variance.sum(-1, keepdim=True) / self.effective_noise
        return (posterior.variance / self.effective_noise).sum(-1, keepdim=True)


class Columns(NamedTuple):
    """`Problem.step` and `Problem.blind`, for one operator."""

    step: Tensor
    blind: Tensor


def columns_of(energy: Tensor, inspect: bool = False) -> Columns:
    if inspect and is_plain(energy) and not energy.requires_grad:
        # Equal columns give each vector one effective noise, which spares the denoiser half of its work.
        mean = energy.mean(-1, keepdim=True)
        if ((energy - mean).abs() <= 16 * torch.finfo(energy.dtype).eps * mean).all():
            energy = mean
    empty = energy == 0
    step = ~empty / energy.masked_fill(empty, 1)
    return Columns(step, empty.to(energy.dtype) * torch.finfo(energy.dtype).max ** 0.85)


class LinearStage(Module):
    """Steps 1 and 3 of an iteration."""

    name: str

    def __init__(self, tunes_noise: bool) -> None:
        super().__init__()
        self.tunes_noise = tunes_noise
        self.ties: Groups | None = None  # Entries known to be equal, which only EP can use.

    def prepare(self, operator: Operator, dtype: torch.dtype, inspect: bool) -> tuple[Columns, Any]:
        """All that depends on the operator alone. Its values may be looked at only if `inspect`."""
        return columns_of(operator.column_energy(dtype), inspect), None

    def start(self, state: State, problem: Problem, mean: Tensor) -> tuple[State, Problem]:
        """Add this stage's own parts. The prior has this `mean`, and the state's variance."""
        raise NotImplementedError

    def decouple(self, state: State, problem: Problem) -> Decoupled:
        raise NotImplementedError

    def onsager_residual(
        self,
        state: State,
        problem: Problem,
        decoupled: Decoupled,
        posterior: Posterior,
        damping: Tensor | None,
        scale: Tensor | None,
    ) -> State:
        """The state with the new estimate, and with what the next `decouple` needs of it."""
        raise NotImplementedError

    def workspace(self, operator: Operator) -> int:
        """About how many numbers one vector needs, besides the state."""
        return 0


def damp(new: Tensor, old: Tensor | None, damping: Tensor | None) -> Tensor:
    return new if damping is None or old is None else new + damping * (old - new)


def scaled(value: Tensor, scale: Tensor | None) -> Tensor:
    return value if scale is None else value * scale


def present(value: Tensor | None) -> Tensor:
    if value is None:
        raise ValueError("This state was not made for this layer's linear stage. Use the same solver's start(y).")
    return value


def next_belief(
    state: State,
    problem: Problem,
    decoupled: Decoupled,
    x: Tensor,
    mean: Tensor,
    variance: Tensor,
    unit: Tensor | float,
) -> State:
    """The state of VAMP or EP. `unit` turns the belief's variance into that of a unit column."""
    noise = present(state.noise_variance)
    new_noise = noise if decoupled.noise_estimate is None else decoupled.noise_estimate
    # A damped belief takes a while to narrow, and until it matters beside the noise, x rests on a plateau that the
    # paper's stopping rule would take for the end.
    negligible = problem.floor * (1e-10 / torch.finfo(problem.floor.dtype).eps ** 2)
    old, new = present(state.belief_variance) * unit + noise, variance * unit + new_noise
    sharpening = ((old + negligible) / (new + negligible)).detach().log().mean(-1, keepdim=True) > 0.02
    return state._replace(
        x=x, belief_mean=mean, belief_variance=variance, noise_variance=new_noise, sharpening=sharpening
    )


def odds_of(slope: Tensor, scale: Tensor | None) -> Tensor:
    """tau / beta for a slope G / beta in [0, 1). A learned `scale` acts on this, and so keeps the slope below 1."""
    return scaled(slope / (1 - slope), scale)


def divide_out(posterior: Posterior, decoupled: Decoupled, odds: Tensor) -> Tensor:
    """The mean of the belief of variance `odds` * beta that, together with `u`, gives the posterior's mean."""
    return torch.addcmul(posterior.mean, odds, posterior.mean - decoupled.u)
