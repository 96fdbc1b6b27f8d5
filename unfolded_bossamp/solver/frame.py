"""Changes of variables around a solve. `y` enters through each in turn, and the result leaves the way back."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..messages import Problem, State
from ..operators import Composed, Dense, Operator
from ..operators.composed import scaled_columns, stack_parts, stacked
from ..operators.row_maps import Without, premultiplied, whitening
from ..utilities.tensors import abs2, complex_type, count_or, eigh, median_of_positive, without_autocast
from .result import Result

_MOST_ENTRIES_SQUARED = 2**22
_PROBES = 32

# Blocks count as correlated if their mean squared correlation exceeds that of independent ones by this much.
_CORRELATED = 0.1


class Measured(NamedTuple):
    y: Tensor
    noise: Tensor | None  # (..., 1)


class Change:
    """One of the operator has the changed `operator`. The others are made for the measurements of one call."""

    operator: Operator

    def enter(self, measured: Measured) -> Measured:
        return measured

    def signal(self, x: Tensor) -> Tensor:
        """The way back for an estimate, which may have further leading axes."""
        return x

    def leave(self, result: Result, before: Measured) -> dict[str, Any]:
        """The way back for the other fields: those that change. `before` is what this change was given to enter."""
        return {}


class Frame(NamedTuple):
    """The changes of variables that a call has made so far, and its measurements after them."""

    y: Tensor  # As it was given.
    prepared: Any  # The `Prepared` operator, in these variables.
    measured: Measured
    steps: tuple[tuple[Change, Measured], ...] = ()

    @staticmethod
    def entering(y: Tensor, measured: Measured, prepared: Any) -> "Frame":
        """Through the changes that the operator has made."""
        frame = Frame(y, prepared, measured)
        for change in prepared.changes:
            frame = frame.then(change)
        return frame

    @property
    def grid(self) -> tuple[int, ...]:
        """The shape of the unknowns, if they form a picture."""
        if self.prepared.recipe.basis is not None:
            return ()
        first = self.prepared.changes[0]
        return first.operator.grid if isinstance(first, InScene) else self.prepared.source.grid

    def then(self, change: Change) -> "Frame":
        return Frame(self.y, self.prepared, change.enter(self.measured), (*self.steps, (change, self.measured)))

    def blank(self) -> tuple[State, Problem]:
        """The state before any part has added its share: `x` is zero, with a variance that explains `y`."""
        y, prepared = self.measured.y, self.prepared
        m, n = prepared.operator.shape
        batch = y.shape[:-1]
        power = abs2(y.detach()).mean(-1, keepdim=True)
        problem = Problem(
            y,
            prepared.operator,
            energy=prepared.energy.expand(*batch, -1),
            step=prepared.step.expand(*batch, -1),
            blind=prepared.blind.expand(*batch, -1),
            floor=floor_of(power),
            prepared=prepared.value,
            power=power,
        )
        variance = power / prepared.energy.detach().mean(-1, keepdim=True).clamp(min=1e-30) * (m / n)
        state = State(
            x=y.new_zeros(()).expand(*batch, n),
            variance=variance.expand(*batch, n),
            support_probability=power.new_ones(()).expand(*batch, n),
            extrinsic=power.new_zeros(()).expand(*batch, n),
            residual=None,
            noise_variance=self.measured.noise,
            prior={},
        )
        return state, problem

    def signal(self, x: Tensor) -> Tensor:
        """An estimate in the user's variables."""
        with without_autocast(x.device):
            for change, _ in reversed(self.steps):
                x = change.signal(x)
        return self._as_stored(x)

    def leave(self, result: Result) -> Result:
        """A result in the user's variables."""
        with without_autocast(result.x.device):
            for change, before in reversed(self.steps):
                x, fields = change.signal(result.x), change.leave(result, before)
                if fields or x is not result.x:
                    result = replace(result, x=x, **fields)
        history = None if result.history is None else self.signal(result.history)
        grid = result.grid or self.prepared.source.grid
        return replace(result, x=self._as_stored(result.x), history=history, grid=grid)

    def _as_stored(self, x: Tensor) -> Tensor:
        """A real `x` goes back to half precision, if the call came in that."""
        if self.y.dtype not in (torch.float16, torch.bfloat16) or x.is_complex():
            return x
        is_all_half = self.prepared.source.dtype in (None, self.y.dtype)
        return x.to(self.y.dtype) if is_all_half else x


