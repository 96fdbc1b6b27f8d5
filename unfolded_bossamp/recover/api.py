"""The way through `recover`: settle the arguments, solve, judge, and say what was found."""

import dataclasses
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import check_choice, check_count, check_grid, check_number
from .._tensors import as_tensor, real_type, with_precision
from ..denoisers import Denoiser
from ..likelihoods import Gaussian, Likelihood
from ..operators import FromFunctions, FromPhysics, Operator, as_operator
from ..operators.base import grid_of
from ..operators.bases import Basis
from ..priors import Prior
from ..solver import BOSSAMP, ConvergenceWarning, Result
from ..solver.inputs import check_entries, checked_noise, checked_y, noise_for, with_batch_axes, working_type
from ..solver.result import Later
from ..stages import BY_NAME
from .arguments import bands, basis_for, borrowed, refuse_mixtures, starting_prior, structure_for
from .pictures import recover_pictures
from .precision import in_precision, in_single_precision
from .remarks import remarks
from .request import Data
from .sparse import learned_or_sparse, sparse
from .symptoms import OFFSET, symptoms
from .verdict import doubts, judge, judged, with_tail
from .whitening import Whitening


@torch.no_grad()
def recover(
    A: Any,
    y: Any,
    *,
    groups: Any = None,
    joint: bool = False,
    basis: Any = None,
    shape: int | Sequence[int] | None = None,
    prior: Prior | Denoiser | str | None = None,
    noise_variance: Any = None,
    linear: str | None = None,
    max_iter: int = 200,
    tol: float = 1e-4,
    real: bool = False,
    nonnegative: bool = False,
    intercept: bool = False,
    noise_covariance: Any = None,
    likelihood: Likelihood | None = None,
    adapt: bool = True,
    progress: bool | None = None,
) -> Result:
    """Recover `x` (..., N) from `y = A x + w` (..., M), estimating whatever it is not told.

    Args:
        A: A dense or sparse matrix, an operator, or a pair of functions (forward, adjoint).
        y: Measurements on the last axis. If they are no tensor, the result holds NumPy arrays.
        groups: A group size, a label for each unknown, or a structure.
        joint: The vectors on the axis before the last share their support.
        basis: Where the signal is sparse: "dct", a wavelet's name, or a matrix with
            `signal = basis @ coefficients`. Groups and prior then describe the coefficients.
        shape: The signal's grid, which it fills row by row; by default the operator's.
        prior: "learn" learns one from all of `y`. "picture" is the one for photographs and scans. A prior or a
            denoiser is used as it is. By default a Gaussian mixture is tuned to each problem.
        noise_variance: A number, or one for each vector of `y`. By default it is estimated.
        linear: "amp", "vamp", "ep", "sbl" or "annealed", to use that stage alone.
        max_iter: The most iterations of one attempt.
        tol: A problem stops when |x_new - x| <= tol |x|. Unless this is below 1e-4, AMP also stops when its steps
            are negligible beside its own error.
        real: `x` is real although `A` or `y` is complex.
        nonnegative: No entry of `x` is negative.
        intercept: `y = A x + c + w`, with an unknown `c` for each vector. It becomes `result.intercept`.
        noise_covariance: (M,) or (M, M), up to a factor.
        likelihood: The instrument, such as `Clipped(low, high)`, if its noise is not just Gaussian.
        adapt: With "picture", adapt the prior to each picture where that is safe.
        progress: Whether to show it. By default, when the work is long.
    """
    as_numpy, y = not isinstance(y, Tensor), as_tensor(y, "y", device=_device_of(A))
    mixed = intercept or noise_covariance is not None
    lent = borrowed(A) if prior is None and not mixed else None
    operator = as_operator(A if lent is None else lent, y, shape=shape)
    check_entries(operator)
    if isinstance(operator, FromFunctions | FromPhysics) and y.shape[-1:] != operator.shape[:1]:
        y = operator.flatten(y)
    shape = shape or grid_of(operator) or None
    basis, structure = basis_for(basis, shape, operator, y.device), structure_for(groups, joint, shape)
    grid = (
        check_grid(shape) if shape and (basis is None or isinstance(basis, Basis)) else ((basis or operator).shape[1],)
    )
    door = check_choice(prior, "prior", ("learn", "picture")) if isinstance(prior, str) else None
    linear = linear and check_choice(linear, "linear", BY_NAME)
    refuse_mixtures(door, prior, linear, nonnegative, basis, structure)

    axes = prior.problem_axes if isinstance(prior, Denoiser) else 1 if structure is None else structure.problem_axes
    y = checked_y(y, operator, axes)
    (likelihood if isinstance(likelihood, Likelihood) else Gaussian()).check_values(y)
    y = with_batch_axes(y, operator)
    dtype = real_type(working_type(y.dtype, operator, "either", basis)[0])
    y = with_precision(y, dtype) if dtype == torch.float64 else y
    noise = None if noise_variance is None else noise_for(checked_noise(noise_variance), y, dtype)
    whitening = Whitening(Data(operator, y, noise), noise_covariance, intercept, likelihood)
    data, tuned = whitening.data, prior is None or door is not None
    settings = {
        "prior": starting_prior(data, basis, nonnegative, real) if tuned else prior,
        "structure": structure if not isinstance(prior, Denoiser) or groups is not None else None,
        "basis": basis,
        "normalize": tuned,  # A given prior is in the user's units, and so keeps the problem in them.
        "decorrelate": tuned and axes == 2 and not (nonnegative or likelihood) and "auto",
        "tune": ("prior",) * tuned + ("noise",) * (noise is None),
        "bands": bands(basis) if tuned and isinstance(basis, Basis) else None,
        "likelihood": likelihood,
        "real": bool(real),
        "schedule": "immediate",
        "max_iter": check_count(max_iter, "max_iter"),
        "tol": check_number(tol, "tol", least=0),
    }
    if door == "picture" and y.numel():
        found = recover_pictures(in_single_precision(data), settings, grid if shape else (), linear, adapt, progress)
    elif door == "learn" and y.numel():
        found = learned_or_sparse(data, settings, linear, grid, progress)
    else:
        # NumPy's float64 is seldom a choice, as a tensor's is.
        found = sparse(data, settings, linear, may_round=as_numpy and tuned, is_lent=lent is not None)

    data = found.data or data
    own = tuple(range(-axes, 0))
    signs = [] if door == "picture" else symptoms(data, found.result.x, found.solver, mixed)
    if (verdict := found.verdict) is None or OFFSET in signs:
        verdict = judge(found.result, found.evidence, data, own, door != "picture", OFFSET in signs)
    if settings["bands"] is not None and noise is None and isinstance(found.solver.prior, Prior):
        verdict = with_tail(verdict, found.evidence, own)
    result = judged(found.result, verdict, tuned)
    result = in_precision(result, dtype) if dtype == torch.float64 else result
    notes = found.notes + remarks(found.result, data, found.solver, grid, own)
    notes += signs + (doubt := doubts(verdict, signs))
    if doubt:
        warnings.warn(" ".join(signs + doubt), ConvergenceWarning, stacklevel=3)
    result = whitening.leave(result)
    solver: BOSSAMP | Later = found.solver
    if found.solver.operator is None or whitening.options:  # The user's solver takes measurements as the user has them.
        solver = Later(partial(_rebuilt, found.solver, {"operator": data.operator} | whitening.options))
    return dataclasses.replace(_to_numpy(result) if as_numpy else result, notes=tuple(notes), solver=solver)


@torch.inference_mode(False)
@torch.no_grad()
def _rebuilt(solver: BOSSAMP, changes: dict[str, Any]) -> BOSSAMP:
    return BOSSAMP(**solver.arguments() | changes)


def _device_of(A: Any) -> torch.device | None:
    return A.device if isinstance(A, Tensor | Operator) else None


def _to_numpy(result: Result) -> Result:
    return Result(**{field.name: _array(getattr(result, field.name)) for field in dataclasses.fields(result)})


def _array(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _array(inner) for name, inner in value.items()}
    return np.array(value.numpy(force=True)) if isinstance(value, Tensor) else value
