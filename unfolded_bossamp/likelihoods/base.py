"""The likelihood's interface, and how a stage that knows only Gaussian noise can take any other.

The stage predicts each entry of `A x` from the other measurements, as a Gaussian. The likelihood combines that with
the entry's own measurement. Dividing the prediction out of this posterior leaves a pseudo-measurement with Gaussian
noise, and the stage runs on those.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..messages import Prediction, Problem, State
from ..utilities.checks import check_finite, check_number
from ..utilities.tensors import Module, abs2, as_tensor

# The most of its prediction's variance that a posterior keeps. At 1 the pseudo-measurement's noise would be infinite.
_MOST_VARIANCE_KEPT = 0.999
_LEAST_VARIANCE = 100  # Of a prediction, in multiples of the problem's floor.
_MOST_NOISE_STEP = 4.0  # The factor by which a tuned noise can change in one iteration.
_NOISE_INERTIA = 1e-3  # It keeps the noise still where the measurements say nothing of it.


class Reading(NamedTuple):
    """The measurements as they were given."""

    y: Tensor  # (..., parts, M), real: a complex measurement is two.
    unit: Tensor  # (..., 1, 1): what one of the solver's units of `A x` is in those of `y`.


class Update(NamedTuple):
    """What a likelihood makes of one prediction."""

    mean: Tensor  # (..., parts, M): the posterior of `A x`.
    variance: Tensor
    tuned: dict[str, Tensor]  # The likelihood's own parameters, for the next iteration.
    noise_factor: Tensor  # (..., 1, 1): by how much the noise variance should change.


class _PseudoMeasurements(NamedTuple):
    """The likelihood's share of the state. A stage reads the first two fields."""

    y: Tensor
    noise: Tensor
    reading: Reading
    tuned: dict[str, Tensor]


