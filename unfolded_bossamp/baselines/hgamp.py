"""Hybrid GAMP (Rangan, Fletcher, Goyal and Schniter): sum-product GAMP with the group update inside."""

import copy
from typing import Any

import torch

from .._checks import check_number
from .._tensors import abs2, real_type
from ..operators import Dense
from ..priors import Prior
from ..priors.base import check_prior, l_value_of, mix_with_zero
from ..solver import Problem, State
from ..solver.inputs import Inputs, checked_noise, noise_for
from ..solver.linear import columns_of, present
from ..solver.start import own_parameters
from .iterative import Iterative, checked_groups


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
        device, dtype = self.operator.device, real_type(self.operator.dtype or torch.float64)
        self.prior, self.groups = copy.deepcopy(prior).to(device, dtype), checked_groups(groups, self.operator)
        self.register_buffer("noise_variance", checked_noise(noise_variance).to(device, dtype))
        self.damping, self._field = damping, prior.field

    def _start(self, state: State, problem: Problem, inputs: Inputs) -> tuple[State, Problem]:
        y, operator = problem.y, problem.operator
        self.prior.check_broadcast(state.x.shape)
        mean, variance = self.prior.entry_moments(*self.prior.parameters_at(y.dtype))
        squares = operator.remembered(("squares of", y.dtype), lambda: Dense(abs2(operator.to_dense(y.dtype))))
        x = mean.to(y.dtype).expand_as(state.x)
        noise = noise_for(self.noise_variance / (1 + inputs.split), y).clamp(min=problem.floor)
        state = state._replace(x=x, variance=variance.expand_as(x), noise_variance=noise, residual=torch.zeros_like(y))
        own = own_parameters(self.prior, 1, y.shape[:-1], noise.dtype)
        return state._replace(belief_mean=x, prior=own), problem._replace(factors=squares)

    def _step(self, state: State, problem: Problem) -> State:
        old, anchor, noise = present(state.residual), present(state.belief_mean), present(state.noise_variance)
        operator, squares = problem.operator, problem.factors
        spread = squares(state.variance)
        precision = 1 / (spread + noise)
        residual = torch.lerp((problem.y - operator(state.x) + spread * old) * precision, old, self.damping)
        anchor = torch.lerp(state.x, anchor, self.damping)
        step, blind = columns_of(squares.adjoint(precision))
        density, parameters = self.prior.parameters_at(noise.dtype, state.prior)
        slab = self.prior.slab(torch.addcmul(anchor, operator.adjoint(residual), step), step + blind, **parameters)
        l_value = l_value_of(density)
        x, variance, nonzero, _ = mix_with_zero(slab, l_value + self.groups.group_update(slab.evidence, l_value))
        return state._replace(
            x=x, variance=variance, support_probability=nonzero, residual=residual, belief_mean=anchor
        )
