"""From the user's arguments to a solver's, and from its result to the user's types."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import check_choice, check_grid
from .._tensors import abs2, as_tensor, real_type, with_precision
from ..denoisers import Denoiser
from ..likelihoods import Gaussian, Likelihood
from ..metrics import db
from ..operators import FromFunctions, FromPhysics, Operator, as_operator
from ..operators.bases import Basis, as_basis
from ..priors import Prior, SparseMixture, SparseNonnegative
from ..solver import BOSSAMP, ConvergenceWarning, Result
from ..solver.borrowing import copy_of
from ..solver.frame import are_correlated
from ..solver.inputs import check_entries, checked_noise, checked_y, noise_for
from ..stages import BY_NAME
from ..structures import Groups, Joint, Structure
from ..structures.base import Unstructured
from .attempts import solve_by_plan, with_stage
from .diagnosis import Plan, plan_for
from .learning import learn
from .pictures import recover_pictures
from .request import Data, Found, own_axes
from .symptoms import OFFSET, symptoms
from .verdict import doubts, judge, judged, with_tail
from .whitening import Whitening

_LEAST_BAND = 16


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
        tol: A problem stops when |x_new - x| <= tol |x|.
        real: `x` is real although `A` or `y` is complex.
        nonnegative: No entry of `x` is negative.
        intercept: `y = A x + c + w`, with an unknown `c` for each vector. It becomes `result.intercept`.
        noise_covariance: (M,) or (M, M), up to a factor.
        likelihood: The instrument, such as `Clipped(low, high)`, if its noise is not just Gaussian.
        adapt: With "picture", adapt the prior to each picture where that is safe.
        progress: Whether to show it. By default, when the work is long.
    """
    as_numpy, y = not isinstance(y, Tensor), as_tensor(y, "y", device=_device_of(A))
    operator = as_operator(A, y, shape=shape)
    check_entries(operator)
    if isinstance(operator, FromFunctions | FromPhysics) and y.shape[-1:] != operator.shape[:1]:
        y = operator.flatten(y)
    shape = shape or getattr(operator, "grid", None) or getattr(operator, "image_shape", None)
    basis, structure = _basis_for(basis, shape, operator, y.device), _structure_for(groups, joint, shape)
    grid = (
        check_grid(shape) if shape and (basis is None or isinstance(basis, Basis)) else ((basis or operator).shape[1],)
    )
    door = check_choice(prior, "prior", ("learn", "picture")) if isinstance(prior, str) else None
    linear = linear and check_choice(linear, "linear", BY_NAME)
    _refuse_mixtures(door, prior, linear, nonnegative, basis, structure)

    axes = prior.problem_axes if isinstance(prior, Denoiser) else 1 if structure is None else structure.problem_axes
    y = checked_y(y, operator, axes)
    (likelihood if isinstance(likelihood, Likelihood) else Gaussian()).check_values(y)
    y = y.expand(*torch.broadcast_shapes(y.shape[:-1], operator.batch_shape), -1)
    dtype = real_type(torch.promote_types(y.dtype, operator.dtype or y.dtype))
    noise = None if noise_variance is None else noise_for(checked_noise(noise_variance), y, dtype)
    whitening = Whitening(Data(operator, y, noise), noise_covariance, intercept, likelihood)
    data, tuned = whitening.data, prior is None or door is not None
    settings = {
        "prior": _starting_prior(data, basis, nonnegative, real) if tuned else prior,
        "structure": structure if not isinstance(prior, Denoiser) or groups is not None else None,
        "basis": basis,
        "normalize": tuned,  # A given prior is in the user's units, and so keeps the problem in them.
        "decorrelate": tuned and axes == 2 and not (nonnegative or likelihood) and "auto",
        "tune": ("prior",) * tuned + ("noise",) * (noise is None),
        "bands": _bands(basis) if tuned and isinstance(basis, Basis) else None,
        "likelihood": likelihood,
        "real": real,
        "schedule": "immediate",
        "max_iter": max_iter,
        "tol": tol,
    }
    if door == "picture" and y.numel():
        found = recover_pictures(
            _in_single_precision(data), settings, check_grid(shape or ()) if shape else (), linear, adapt, progress
        )
    else:
        found = _sparse_or_learned(data, settings, grid if door == "learn" and y.numel() else None, linear, progress)

    mixed = intercept or noise_covariance is not None
    signs = [] if door == "picture" else symptoms(data, found.result.x, found.solver, mixed)
    verdict = judge(found.result, found.evidence, data, own_axes(found.solver), door != "picture", OFFSET in signs)
    if settings["bands"] is not None and noise is None and isinstance(found.solver.prior, Prior):
        verdict = with_tail(verdict, found.evidence, own_axes(found.solver))
    result = _in_type_of(judged(found.result, verdict, tuned), dtype if door else None)
    notes = found.notes + _remarks(result, data, found.solver, grid)
    notes += signs + (doubt := doubts(verdict, signs))
    if doubt:
        warnings.warn(" ".join(signs + doubt), ConvergenceWarning, stacklevel=3)
    result = dataclasses.replace(whitening.leave(result, found.solver), notes=tuple(notes))
    return _to_numpy(result) if as_numpy else result