class Likelihood(Module):
    """What `y` says of `A x`, inside step 3 of an iteration. A subclass defines `posterior`.

    It sees real values in the units of `y`, the parts of a complex measurement each on its own. Its share of the
    state, `state.likelihood`, holds the Gaussian measurements that would say the same, which the stage then takes.
    """

    # Whether the solver must be given a `noise_variance`, or tune one. If not, a missing one is zero.
    needs_noise = True
    # `Proximal` has no calibrated variance of its prediction. This likelihood does best with so many times its guess.
    proximal_variance_factor = 1.0
    # The solver sets this, if the likelihood is to update `state.noise_variance`.
    tunes_noise = False

    def posterior(self, y: Tensor, mean: Tensor, variance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of each entry of `A x`, given `y` and the prediction N(mean, variance).

        The instrument measures `A x + N(0, noise)`. Where `y` is NaN it is not asked.
        """
        raise NotImplementedError(f"{type(self).__name__} must define posterior(y, mean, variance, noise).")

    def simulate(self, y: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """What the instrument makes of `y = A x + w`. `fit` calls this when it makes measurements."""
        if y.is_complex():
            return torch.complex(self._measure(y.real, generator), self._measure(y.imag, generator))
        return self._measure(y, generator)

    def check(self, m: int) -> None:
        """Raise a ValueError unless it fits `m` measurements."""

    def check_values(self, y: Tensor) -> None:
        """Raise a ValueError unless the instrument can have given `y`."""
        check_finite(torch.where(y.isnan(), 0, y), "y")

    def typical(self, y: Tensor) -> Tensor:
        """Finite values like those of `A x`, from real `y` (..., M). They set the scale before anything is known."""
        # Missing values become zeros, and the others grow so that the mean power stays the same.
        known_count = (~y.isnan()).sum(-1, keepdim=True).clamp(min=1)
        growth = (y.shape[-1] / known_count).sqrt().to(y.dtype)
        return y.nan_to_num(0.0) * growth

    def start(self, state: State, problem: Problem, reading: Reading, power: Tensor) -> tuple[State, Problem]:
        """The first pseudo-measurements, from the `power` that the prior expects of `A x`."""
        if state.noise_variance is None:
            state = state._replace(noise_variance=torch.zeros_like(problem.floor))
        prediction = Prediction(torch.zeros_like(problem.y), power)
        first, _ = self._pseudo_measurements(prediction, reading, {}, state, problem)
        # A stage takes its scale from the problem's y, which is therefore shrunk to the posterior mean.
        shrunk = first.y * (power / (power + first.noise))
        return state._replace(likelihood=first), problem._replace(y=shrunk)

    def answer(self, state: State, problem: Problem, predict: Callable[[State, Problem], Prediction]) -> State:
        """The state with the measurements that the stage is to take next."""
        old = state.likelihood
        new, factor = self._pseudo_measurements(predict(state, problem), old.reading, old.tuned, state, problem)
        noise: Any = state.noise_variance
        return state._replace(likelihood=new, noise_variance=noise * factor if self.tunes_noise else noise)

    def _pseudo_measurements(
        self, prediction: Prediction, reading: Reading, tuned: dict[str, Tensor], state: State, problem: Problem
    ) -> tuple[_PseudoMeasurements, Tensor]:
        """The Gaussian measurements that say what `reading` does, and the factor (..., 1) for the noise."""
        mean = prediction.mean
        variance = prediction.variance.clamp(min=_LEAST_VARIANCE * problem.floor)
        noise: Any = state.noise_variance
        y, unit = reading
        parts = y.shape[-2]

        # To real parts, in the units of y. A complex variance is that of both parts together.
        variance_unit = unit.square() / 2 if mean.is_complex() else unit.square()
        variance_parts = parts if variance.shape[-1] > y.shape[-1] else 1
        prior_mean = _split_parts(mean, parts) * unit
        prior_variance = _split_parts(variance, variance_parts) * variance_unit
        part_noise = noise.clamp(min=problem.floor).unsqueeze(-1) * variance_unit

        known = ~y.isnan()
        update = self._step(y.nan_to_num(0.0), known, prior_mean, prior_variance, part_noise, tuned)

        # Back to the solver's vectors: how far the mean has moved, and what share of the variance is kept.
        shift = _join_parts(torch.where(known, update.mean - prior_mean, 0.0) / unit, like=mean)
        kept = torch.where(known, update.variance / prior_variance, 1.0)
        kept = kept.mean(-2) if mean.is_complex() else kept.flatten(-2)
        if variance.shape[-1] == 1:  # The stage has one variance for all measurements, and takes one back.
            kept = kept.mean(-1, keepdim=True)
        kept = kept.clamp(0.0, _MOST_VARIANCE_KEPT)  # The ONNX exporter needs both limits to be floats.

        # Divide the prediction out.
        pseudo_y = mean + shift / (1 - kept)
        pseudo_noise = variance * kept / (1 - kept)
        return _PseudoMeasurements(pseudo_y, pseudo_noise, reading, update.tuned), update.noise_factor.squeeze(-1)

    def _step(
        self, y: Tensor, known: Tensor, mean: Tensor, variance: Tensor, noise: Tensor, tuned: dict[str, Tensor]
    ) -> Update:
        """The posterior, for a likelihood that may also tune parameters of its own."""
        new_mean, new_variance = self.posterior(y, mean, variance, noise)
        surprise = abs2(new_mean - mean) / variance
        expected = 1 - new_variance / variance
        factor = noise_factor(surprise / variance, expected / variance, known * variance)
        return Update(new_mean, new_variance, tuned, factor)

    def _measure(self, y: Tensor, generator: torch.Generator | None) -> Tensor:
        """`simulate` for real values."""
        raise NotImplementedError(f"{type(self).__name__} must define simulate(y, generator) to make measurements.")


class Gaussian(Likelihood):
    """White Gaussian noise, which the stages take as it is."""

    def posterior(self, y: Tensor, mean: Tensor, variance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        return gaussian_posterior(y, mean, variance, noise)

    def check_values(self, y: Tensor) -> None:
        check_finite(y, "y", "If they were not measured, pass likelihood=ub.Missing().")

    def answer(self, state: State, problem: Problem, predict: Callable[[State, Problem], Prediction]) -> State:
        return state


def gaussian_posterior(y: Tensor, mean: Tensor, variance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Of z ~ N(mean, variance), given y = z + N(0, noise)."""
    gain = variance / (variance + noise)
    return mean + gain * (y - mean), gain * noise


def posterior_before_noise(
    shift: Tensor, kept: Tensor, mean: Tensor, variance: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """Of z ~ N(mean, variance), given the posterior of z + N(0, noise).

    That posterior's mean is `mean + shift`, and its variance is the share `kept` of `variance + noise`.
    """
    gain = variance / (variance + noise)
    return mean + gain * shift, gain * (noise + variance * kept)


def noise_factor(surprise: Tensor, expected: Tensor, weights: Tensor) -> Tensor:
    """The likeliest noise is where the measurements surprise as much as expected. This steps part of the way."""
    found = (surprise * weights).sum((-2, -1), keepdim=True)
    due = (expected * weights).sum((-2, -1), keepdim=True)
    factor = (found + _NOISE_INERTIA) / (due + _NOISE_INERTIA)
    return factor.clamp(1 / _MOST_NOISE_STEP, _MOST_NOISE_STEP)


def _split_parts(values: Tensor, parts: int) -> Tensor:
    """From the solver's vectors, complex or stacked or real, to (..., parts, M)."""
    if values.is_complex():
        return torch.stack([values.real, values.imag], -2)
    return values.unflatten(-1, (parts, -1))


def _join_parts(values: Tensor, like: Tensor) -> Tensor:
    """The inverse of `_split_parts`."""
    if like.is_complex():
        return torch.complex(*values.unbind(-2))
    return values.flatten(-2)


def checked_share(share: float) -> float:
    if check_number(share, "share", least=0) >= 1:
        raise ValueError(f"share must be below 1, not {share}.")
    return float(share)


def fixed_setting(values: Any, name: str) -> Tensor:
    """A copy. Each layer of a solver has its own, so no gradient could reach the original."""
    values = as_tensor(values, name)
    if values.is_leaf and values.requires_grad:
        raise ValueError(f"An instrument's {name} is a fixed setting, and gets no gradient. Pass {name}.detach().")
    return values.detach().clone()


def checked_reals(values: Any, name: str) -> Tensor:
    """A copy of real `values`, which may be infinite."""
    values = fixed_setting(values, name)
    if values.is_complex() or values.isnan().any():
        raise ValueError(f"{name} must be real numbers. They hold for both parts of a complex measurement.")
    return values


def check_rows(name: str, rows: tuple[int, ...], m: int) -> None:
    """Raise a ValueError unless a setting of shape `rows` is one for all `m` measurements, or one for each."""
    if rows not in ((), (1,), (m,)):
        raise ValueError(
            f"{name} are given for {rows} rows, but there are {m} measurements. Give one, or one for each."
        )
