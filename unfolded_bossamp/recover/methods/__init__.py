"""The ways in which `recover` can solve. A new method is one file here, and one line of the table."""

from ...solver import BOSSAMP
from ...utilities.checks import check_choice
from ..options import Options
from ..problem import InverseProblem
from . import learned, picture, sparse, spectrum
from .base import Method

BY_PRIOR = {
    "learn": learned.METHOD,
    "picture": picture.METHOD,
    "spectrum": spectrum.METHOD,
}


def choose_method(problem: InverseProblem, options: Options) -> Method:
    if isinstance(options.prior, BOSSAMP):
        return picture.METHOD
    if not isinstance(options.prior, str):
        return sparse.METHOD
    method = BY_PRIOR[check_choice(options.prior, "prior", BY_PRIOR)]
    # An empty batch has nothing to learn from, and every method would give it the same answer.
    return method if problem.y.numel() else method._replace(solve=sparse.solve_tuned)