def floor_of(power: Tensor) -> Tensor:
    """The least noise variance that rounding lets us tell from none, beside measurements of this `power`."""
    limits = torch.finfo(power.dtype)
    return (power * limits.eps**2).clamp(limits.tiny, limits.max)


class InBasis(Change):
    """The unknowns are coefficients. Their errors are taken as independent."""

    def __init__(self, operator: Operator, basis: Operator) -> None:
        self.operator = Composed(operator, basis)
        self.basis = basis

    def leave(self, result: Result, before: Measured) -> dict[str, Any]:
        return {"variance": self._spread(result.variance), "coefficients": result.x}

    def signal(self, x: Tensor) -> Tensor:
        empty = not (torch.compiler.is_compiling() or x.numel())
        return x.new_zeros(*x.shape[:-1], self.basis.shape[0]) if empty else self.basis(x)

    def _spread(self, variance: Tensor) -> Tensor:
        basis, dtype = self.basis, variance.dtype
        if isinstance(basis, Dense) or basis.shape[0] * basis.shape[1] <= _MOST_ENTRIES_SQUARED:
            squares = basis.remembered(("squares", dtype), lambda: abs2(basis.to_dense(dtype)))
            return variance @ squares.to(variance.device).mT
        signs = basis.sign_probes(_PROBES, dtype, basis.shape[1]).to(variance.device)
        return sum((abs2(self.signal(variance.sqrt() * probe)) for probe in signs), variance.new_zeros(())) / _PROBES


class InScene(Change):
    """The unknowns are a larger scene, of which the picture is a crop."""

    def __init__(self, scene: Operator) -> None:
        self.operator = scene

    def signal(self, x: Tensor) -> Tensor:
        return self.operator.crop(x).flatten(x.ndim - 1)

    def leave(self, result: Result, before: Measured) -> dict[str, Any]:
        return self.other_fields(result)

    def other_fields(self, result: Result) -> dict[str, Any]:
        """In a basis, the support is that of the coefficients, which have no margin."""
        names = ["variance"] if result.coefficients is not None else ["variance", "support_probability"]
        return {name: self.signal(getattr(result, name)) for name in names}


def cropped(result: Result, operator: Operator) -> Result:
    """To what the measurements show, if the operator has solved for a larger scene."""
    if not operator.grid:
        return result
    grid = tuple(operator.crop(result.x).shape[result.x.ndim - 1 :])
    if grid == tuple(operator.grid):
        return result
    scene = InScene(operator)
    return replace(result, grid=grid, x=scene.signal(result.x), **scene.other_fields(result))


class InParts(Change):
    """The unknowns are the real parts of a complex signal, and then its imaginary parts."""

    def __init__(self, operator: Operator, dtype: torch.dtype) -> None:
        matrix = operator.to_dense(dtype).to(complex_type(dtype))
        self.operator = Dense(torch.cat([matrix, 1j * matrix], -1))

    def signal(self, x: Tensor) -> Tensor:
        return torch.complex(*x.chunk(2, -1))

    def leave(self, result: Result, before: Measured) -> dict[str, Any]:
        of_real, of_imaginary = result.variance.chunk(2, -1)
        return {"variance": of_real + of_imaginary, "support_probability": result.support_probability.chunk(2, -1)[0]}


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

    def leave(self, result: Result, before: Measured) -> dict[str, Any]:
        return {"intercept": ((before.y - self.whole(result.x)) * self.weights).sum(-1)}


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

    def leave(self, result: Result, before: Measured) -> dict[str, Any]:
        if not self.split or result.noise_variance is None:
            return {}
        return {"noise_variance": 2 * result.noise_variance}


