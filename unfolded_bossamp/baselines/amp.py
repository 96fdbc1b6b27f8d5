"""Approximate message passing with soft thresholding (Donoho, Maleki and Montanari): the paper's Algorithm 1."""

from typing import Any

import torch

from .._checks import check_number
from .._tensors import abs2
from ..solver import Problem, State
from ..solver.linear import present
from .iterative import Iterative


class AMP(Iterative):
    """Uses sparsity alone: no prior and no groups.

    Args:
        A: The operator.
        threshold: In standard deviations of the effective noise. The paper takes 2.678 K^-0.181 for K nonzeros.
        max_iter: The most iterations.
        tol: A problem stops when |x_new - x| <= tol |x|.
    """

    def __init__(self, A: Any, threshold: float, *, max_iter: int = 100, tol: float = 1e-4) -> None:
        super().__init__(A, max_iter, tol)
        self.threshold = check_number(threshold, "threshold", least=0)

    def _step(self, state: State, problem: Problem) -> State:
        old = present(state.residual)
        u = torch.addcmul(state.x, problem.operator.adjoint(old), problem.step)
        power = abs2(old).mean(-1, keepdim=True).clamp(min=problem.floor)
        cut, size = self.threshold * (power * problem.step + problem.blind).sqrt(), u.abs()
        x, kept = u.sgn() * (size - cut).relu(), (size > cut).to(size.dtype)
        # A complex threshold shrinks across the phase too, which lowers its slope.
        slopes = kept * (1 - cut / (2 * size.clamp(min=cut + problem.floor))) if u.is_complex() else kept
        residual = problem.y - problem.operator(x) + old * (slopes.sum(-1, keepdim=True) / old.shape[-1])
        return state._replace(x=x, support_probability=kept, residual=residual)
