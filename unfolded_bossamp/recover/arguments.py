"""The arguments of `recover`: checking and converting them into a problem, and options for how to solve it."""

import dataclasses
import math
import warnings
from collections.abc import Collection, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..denoisers import Denoiser
from ..likelihoods import Gaussian, Likelihood
from ..operators import Operator, as_operator
from ..operators.bases import as_basis
from ..solver.base import copy_of
from ..solver.inputs import check_entries, checked_noise, checked_y, noise_for, with_batch_axes, working_type
from ..solver.layer import as_prior, check_likelihood
from ..stages import BY_NAME, Stage, stage_of
from ..structures import Groups, Joint, Structure
from ..utilities.checks import check_choice, check_count, check_grid, check_number
from ..utilities.tensors import as_tensor, real_type, with_precision
from .problem import InverseProblem, Origin, has_complex_signal, whitened

DEFAULT_MAX_ITER = 200
DEFAULT_TOL = 1e-4

Shape = int | Sequence[int] | None


@dataclasses.dataclass(frozen=True)
class Options:
    """`recover`'s arguments of the same names. `parse` turns `groups` into a structure and `basis` into an operator."""

    groups: Any = None
    joint: bool = False
    basis: Any = None
    prior: Any = None
    linear: Any = None
    max_iter: int = DEFAULT_MAX_ITER
    tol: float = DEFAULT_TOL
    real: bool = False
    nonnegative: bool = False
    adapt: bool = False
    progress: bool | None = None

    @property
    def stage_name(self) -> str | None:
        """Of the stage that was asked for, by its name or as an object."""
        if self.linear is None or isinstance(self.linear, str):
            return self.linear
        return self.linear.name

    def is_given(self, name: str) -> bool:
        """Whether the option asks for something. `progress=False` does not."""
        value = getattr(self, name)
        if value is None or value is False:
            return False
        return not (isinstance(value, int | float) and value == getattr(Options, name))

    def warn_of_unused(self, used: Collection[str], method: str) -> None:
        unused = [name for name in vars(self) if name not in used and self.is_given(name)]
        if unused:
            warnings.warn(f"{' and '.join(unused)} had no effect, since {method} has no use for it.", stacklevel=3)


def parse(
    A: Any,
    y: Any,
    given: Options,
    shape: Shape,
    noise_variance: Any,
    intercept: bool,
    noise_covariance: Any,
    likelihood: Likelihood | None,
) -> tuple[InverseProblem, Options]:
    is_numpy = not isinstance(y, Tensor)
    y = as_tensor(y, "y", device=A.device if isinstance(A, Tensor | Operator) else None)
    mixes_rows = intercept or noise_covariance is not None
    is_borrowed = given.prior is None and not mixes_rows and _can_be_borrowed(A)
    operator = as_operator(torch.from_numpy(A) if is_borrowed else A, y, shape=shape)
    check_entries(operator)
    if y.shape[-1:] != operator.shape[:1]:
        y = operator.flatten(y)

    grid = _checked_grid(shape, operator)
    options = _parsed_options(given, operator, y, grid)
    problem = checked_problem(operator, y, noise_variance, likelihood, _problem_axes(options), options.basis)
    origin = dataclasses.replace(problem.origin, is_numpy=is_numpy, is_borrowed=is_borrowed)
    return whitened(problem._replace(grid=grid, origin=origin), noise_covariance, intercept), options


def checked_problem(
    operator: Operator, y: Any, noise_variance: Any, likelihood: Any, axes: int, basis: Operator | None
) -> InverseProblem:
    check_likelihood(likelihood)
    y = checked_y(y, operator, axes)
    (likelihood or Gaussian()).check_values(y)
    y = with_batch_axes(y, operator)
    dtype = real_type(working_type(y.dtype, operator, "either", basis)[0])
    if dtype == torch.float64:
        y = with_precision(y, dtype)
    noise = None if noise_variance is None else noise_for(checked_noise(noise_variance), y, dtype)
    return InverseProblem(operator, y, noise, likelihood, axes, operator.grid, Origin(dtype=dtype))


def _can_be_borrowed(A: Any) -> bool:
    """A NumPy matrix of doubles needs no copy, since most are only read once, to be rounded."""
    if not isinstance(A, np.ndarray) or np.ma.isMaskedArray(A):
        return False
    return A.dtype in (np.float64, np.complex128) and A.flags.carray and min(A.strides, default=0) > 0


def _checked_grid(shape: Shape, operator: Operator) -> tuple[int, ...]:
    if shape is None:
        return tuple(operator.grid)
    grid = check_grid(shape)
    if math.prod(grid) != operator.shape[1]:
        if operator.grid and operator.crop(torch.zeros(operator.shape[1], device=operator.device)).shape == grid:
            return tuple(operator.grid)  # The operator sees that shape, of a larger scene.
        raise ValueError(
            f"shape {shape} has {math.prod(grid)} entries, but the operator has {operator.shape[1]} columns."
        )
    return grid


def _parsed_options(given: Options, operator: Operator, y: Tensor, grid: tuple[int, ...]) -> Options:
    if given.linear is not None and not isinstance(given.linear, Stage):
        check_choice(given.linear, "linear", BY_NAME)
    if given.nonnegative and (given.prior is not None or given.basis is not None):
        raise ValueError("nonnegative=True is a prior of its own. Leave out prior and basis.")
    if given.nonnegative and given.linear is not None and stage_of(given.linear).pools_blocks:
        raise ValueError(f'nonnegative=True is a prior of its own. Leave out linear="{given.stage_name}".')
    groups = _parsed_groups(given.groups, grid)
    joint = bool(given.joint)
    if isinstance(groups, Joint):
        groups, joint = groups.groups, True
    is_complex = has_complex_signal(operator, y, given.real)
    return Options(
        groups=groups,
        joint=joint,
        basis=_parsed_basis(given.basis, grid or operator.shape[1], is_complex, y.device),
        prior=as_prior(given.prior),
        linear=given.linear,
        max_iter=check_count(given.max_iter, "max_iter"),
        tol=check_number(given.tol, "tol", least=0),
        real=bool(given.real),
        nonnegative=bool(given.nonnegative),
        adapt=bool(given.adapt),
        progress=given.progress,
    )


def _parsed_groups(groups: Any, grid: tuple[int, ...]) -> Structure | None:
    if groups is None or isinstance(groups, Structure):
        return groups
    if isinstance(groups, Integral | float):
        return Groups(size=groups)  # type: ignore[arg-type]
    is_picture_of_labels = getattr(groups, "shape", None) == grid
    return Groups(labels=groups.reshape(-1) if is_picture_of_labels else groups)


def _parsed_basis(basis: Any, shape: int | Sequence[int], is_complex: bool, device: torch.device) -> Operator | None:
    if basis is None:
        return None
    basis = as_basis(basis, shape, is_complex=is_complex)
    check_entries(basis)
    if (basis.device or torch.device("cpu")) == device:
        return basis
    return copy_of(basis).to(device)


def _problem_axes(options: Options) -> int:
    if isinstance(options.prior, Denoiser):
        return options.prior.problem_axes
    if options.joint:
        return 2
    return 1 if options.groups is None else options.groups.problem_axes
