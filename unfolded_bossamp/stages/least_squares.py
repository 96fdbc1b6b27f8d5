"""Regularized least squares: directly where the operator's spectrum allows, and else by conjugate gradients."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..operators import Operator
from ..utilities.tensors import count_or, inner
from .spectrum import Spectrum

# The residual at which an inner solve is good enough, over its first. The outer iteration corrects what is left.
_TOLERANCE = 1e-4
_EDGE_STEPS = 3


def regularized_solution(spectrum: Spectrum, eigenvalues: Tensor, y: Tensor, ratio: Tensor, most_steps: int) -> Tensor:
    """(A^H A + ratio)^-1 A^H y, with one `ratio` (..., 1) for each vector."""
    operator = spectrum.operator
    if spectrum.solver_steps:
        # On this side a solve that is cut short only leaves the weak directions out. On the side of y it would
        # amplify whatever part of y no x explains.
        steps = min(spectrum.solver_steps, most_steps)
        return conjugate_gradients(lambda x: operator.adjoint(operator(x)) + ratio * x, operator.adjoint(y), steps)
    inverse = spectrum.for_each_block(1 / (eigenvalues + ratio))
    if not spectrum.has_padding:
        return spectrum.join(operator.adjoint(spectrum.rotate(y) * inverse))

    # The blocks at a picture's edge lack some columns. For them, the solve of a whole block is the preconditioner.
    def product(weights: Tensor) -> Tensor:
        inside = spectrum.cut(spectrum.join(operator.adjoint(weights * root)))
        return root * operator(inside) + spectrum.for_each_block(ratio) * inverse * weights

    root = inverse.sqrt()
    weights = conjugate_gradients(product, spectrum.rotate(y) * root, _EDGE_STEPS)
    return spectrum.join(operator.adjoint(weights * root))


def weighted_solution(operator: Operator, y: Tensor, ratios: Tensor, steps: int) -> Tensor:
    """The x that minimizes sum(|y - A x|^2 / ratios) + |x|^2, with a ratio for each row."""
    return conjugate_gradients(
        lambda x: operator.adjoint(operator(x) / ratios) + x, operator.adjoint(y / ratios), steps
    )


def conjugate_gradients(
    product: Callable[[Tensor], Tensor],
    target: Tensor,
    steps: int,
    precondition: Callable[[Tensor], Tensor] = lambda residual: residual,
) -> Tensor:
    """Solve `product(w) = target` for each vector, in at most so many steps, and without a host sync.

    A vector stands still once it is solved, so its answer does not depend on the others.
    """
    solution = torch.zeros_like(target)
    residual = target
    direction = precondition(residual)
    size = inner(residual, direction).sum(-1, keepdim=True)
    solved = size * _TOLERANCE**2
    for _ in range(steps):
        going = size > solved
        if not count_or(going, otherwise=1):
            break
        image = product(direction)
        curvature = inner(direction, image).sum(-1, keepdim=True)
        length = going * size / torch.where(going, curvature, 1.0)
        solution = solution + length * direction
        residual = residual - length * image
        size_before = size
        preconditioned = precondition(residual)
        size = inner(residual, preconditioned).sum(-1, keepdim=True)
        direction = preconditioned + going * size / torch.where(going, size_before, 1.0) * direction
    return solution
