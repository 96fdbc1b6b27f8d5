"""The likelihood's interface, the paper's, and the stand-in measurements through which a stage takes any other."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._checks import check_finite
from .._tensors import Module, abs2
from ..messages import Prediction, Problem, State

_MOST_SHARE = 0.999  # The ONNX exporter fails on a clamp between an integer and a float.


class Reading(NamedTuple):
    """The measurements as they were given."""

    y: Tensor  # (..., parts, M), real: a complex measurement is two.
    unit: Tensor  # (..., 1, 1): what one of the solver's units of `A x` is in those of `y`.


class _StandIn(NamedTuple):
    y: Tensor
    noise: Tensor
    reading: Reading
    tuned: dict[str, Tensor]


class Likelihood(Module):
    """What `y` says of `A x`, inside step 3 of an iteration. A subclass defines `posterior`.

    It sees real values in the units of `y`, the parts of a complex measurement each on its own. Its share of the
    state, `state.likelihood`, holds the Gaussian measurements that would say the same, which the stage then takes.
    """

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

    def _measure(self, y: Tensor, generator: torch.Generator | None) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define simulate(y, generator) to make measurements.")

    def check(self, m: int) -> None:
        """Raise a ValueError unless it fits `m` measurements."""

    def check_values(self, y: Tensor) -> None:
        """Raise a ValueError unless the instrument can have given `y`."""
        check_finite(torch.where(y.isnan(), 0, y), "y")

    def typical(self, y: Tensor) -> Tensor:
        """Finite values like those of `A x`, from real `y` (..., M). They set the scale before anything is known."""
        known = ~y.isnan()
        return y.nan_to_num(0.0) * (y.shape[-1] / known.sum(-1, keepdim=True).clamp(min=1)).sqrt().to(y.dtype)

    def start(self, state: State, problem: Problem, reading: Reading, power: Tensor) -> tuple[State, Problem]:
        """The first stand-ins, from the `power` that the prior expects of `A x`."""
        first = state._replace(likelihood=_StandIn(problem.y, power, reading, {}))
        first = self.answer(first, problem, lambda *_: Prediction(torch.zeros_like(problem.y), power))
        first = first._replace(noise_variance=state.noise_variance)
        y, noise = first.likelihood[:2]
        return first, problem._replace(y=y * (power / (power + noise)))

    def answer(self, state: State, problem: Problem, predict: Callable[[State, Problem], Prediction]) -> State:
        """The state with the measurements that the stage is to take next."""
        (p, v), (_, _, (y, unit), tuned) = predict(state, problem), state.likelihood
        v, parts = v.clamp(min=100 * problem.floor), y.shape[-2]
        told: Any = state.noise_variance
        # A complex variance is that of both parts together.
        square = unit.square() / (2 if p.is_complex() else 1)
        prior_mean, prior_variance = (
            _parts(p, parts) * unit,
            _parts(v, parts if v.shape[-1] > y.shape[-1] else 1) * square,
        )
        noise = told.clamp(min=problem.floor).unsqueeze(-1) * square
        known = ~y.isnan()
        mean, variance, tuned, factor = self._step(y.nan_to_num(0.0), known, prior_mean, prior_variance, noise, tuned)
        shift = _whole(torch.where(known, mean - prior_mean, 0.0) / unit, p)
        left = torch.where(known, variance / prior_variance, 1.0)
        left = left.mean(-2) if p.is_complex() else left.flatten(-2)
        # Dividing the prediction out leaves a Gaussian: one for all measurements, unless the stage tells them apart.
        left = (left.mean(-1, keepdim=True) if v.shape[-1] == 1 else left).clamp(0.0, _MOST_SHARE)
        stand_in = _StandIn(p + shift / (1 - left), v * left / (1 - left), state.likelihood.reading, tuned)
        return state._replace(
            likelihood=stand_in,
            noise_variance=told * factor.squeeze(-1) if self.tunes_noise else told,
        )

    def _step(
        self, y: Tensor, known: Tensor, mean: Tensor, variance: Tensor, noise: Tensor, tuned: dict[str, Tensor]
    ) -> tuple[Tensor, Tensor, dict[str, Tensor], Tensor]:
        """The posterior, the tuned parameters, and the factor by which the noise should change."""
        new_mean, new_variance = self.posterior(y, mean, variance, noise)
        surprise, expected = abs2(new_mean - mean) / variance, 1 - new_variance / variance
        return new_mean, new_variance, tuned, noise_factor(surprise / variance, expected / variance, known * variance)


class Gaussian(Likelihood):
    """White Gaussian noise, which the stages take as it is."""

    def posterior(self, y: Tensor, mean: Tensor, variance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        gain = variance / (variance + noise)
        return mean + gain * (y - mean), gain * noise

    def check_values(self, y: Tensor) -> None:
        check_finite(y, "y", "If they were not measured, pass likelihood=ub.Missing().")

    def answer(self, state: State, problem: Problem, predict: Callable[[State, Problem], Prediction]) -> State:
        return state


def noise_factor(surprise: Tensor, expected: Tensor, weights: Tensor) -> Tensor:
    """The likeliest noise is where the measurements surprise as much as expected. This steps part of the way."""
    found, due = ((values * weights).sum((-2, -1), keepdim=True) for values in (surprise, expected))
    return ((found + 1e-3) / (due + 1e-3)).clamp(0.25, 4.0)


def _parts(values: Tensor, parts: int) -> Tensor:
    """From the solver's vectors, complex or stacked or real, to (..., parts, M)."""
    return torch.stack([values.real, values.imag], -2) if values.is_complex() else values.unflatten(-1, (parts, -1))


def _whole(values: Tensor, like: Tensor) -> Tensor:
    return torch.complex(*values.unbind(-2)) if like.is_complex() else values.flatten(-2)