class UnitColumns(Change):
    def __init__(self, operator: Operator, energy: Tensor) -> None:
        # A zero column has no scale of its own, and its entry is as uncertain as a typical one is large.
        if count_or(energy == 0, 1):
            typical = median_of_positive(energy)
            energy = torch.where(energy > 0, energy, torch.where(typical > 0, typical, 1.0))
        self.scale = energy.rsqrt()
        self.operator = scaled_columns(operator, self.scale)

    def signal(self, x: Tensor) -> Tensor:
        return x * self.scale

    def leave(self, result: Result, before: Measured) -> dict[str, Any]:
        return _variances_times(result, self.scale)


class UnitSize(Change):
    """Each vector of measurements is divided by its `size`."""

    def __init__(self, size: Tensor) -> None:
        self.size = size
        self.unit = torch.where(size > 0, size, 1.0)

    @staticmethod
    def of(y: Tensor, together: bool) -> "UnitSize":
        """To a mean square of one: of each vector, or of each problem's blocks `together`."""
        size = root_mean_square(y.detach())
        return UnitSize(root_mean_square(size.mT) if together else size)

    def enter(self, measured: Measured) -> Measured:
        noise = None if measured.noise is None else measured.noise / self.unit / self.unit
        return Measured(measured.y / self.unit, noise)

    def signal(self, x: Tensor) -> Tensor:
        return x * self.size

    def leave(self, result: Result, before: Measured) -> dict[str, Any]:
        fields = _variances_times(result, self.size)
        if result.noise_variance is not None:
            fields["noise_variance"] = result.noise_variance * self.size.squeeze(-1).square()
        return fields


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
        noise = None if measured.noise is None else abs2(self.axes.mH) @ measured.noise
        return Measured(self.axes.mH @ measured.y, noise)

    def signal(self, x: Tensor) -> Tensor:
        return self.axes @ x

    def leave(self, result: Result, before: Measured) -> dict[str, Any]:
        mixing = abs2(self.axes)
        fields = {"variance": mixing @ result.variance}
        if result.noise_variance is not None:
            fields["noise_variance"] = (mixing @ result.noise_variance.unsqueeze(-1)).squeeze(-1)
        return fields


def _variances_times(result: Result, unit: Tensor) -> dict[str, Any]:
    """Those of the estimate and of its tuned prior, for entries that are `unit` times as large."""
    prior = dict(result.prior)
    if "variances" in prior:  # With the few components last, the product would take four times as long.
        prior["variances"] = (prior["variances"].mT * unit.square().unsqueeze(-2)).mT
    if "variance" in prior:
        prior["variance"] = prior["variance"] * unit.square()
    return {"variance": result.variance * unit * unit, "prior": prior}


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
    axes = eigh(y @ y.mH)[1].flip(-1)
    # An eigenvector's sign is arbitrary. Fixing it lets a prior have a mean.
    return axes * axes.gather(-2, axes.abs().argmax(-2, keepdim=True)).sgn().conj()


def are_correlated(y: Tensor) -> Tensor:
    return mean_squared_correlation(y) > _CORRELATED + 1 / y.shape[-1]


def mean_squared_correlation(y: Tensor) -> Tensor:
    """Between the different blocks of each problem."""
    blocks, m = y.shape[-2:]
    unit = (y / root_mean_square(y)).nan_to_num(0.0)
    squares = abs2(unit @ unit.mH / m)
    return (squares.sum((-2, -1)) - squares.diagonal(dim1=-2, dim2=-1).sum(-1)) / max(1, blocks * (blocks - 1))
