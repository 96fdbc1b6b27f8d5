"""The way through `recover`: parse the arguments, choose a method, solve, check, and report."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..likelihoods import Likelihood
from ..operators import Operator
from ..solver import BOSSAMP, ConvergenceWarning, Result
from ..solver.batches import map_leaves
from ..solver.frame import cropped
from ..solver.result import Later
from ..stages import Stage
from ..utilities.tensors import with_precision
from .arguments import DEFAULT_MAX_ITER, DEFAULT_TOL, Options, checked_problem, parse
from .methods import Method, choose_method
from .methods.base import Given, rebuilt
from .problem import InverseProblem, Origin, whitened
from .verdict import checked, unchecked

_DEVICE_TYPES = ("cpu", "cuda", "mps")
_ADVICE = "A model serves only measurements in the units, and of the kind of signal, that it was made for."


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
        linear: A `Stage`, or the name of one in `ub.stages` such as "vamp", to use that stage alone.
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
        options.warn_of_unused(method.uses, method.name)
        result = method.solve()
        result, warning = (checked if check else unchecked)(method, result, problem)
        return _reported(result, warning, method, problem)


def solve_and_check(solver: BOSSAMP, operator: Operator, y: Any, noise_variance: float | None = None) -> Result:
    """The same checks for a solver that the user brings, such as a trained one. The one note is any doubt."""
    with own_modes():
        problem = checked_problem(operator, y, noise_variance, solver.likelihood, solver.problem_axes, None)
        problem = whitened(problem, solver.noise_covariance, solver.intercept)
        plain = solver
        if problem.origin.whitening is not None:
            plain = rebuilt(solver, operator=None, noise_covariance=None, intercept=False)
            plain.layers = solver.layers
        method = Given(problem, plain)
        result, warning = checked(method, method.solve(), problem)
        notes = (f"{warning} {_ADVICE}",) if warning else ()
        return replace(_with_intercept(result, problem.origin), solver=solver, notes=notes)


@contextmanager
def own_modes() -> Iterator[None]:
    """The caller's modes change no result: no gradients and no autocast, and no inference mode, which bars learning."""
    with ExitStack() as modes:
        if torch.is_inference_mode_enabled():
            modes.enter_context(torch.inference_mode(False))
        modes.enter_context(torch.no_grad())
        for device_type in _DEVICE_TYPES:
            if torch.is_autocast_enabled(device_type):
                modes.enter_context(torch.autocast(device_type, enabled=False))
        yield


def _reported(result: Result, warning: str, method: Method, problem: InverseProblem) -> Result:
    """In the user's types, and with the user's solver, which is built when it is first read."""
    if warning:
        warnings.warn(warning, ConvergenceWarning, stacklevel=3)
    origin = problem.origin
    result = cropped(replace(_with_intercept(result, origin), grid=problem.grid), method.problem.operator)
    result = map_leaves(partial(_converted, origin), result)
    method.problem = method.problem._replace(ready=None)  # The result keeps the method, and need not keep that copy.
    return replace(result, solver=Later(partial(_solver_of, method, origin)))


def _with_intercept(result: Result, origin: Origin) -> Result:
    return result if origin.whitening is None else replace(result, intercept=origin.whitening.leave(result).intercept)


def _solver_of(method: Method, origin: Origin) -> nn.Module:
    """It takes measurements as the user has them."""
    with own_modes():
        if origin.whitening is None:
            return method.make_solver(operator=method.problem.operator)
        ready = origin.whitening.prepared
        covariance, intercept = ready.recipe.covariance, ready.recipe.intercept
        return method.make_solver(operator=ready.source, noise_covariance=covariance, intercept=intercept)


def _converted(origin: Origin, value: Tensor) -> Any:
    """In the user's precision, and as NumPy if `y` was."""
    if origin.dtype == torch.float64 and (value.is_floating_point() or value.is_complex()):
        value = with_precision(value, origin.dtype)
    return np.array(value.numpy(force=True)) if origin.is_numpy else value
