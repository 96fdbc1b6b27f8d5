"""Changes of variables around a solve. `y` enters through each in turn, and the answer leaves the way back."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..operators import Composed, Dense, Operator
from ..operators.composed import scaled_columns, stack_parts, stacked
from ..operators.row_maps import Without, premultiplied, whitening
from ..utilities.tensors import abs2, complex_type, median_of_positive

_MOST_ENTRIES_SQUARED = 2**22
_PROBES = 32

# Blocks count as correlated if their mean squared correlation exceeds that of independent ones by this much.
_CORRELATED = 0.1


class Measured(NamedTuple):
    y: Tensor
    noise: Tensor | None  # (..., 1)


class Recovered(NamedTuple):
    """`x` may have further leading axes, for a history. The other fields are None where nobody asks for them."""

    x: Tensor
    variance: Tensor | None = None
    noise: Tensor | None = None
    prior: dict[str, Tensor] | None = None
    coefficients: Tensor | None = None
    intercept: Tensor | None = None


class Change:
    """One of the operator has the changed `operator`. The others are made for the measurements of one call."""

    operator: Operator

    def enter(self, measured: Measured) -> Measured:
        return measured

    def leave(self, answer: Recovered, before: Measured) -> Recovered:
        """`before` is what this change was given to enter."""
        return answer


class InBasis(Change):
    """The unknowns are coefficients. Their errors are taken as independent."""

    def __init__(self, operator: Operator, basis: Operator) -> None:
        self.operator = Composed(operator, basis)
        self.basis = basis

    def leave(self, answer: Recovered, before: Measured) -> Recovered:
        variance = None if answer.variance is None else self._spread(answer.variance)
        return answer._replace(x=self._signal(answer.x), variance=variance, coefficients=answer.x)

    def _signal(self, x: Tensor) -> Tensor:
        empty = not (torch.compiler.is_compiling() or x.numel())
        return x.new_zeros(*x.shape[:-1], self.basis.shape[0]) if empty else self.basis(x)

    def _spread(self, variance: Tensor) -> Tensor:
        basis, dtype = self.basis, variance.dtype
        if isinstance(basis, Dense) or basis.shape[0] * basis.shape[1] <= _MOST_ENTRIES_SQUARED:
            squares = basis.remembered(("squares", dtype), lambda: abs2(basis.to_dense(dtype)))
            return variance @ squares.to(variance.device).mT
        signs = basis.sign_probes(_PROBES, dtype, basis.shape[1]).to(variance.device)
        return sum((abs2(self._signal(variance.sqrt() * probe)) for probe in signs), variance.new_zeros(())) / _PROBES


class Whitened(Change):
    """The noise has this covariance, up to a factor."""

    def __init__(self, operator: Operator, covariance: Tensor, dtype: torch.dtype) -> None:
        self.rows = whitening(covariance, dtype)
        self.operator = premultiplied(self.rows, operator)

    def enter(self, measured: Measured) -> Measured:
        return measured._replace(y=self.rows(measured.y))


class Centered(Whitened):
    """An unknown multiple of `direction` was added to `y`. It goes, with one of the measurements."""

    def __init__(self, operator: Operator, direction: Tensor) -> None:
        self.rows = Without(direction)
        self.weights = direction.conj() / abs2(direction).sum()
        self.whole = operator
        self.operator = premultiplied(self.rows, operator)

    def leave(self, answer: Recovered, before: Measured) -> Recovered:
        if answer.variance is None:
            return answer
        return answer._replace(intercept=((before.y - self.whole(answer.x)) * self.weights).sum(-1))


class Typed(Change):
    """To the type of the unknowns. If they are `split` off complex measurements, each part has half the noise."""

    def __init__(self, operator: Operator, dtype: torch.dtype, split: bool) -> None:
        self.dtype = dtype
        self.split = split
        self.stacks = split and operator.is_complex
        if self.stacks:
            self.operator = stacked(operator.at_precision(complex_type(dtype)))
        else:
            self.operator = operator.at_precision(dtype)

    def enter(self, measured: Measured) -> Measured:
        y, noise = measured
        if self.split:  # Under a real operator, the imaginary part is noise alone.
            y = stack_parts(y.to(complex_type(self.dtype)), -1) if self.stacks else y.real
            noise = None if noise is None else noise / 2
        return Measured(y.to(self.dtype), noise)

    def leave(self, answer: Recovered, before: Measured) -> Recovered:
        if not self.split or answer.noise is None:
            return answer
        return answer._replace(noise=2 * answer.noise)


class UnitColumns(Change):
    def __init__(self, operator: Operator, energy: Tensor) -> None:
        # A zero column has no scale of its own, and its entry is as uncertain as a typical one is large.
        typical = median_of_positive(energy)
        typical = torch.where(typical > 0, typical, 1.0)
        self.scale = torch.where(energy > 0, energy, typical).rsqrt()
        self.operator = scaled_columns(operator, self.scale)

    def leave(self, answer: Recovered, before: Measured) -> Recovered:
        return _times(answer, self.scale)


class UnitSize(Change):
    """Each vector of measurements is divided by its `size`."""

    def __init__(self, size: Tensor) -> None:
        self.size = size
        self.unit = torch.where(size > 0, size, 1.0)

    @staticmethod
    def of(y: Tensor, together: bool) -> "UnitSize":
        """To a mean square of one: of each vector, or of each problem's blocks `together`."""
        size = root_mean_square(y.detach())
        return UnitSize(root_mean_square(size.mT).expand_as(size) if together else size)

    def enter(self, measured: Measured) -> Measured:
        noise = None if measured.noise is None else measured.noise / self.unit / self.unit
        return Measured(measured.y / self.unit, noise)

    def leave(self, answer: Recovered, before: Measured) -> Recovered:
        return _times(answer, self.size)._replace(noise=None if answer.noise is None else answer.noise * self.size**2)


