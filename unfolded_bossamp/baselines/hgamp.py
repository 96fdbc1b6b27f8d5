"""Hybrid GAMP (Rangan, Fletcher, Goyal and Schniter): sum-product GAMP with the group update inside."""

import copy
from collections.abc import Hashable
from typing import Any

import torch

from .._checks import check_number
from .._tensors import abs2
from ..denoisers import SparseDenoiser
from ..messages import Problem, State
from ..operators import Dense
from ..priors import Prior
from ..priors.base import check_prior
from ..stages.base import columns_of, present
from .iterative import Iterative, checked_groups, checked_setting


class HGAMP(Iterative):
    """Unlike BOSSAMP it must be told the noise, and it carries a variance for every entry and measurement.

    Args:
        A: The matrix. An iteration takes two products with it and two with its squared entries.
        prior: What is known of each entry.
        groups: A `Groups`.
        noise_variance: A number, or one for each vector of `y`.
        damping: The share of the old estimate and scaled residual that is kept.
        max_iter: The most iterations.
        tol: A problem stops when |x_new - x| <= tol |x|.
    """

    noise_variance: torch.Tensor

    def __init__(
        self,
        A: Any,
        prior: Prior,
        groups: Any,
        noise_variance: Any,
        *,
        damping: float = 0.0,
        max_iter: int = 100,
        tol: float = 1e-4,
    ) -> None:
        super().__init__(A, max_iter, tol)
        check_prior(prior)
        if check_number(damping, "damping", least=0) >= 1:
            raise ValueError(f"damping must be below 1, not {damping}.")
        prior.check_broadcast(self.operator.shape[1:], last_axis_only=True)
        self.register_buffer("noise_variance", checked_setting(noise_variance, "noise_variance", self.operator))
        device, dtype = self.operator.device, self.get_buffer("noise_variance").dtype
        self.prior, self.groups = copy.deepcopy(prior).to(device, dtype), checked_groups(groups, self.operator)
        self.damping, self._field = damping, prior.field

    def _preparation(self) -> tuple[Any, Hashable]:
        return lambda operator, _, dtype: Dense(abs2(operator.to_dense(dtype))), "squared entries"

    def _denoiser(self) -> SparseDenoiser:
        return SparseDenoiser(self.prior, self.groups, None, immediate=True)

    def _start(self, state: State, problem: Problem) -> tuple[State, Problem]:
        state, x = self._denoiser().start(state, problem)
        noise = present(state.noise_variance).clamp(min=problem.floor)
        return state._replace(x=x, noise_variance=noise, residual=torch.zeros_like(problem.y), stage=x), problem

    def _step(self, state: State, problem: Problem) -> State:
        old, operator, squares = present(state.residual), problem.operator, problem.prepared
        spread = squares(state.variance)
        precision = 1 / (spread + state.noise_variance)
        residual = torch.lerp((problem.y - operator(state.x) + spread * old) * precision, old, self.damping)
        anchor = torch.lerp(state.x, state.stage, self.damping)
        step, blind = columns_of(squares.adjoint(precision))
        posterior = self._denoiser().denoise(
            torch.addcmul(anchor, operator.adjoint(residual), step), step + blind, state
        )
        return state.after(posterior)._replace(x=posterior.mean, residual=residual, stage=anchor)
