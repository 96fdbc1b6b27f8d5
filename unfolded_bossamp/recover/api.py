"""The way through `recover`: parse the arguments, choose a method, solve, check, and report."""

from collections.abc import Sequence
from typing import Any

from torch import nn

from ..likelihoods import Likelihood
from ..solver import Result
from ..stages import Stage
from .checks import checked, unchecked
from .methods import choose_method
from .modes import own_modes
from .options import DEFAULT_MAX_ITER, DEFAULT_TOL, Options, warn_of_unused
from .parsing import parse
from .result import to_result


def recover(
    A: Any,
    y: Any,
    *,
    groups: Any = None,
    joint: bool = False,
    basis: Any = None,
    shape: int | Sequence[int] | None = None,
    prior: nn.Module | str | None = None,
    noise_variance: Any = None,
    linear: str | Stage | None = None,
    max_iter: int = DEFAULT_MAX_ITER,
    tol: float = DEFAULT_TOL,
    real: bool = False,
    nonnegative: bool = False,
    intercept: bool = False,
    noise_covariance: Any = None,
    likelihood: Likelihood | None = None,
    adapt: bool = False,
    progress: bool | None = None,
    check: bool = True,
) -> Result:
    """Recover `x` (..., N) from `y = A x + w` (..., M), estimating whatever it is not told.

    An argument that the chosen method cannot use gives a warning.

    Args:
        A: A dense or sparse matrix, an operator, or a pair of functions (forward, adjoint).
        y: Measurements on the last axis, or in the operator's own layout. If they are no tensor, the result holds
            NumPy arrays.
        groups: A group size, a label for each unknown, or a structure.
        joint: The vectors on the axis before the last share their support.
        basis: Where the signal is sparse: "dct", "fourier", a wavelet's name, or a matrix with
            `signal = basis @ coefficients`. Groups and prior then describe the coefficients.
        shape: The signal's grid, which it fills row by row; by default the operator's.
        prior: By default a Gaussian mixture is tuned to each problem. "learn" learns a prior from all of `y`,
            "picture" is for photographs and scans, and "spectrum" for stationary signals. A prior, a denoiser or a
            fine-tuned picture network is used as it is.
        noise_variance: A number, or one for each vector of `y`. By default it is estimated.
        linear: "amp", "vamp", "ep", "sbl", "annealed", "proximal" or a `Stage`, to use that stage alone.
        max_iter: The most iterations of one attempt.
        tol: A problem stops when |x_new - x| <= tol |x|. Unless this is below 1e-4, AMP also stops when its steps
            are negligible beside its own error.
        real: `x` is real although `A` or `y` is complex.
        nonnegative: No entry of `x` is negative.
        intercept: `y = A x + c + w`, with an unknown `c` for each vector. It becomes `result.intercept`.
        noise_covariance: (M,) or (M, M), up to a factor.
        likelihood: The instrument, such as `Clipped(low, high)`, if its noise is not just Gaussian.
        adapt: With "picture", go on training the network on these measurements. It takes far longer.
        progress: Whether to show it while a prior is learned or adapted. By default, when that takes long.
        check: Whether to check the answer, which takes further solves. Without that, `trusted` is None.
    """
    given = Options(groups, joint, basis, prior, linear, max_iter, tol, real, nonnegative, adapt, progress)
    with own_modes():
        problem, options = parse(A, y, given, shape, noise_variance, intercept, noise_covariance, likelihood)
        method = choose_method(problem, options)
        warn_of_unused(options, method.uses(options), method.name)
        answer = method.solve(problem, options)
        report = checked(answer, problem) if check else unchecked(answer, problem)
        return to_result(answer, report, problem)