class Rotated(Change):
    """The blocks of each problem lie along their principal axes; with `if_correlated`, only where that pays."""

    def __init__(self, y: Tensor, if_correlated: bool, fixed: Tensor | None) -> None:
        if fixed is not None and len(fixed) != y.shape[-2]:
            raise ValueError(f"decorrelate has axes for {len(fixed)} blocks, but y has {y.shape[-2]}.")
        self.axes = principal_axes(y) if fixed is None else fixed.to(y.dtype)
        if if_correlated:
            identity = torch.eye(y.shape[-2], dtype=y.dtype, device=y.device)
            self.axes = torch.where(are_correlated(y)[..., None, None], self.axes, identity)

    def enter(self, measured: Measured) -> Measured:
        return Measured(self.axes.mH @ measured.y, _mixed(self.axes.mH, measured.noise))

    def leave(self, answer: Recovered, before: Measured) -> Recovered:
        variance = _mixed(self.axes, answer.variance)
        noise = _mixed(self.axes, answer.noise)
        return answer._replace(x=self.axes @ answer.x, variance=variance, noise=noise)


def _mixed(matrix: Tensor, variance: Tensor | None) -> Tensor | None:
    return None if variance is None else abs2(matrix) @ variance


def _times(answer: Recovered, unit: Tensor) -> Recovered:
    prior = answer.prior
    if prior and "variances" in prior:
        prior = prior | {"variances": prior["variances"] * unit.square().unsqueeze(-1)}
    if prior and "variance" in prior:
        prior = prior | {"variance": prior["variance"] * unit.square()}
    variance = None if answer.variance is None else answer.variance * unit * unit
    return answer._replace(x=answer.x * unit, variance=variance, prior=prior)


def root_mean_square(y: Tensor) -> Tensor:
    peak = y.abs().amax(-1, keepdim=True)
    return peak * abs2(y / torch.where(peak > 0, peak, 1.0)).mean(-1, keepdim=True).sqrt()


def end_to_end(y: Tensor) -> Tensor:
    """The problems (..., B, M) as one long one, whose principal axes then serve all."""
    return y.movedim(-2, 0).flatten(1)


def principal_axes(y: Tensor) -> Tensor:
    """The unitary (..., B, B) whose columns are the principal axes of the blocks of `y`, strongest first."""
    y = y.detach().nan_to_num(0.0, 0.0, 0.0)  # eigh refuses a whole batch for one NaN.
    y = y / y.abs().amax((-2, -1), keepdim=True).clamp(min=torch.finfo(y.dtype).tiny)
    axes = torch.linalg.eigh(y @ y.mH).eigenvectors.flip(-1)
    # An eigenvector's sign is arbitrary. Fixing it lets a prior have a mean.
    return axes * axes.gather(-2, axes.abs().argmax(-2, keepdim=True)).sgn().conj()


def are_correlated(y: Tensor) -> Tensor:
    blocks, m = y.shape[-2:]
    unit = (y / root_mean_square(y)).nan_to_num(0.0)
    squares = abs2(unit @ unit.mH / m)
    between = (squares.sum((-2, -1)) - squares.diagonal(dim1=-2, dim2=-1).sum(-1)) / max(1, blocks * (blocks - 1))
    return between > _CORRELATED + 1 / m