def _sparse_or_learned(
    data: Data, settings: dict[str, Any], grid: tuple[int, ...] | None, linear: str | None, progress: bool | None
) -> Found:
    """With a `grid`, a context is learned on it, and the tuned mixture is its rival."""
    solver = None
    if linear is None:
        solver = data.solver(with_stage(settings, "amp"))
        ready, structure = solver.prepared_for(data.operator, data.y.dtype), solver.structure
        joint, groups = isinstance(structure, Joint), getattr(structure, "groups", structure)
        sbl = (
            isinstance(solver.prior, SparseMixture)
            and solver.normalize
            and isinstance(groups, Groups | Unstructured | None)
            and not (settings["bands"] is not None or solver.likelihood)
            and not (joint and data.operator.batch_shape[-1:] not in ((), (1,)))
        )
        plan = plan_for(ready.operator, ready.recipe.dtype, data.y.shape[-2] if joint else 1, sbl)
    else:
        plan = Plan((linear,), "it was asked for")
    if solver is None or plan.stages[0] != "amp":
        solver = data.solver(with_stage(settings, plan.stages[0]))
    learned = None if grid is None else learn(_in_single_precision(data), settings, grid, solver, progress)
    if isinstance(learned, Found):
        return learned
    found = solve_by_plan(plan, settings, data, solver)
    return found._replace(notes=[*([learned] if learned else []), *found.notes])


def _refuse_mixtures(
    door: str | None, prior: Any, linear: str | None, nonnegative: bool, basis: Any, structure: Any
) -> None:
    if nonnegative and (prior is not None or basis is not None or linear == "sbl"):
        raise ValueError('nonnegative=True is a prior of its own. Leave out prior, basis and linear="sbl".')
    if door == "picture" and (basis is not None or structure is not None):
        raise ValueError('prior="picture" needs no basis, groups or joint. For color, pass shape=(H, W, 3).')
    allowed = {"learn": ("vamp",), "picture": ("vamp", "annealed")}.get(door or "")
    if allowed and linear not in (None, *allowed):
        raise ValueError(f'prior="{door}" works with linear={" or ".join(map(repr, allowed))}, not {linear!r}.')


def _device_of(A: Any) -> torch.device | None:
    return A.device if isinstance(A, Tensor | Operator) else None


def _in_single_precision(data: Data) -> Data:
    """A network is twice as fast in float32, and no more exact in float64. Extreme units need the latter's range."""
    operator, y, noise = data
    sizes = torch.stack([y.nan_to_num(0.0).abs().max(), operator.column_energy(y.dtype).max().sqrt().to(y.real)])
    if not ((sizes > 1e-6) & (sizes < 1e6)).all():
        return data
    dtype = torch.complex64 if operator.is_complex else torch.float32
    return Data(operator.at_precision(dtype), with_precision(y, dtype), None if noise is None else noise.float())


