"""Approximate message passing with soft thresholding (Donoho, Maleki and Montanari): the paper's Algorithm 1."""

from typing import Any

import torch
from torch import Tensor

from ..messages import Problem, State
from ..stages.base import present
from ..utilities.tensors import abs2
from .iterative import Iterative, checked_setting, for_each_vector


class AMP(Iterative):
    """Uses sparsity alone: no prior and no groups.

    Args:
        A: The operator.
        threshold: In standard deviations of the effective noise: a number, or one for each vector of `y`.
            The paper takes 2.678 K^-0.181 for K nonzeros.
        max_iter: The most iterations.
        tol: A problem stops when |x_new - x| <= tol |x|.
    """

    threshold: Tensor

    def __init__(self, A: Any, threshold: Any, *, max_iter: int = 100, tol: float = 1e-4) -> None:
        super().__init__(A, max_iter, tol)
        self.register_buffer("threshold", checked_setting(threshold, "threshold", self.operator))

    def _start(self, state: State, problem: Problem) -> tuple[State, Problem]:
        threshold = for_each_vector(self.threshold, "threshold", problem.y)
        return state._replace(residual=problem.y), problem._replace(constants=threshold)

    def _step(self, state: State, problem: Problem) -> State:
        old_residual = present(state.residual)
        m = old_residual.shape[-1]

        # Decouple: u = x + Gaussian noise.
        u = torch.addcmul(state.x, problem.operator.adjoint(old_residual), problem.step)
        power = abs2(old_residual).mean(-1, keepdim=True).clamp(min=problem.floor)
        deviation = (power * problem.step + problem.blind).sqrt()

        # Soft thresholding, and its derivative.
        threshold = problem.constants * deviation
        size = u.abs()
        x = u.sgn() * (size - threshold).relu()
        is_kept = (size > threshold).to(size.dtype)
        slopes = is_kept
        if u.is_complex():  # A complex threshold shrinks across the phase too, which lowers its slope.
            slopes = is_kept * (1 - threshold / (2 * size.clamp(min=threshold + problem.floor)))

        onsager = old_residual * (slopes.sum(-1, keepdim=True) / m)
        residual = problem.y - problem.operator(x) + onsager
        return state._replace(x=x, support_probability=is_kept, residual=residual)
