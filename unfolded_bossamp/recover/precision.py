"""Working in float32 where float64 would be twice as slow, and no more exact."""

import torch

from ..utilities.tensors import with_precision
from .problem import InverseProblem, column_energy

_MOST_SIZE = 1e6  # Of measurements and columns, and one over their least. Squares of squares must stay in range.


def in_single_precision(problem: InverseProblem) -> InverseProblem:
    """The problem as it is, if its units need the range of float64."""
    dtype = torch.complex64 if problem.operator.is_complex else torch.float32
    operator = problem.operator.at_precision(dtype)
    y = with_precision(problem.y, dtype)

    peaks = y.nan_to_num(0.0).abs().amax(-1)
    column_norms = column_energy(operator, torch.float32).sqrt()
    has_vanished = (peaks == 0) & problem.y.nan_to_num(0.0).any(-1)
    if has_vanished.any() or not column_norms.any():
        return problem
    sizes = torch.cat([peaks.flatten(), column_norms.flatten().to(peaks.device)])
    is_in_range = (sizes == 0) | ((sizes > 1 / _MOST_SIZE) & (sizes < _MOST_SIZE))
    if not is_in_range.all():
        return problem
    return problem._replace(operator=operator, y=y, noise=None if problem.noise is None else problem.noise.float())
