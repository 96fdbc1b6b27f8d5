"""The ways in which `recover` can solve. A new method is one file here, and one line of the table."""

from collections.abc import Callable
from dataclasses import replace

from ...solver import BOSSAMP
from ...utilities.checks import check_choice
from ..arguments import Options
from ..problem import InverseProblem
from .base import Method
from .learned import best_prior
from .picture import Picture
from .sparse import Sparse, sparse_method
from .spectrum import Spectrum

__all__ = ["BY_PRIOR", "Method", "choose_method"]

BY_PRIOR: dict[str, Callable[[InverseProblem, Options], Method]] = {
    "learn": best_prior,
    "picture": Picture,
    "spectrum": Spectrum,
}


def choose_method(problem: InverseProblem, options: Options) -> Method:
    if isinstance(options.prior, BOSSAMP):
        return Picture(problem, options)
    if not isinstance(options.prior, str):
        return sparse_method(problem, options)
    method_for = BY_PRIOR[check_choice(options.prior, "prior", BY_PRIOR)]
    if problem.y.numel():
        return method_for(problem, options)
    # An empty batch has nothing to learn from, and every method would give it the same answer.
    method = Sparse(problem, replace(options, prior=None))
    method.uses = vars(options)
    return method
