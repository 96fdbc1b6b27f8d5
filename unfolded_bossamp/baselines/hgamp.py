"""Hybrid GAMP (Rangan, Fletcher, Goyal and Schniter): sum-product GAMP with the group update inside."""

import copy
from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor

from ..denoisers import SparseDenoiser
from ..messages import Problem, State
from ..operators import Dense, Operator
from ..priors import Prior
from ..priors.base import check_prior
from ..stages.base import columns_of, present
from ..utilities.checks import check_number
from ..utilities.tensors import abs2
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

    noise_variance: Tensor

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
        self.prior = copy.deepcopy(prior).to(self.operator.device, self.noise_variance.dtype)
        self.groups = checked_groups(groups, self.operator)
        self.damping = damping
        self._field = prior.field

    def _preparation(self) -> tuple[Any, Hashable]:
        return _squared_entries, "squared entries"

    def _denoiser(self) -> SparseDenoiser:
        return SparseDenoiser(self.prior, self.groups, None, immediate=True)

    def _start(self, state: State, problem: Problem) -> tuple[State, Problem]:
        state, x = self._denoiser().start(state, problem)
        noise = present(state.noise_variance).clamp(min=problem.floor)
        return state._replace(x=x, noise_variance=noise, residual=torch.zeros_like(problem.y), stage=x), problem

    def _step(self, state: State, problem: Problem) -> State:
        """`state.residual` is GAMP's scaled residual, and `state.stage` its damped estimate."""
        operator = problem.operator
        squares: Operator = problem.prepared
        old_residual = present(state.residual)

        # The output step: predict each measurement, with the Onsager correction.
        predicted_variance = squares(state.variance)
        precision = 1 / (predicted_variance + state.noise_variance)
        residual = (problem.y - operator(state.x) + predicted_variance * old_residual) * precision
        residual = torch.lerp(residual, old_residual, self.damping)

        # The input step: u = x + Gaussian noise, whose variance is `step`.
        damped_x = torch.lerp(state.x, state.stage, self.damping)
        step, blind = columns_of(squares.adjoint(precision))
        u = torch.addcmul(damped_x, operator.adjoint(residual), step)
        posterior = self._denoiser().denoise(u, step + blind, state)
        return state.after(posterior)._replace(x=posterior.mean, residual=residual, stage=damped_x)


def _squared_entries(operator: Operator, energy: Tensor, dtype: torch.dtype) -> Operator:
    return Dense(abs2(operator.to_dense(dtype)))