def _in_type_of(result: Result, dtype: torch.dtype | None) -> Result:
    names = ("x", "variance", "support_probability", "noise_variance", "coefficients")
    fields = {name: getattr(result, name) for name in names if dtype and getattr(result, name) is not None}
    return dataclasses.replace(result, **{name: with_precision(values, dtype) for name, values in fields.items()})  # type: ignore[arg-type]


def _remarks(result: Result, data: Data, solver: BOSSAMP, grid: tuple[int, ...]) -> list[str]:
    """What was noticed and estimated."""
    operator, y, own = data.operator, data.y, own_axes(solver)
    notes: list[str] = []
    if not y.any():
        return notes
    found = []
    if isinstance(solver.prior, Prior):
        if unseen := int((solver.prepared_for(operator, y.dtype).energy == 0).sum()):
            notes.append(f"{unseen} columns are zero, so nothing was measured of their entries.")
        if solver.decorrelate and operator.batch_shape[-1:] in ((), (1,)) and (rotated := are_correlated(y)).any():
            notes.append(
                f"The blocks of {int(rotated.sum())} of {rotated.numel()} problems correlate, and were rotated apart."
            )
        if len(grid) > 1 and solver.basis is not None:
            notes.append('For a photograph or a scan, prior="picture" does far better than a basis.')
        found.append(f"{float(result.support_probability.mean()):.1%} of the unknowns nonzero")
    if data.noise is None and result.noise_variance is not None and not solver.likelihood:
        ratio = abs2(y).mean(own) / result.noise_variance.unsqueeze(-1).mean(own) - 1
        if (snr := float(db(ratio.clamp(min=1e-3)).nanmedian())) < math.inf:
            found.append(f"a median SNR of {snr:.0f} dB")
    banded = " A prior was tuned for each octave." if solver.arguments()["bands"] is not None else ""
    return notes + [f"Estimated {' and '.join(found)}.{banded}"] * bool(found)


def _basis_for(
    basis: Any, shape: int | Sequence[int] | None, operator: Operator, device: torch.device
) -> Operator | None:
    n = operator.shape[1]
    if shape is not None and (entries := math.prod(check_grid(shape))) != n:
        raise ValueError(f"shape {shape} has {entries} entries, but the operator has {n} columns.")
    if basis is None:
        return None
    basis = as_basis(basis, shape or n)
    check_entries(basis)
    return (
        basis
        if basis.device == device or (basis.device is None and device.type == "cpu")
        else copy_of(basis).to(device)
    )


def _structure_for(groups: Any, joint: bool, shape: int | Sequence[int] | None) -> Structure | None:
    if isinstance(groups, Integral | float):
        groups = Groups(size=groups)  # type: ignore[arg-type]
    elif groups is not None and not isinstance(groups, Structure):
        is_image = shape is not None and getattr(groups, "shape", None) == check_grid(shape)
        groups = Groups(labels=groups.reshape(-1) if is_image else groups)
    return Joint(groups) if joint and not isinstance(groups, Joint) else groups


def _starting_prior(data: Data, basis: Operator | None, nonnegative: bool, real: bool) -> Prior:
    """Three widths around the variance that explains measurements of unit power."""
    operator = data.operator
    stacked = operator.is_complex and (real or nonnegative or operator.real_domain)
    m, n = operator.shape[0] * (1 + stacked), (basis or operator).shape[1]
    density = min(m / (4 * n), 0.5)
    variance = (
        1 if operator.orthonormal_rows and (basis or operator).orthonormal_rows and not stacked else m / n
    ) / density
    if nonnegative:
        return SparseNonnegative(density, variance)
    return SparseMixture(density, [1, 1, 1], [0.05 * variance, 0.5 * variance, 2.45 * variance])


def _bands(basis: Basis) -> Tensor:
    """The octaves, with the lowest merged until there are enough coefficients to tune a prior on."""
    octaves = basis.octaves()
    return octaves.clamp(min=int((octaves.bincount().cumsum(0) < _LEAST_BAND).sum()))


def _to_numpy(result: Result) -> Result:
    def convert(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: convert(inner) for name, inner in value.items()}
        return np.array(value.numpy(force=True)) if isinstance(value, Tensor) else value

    return Result(**{field.name: convert(getattr(result, field.name)) for field in dataclasses.fields(result)})
