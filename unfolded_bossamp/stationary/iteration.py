"""The steps that learn a spectrum. Each ends with the posterior under the new one.

    periodogram_f = S_f |a_f^H K^-1 y|^2 / (a_f^H K^-1 a_f)        S = smooth(periodogram)

Each vector of measurements has unit power here, and so has a row of the matrix.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._tensors import abs2
from ..likelihoods import Likelihood
from ..likelihoods.base import Reading
from ..messages import Problem, State, Step
from ..operators import Dense
from . import readings
from .data import Levels, known_count, mean_of_known
from .grid import Grid, resampled
from .posterior import Posterior, Sites
from .rows import under_matrix
from .samples import under_mask
from .smoothing import Smoothing, frequencies_averaged, smoothed, without_floor

# The first steps are shared by all candidates, with this smoothing.
FIRST_SMOOTHING = {"width": 0.4, "across": 0.0, "shared": 0.0, "floor": 0.0}
CANDIDATES = {
    "width": (0.15, 0.5, 1.6, 6.0),  # For pure tones, for music, for resonances, and for colored noise.
    "across": (0.0, 1.5, 5.0),
    "shared": (0.0, 0.6, 1.0),
    "floor": (0.0, 1.5),
}

# A step lowers the spectrum's valleys by up to 20 dB. Sites and the noise under a matrix settle more slowly.
_SHARED_STEPS = 3
_SHARED_STEPS_FOR_A_MATRIX = 4
_SHARED_STEPS_FOR_A_LIKELIHOOD = 8
_LATER_STEPS = 1
_LATER_STEPS_FOR_A_LIKELIHOOD = 4

# A spectrum fits the measurements that it was learned from better than others, and the more so the less it is
# smoothed. These are the logarithms of that gain for one that is not smoothed at all, as measured on unseen samples.
_DEVIANCE_OPTIMISM = 1.5
_ERROR_OPTIMISM = 2.4
_LEAST_FREEDOM = 0.3  # Of its freedom, a spectrum keeps this share even where it lies under the noise.

_LEAST_NOISE = 1e-7
_LEAST_NOISE_ROUNDINGS = 50  # Of the spectrum's peak. In float32, less lets the factorization fail.


class Constants(NamedTuple):
    sites: Sites
    reading: Reading | None
    importance: Tensor  # (problems, blocks, 1): of each vector, when the problem chooses its smoothing.
    given: dict[str, Tensor]


class _Fit(NamedTuple):
    """The stage's share of the state."""

    make_posterior: Callable[[Tensor, Tensor, Sites], Posterior]
    spectrum: Tensor
    noise: Tensor
    smoothing: Smoothing
    posterior: Posterior


@dataclass(frozen=True)
class Iteration:
    """For problems of shape (problems, blocks * slices, M)."""

    grid: Grid
    most_known: int  # Measurements of a vector.
    likelihood: Likelihood | None = None
    finds_noise: bool = True
    slices: int = 1

    def steps(self, problem: Problem) -> list[Step]:
        shared_steps = _SHARED_STEPS_FOR_A_MATRIX if isinstance(problem.operator, Dense) else _SHARED_STEPS
        later_steps = _LATER_STEPS
        if self.likelihood is not None:
            shared_steps = _SHARED_STEPS_FOR_A_LIKELIHOOD
            later_steps = _LATER_STEPS_FOR_A_LIKELIHOOD

        # Vectors with few measurements need each other from the start, and they choose again when they know more.
        pooling = []
        if problem.y.shape[-2] > self.slices:
            pooling.append("shared")
        if self.slices > 1:
            pooling.append("across")

        choices: list[str | None] = [*pooling, *[None] * (shared_steps - len(pooling)), "width", *pooling]
        choices += [None] * later_steps
        if self.finds_noise:
            choices.append("floor")
        return [self._start, *(partial(self._learn, choice) for choice in choices), self._finish]

    def _start(self, state: State, problem: Problem) -> State:
        """With a flat spectrum."""
        sites = problem.constants.sites
        if self.likelihood is not None:
            state, sites = readings.first_sites(self.likelihood, state, problem, problem.constants.reading, sites)
        if isinstance(problem.operator, Dense):
            make_posterior = under_matrix(self.grid, problem.operator.matrix, sites)
        else:
            make_posterior = under_mask(self.grid, self.most_known, sites)

        noise = state.noise_variance
        assert noise is not None
        spectrum = noise.new_ones(*noise.shape[:-1], self.grid.size)
        smoothing = Smoothing(**{name: torch.full_like(noise[:, :1], value) for name, value in FIRST_SMOOTHING.items()})
        posterior = make_posterior(spectrum, noise + _least_noise(spectrum), sites)
        return state._replace(stage=_Fit(make_posterior, spectrum, noise, smoothing, posterior))

    def _learn(self, choice: str | None, state: State, problem: Problem) -> State:
        """One step. If it has a `choice`, it first settles that field of the smoothing."""
        fit: _Fit = state.stage
        periodogram = _periodogram(fit)
        if self.finds_noise and isinstance(problem.operator, Dense):
            fit = fit._replace(noise=_likelier_noise(fit))
        sites = fit.posterior.sites
        if self.likelihood is not None:
            prediction = fit.posterior.leave_one_inexact_out()
            state, sites = readings.next_sites(self.likelihood, state, problem, prediction, sites)

        def fit_with(smoothing: Smoothing) -> _Fit:
            spectrum = smoothed(periodogram, smoothing, self.grid, self.slices)
            noise = fit.noise
            if choice == "floor":
                spectrum, floor = without_floor(spectrum, smoothing.floor)
                noise = noise + floor
            posterior = fit.make_posterior(spectrum, noise + _least_noise(spectrum), sites)
            return _Fit(fit.make_posterior, spectrum, noise, smoothing, posterior)

        smoothing = fit.smoothing
        if choice in problem.constants.given:
            smoothing = smoothing._replace(**{choice: problem.constants.given[choice]})
        elif choice is not None:
            smoothing = self._best(choice, smoothing, fit_with, problem.constants.importance)
        return state._replace(stage=fit_with(smoothing))

    @torch.no_grad()
    def _best(self, name: str, old: Smoothing, fit_with: Callable[[Smoothing], _Fit], importance: Tensor) -> Smoothing:
        """For each problem, the candidate that is expected to predict unseen measurements best."""
        best = getattr(old, name)
        least = torch.full_like(best, torch.inf)
        for value in CANDIDATES[name]:
            fit = fit_with(old._replace(**{name: torch.full_like(best, value)}))
            count = known_count(fit.posterior.sites.is_known)
            deviance = fit.posterior.deviance() + _DEVIANCE_OPTIMISM * count * self._freedom(fit)
            score = (deviance * importance).sum(-2, keepdim=True)
            best = torch.where(score < least, value, best)
            least = least.fmin(score)
        return old._replace(**{name: best})

    def _freedom(self, fit: _Fit) -> Tensor:
        """How closely the spectrum can follow chance, from 0 to 1, for each vector."""
        total = fit.spectrum + fit.noise + _LEAST_NOISE
        above_noise = (fit.spectrum / total).mean(-1, keepdim=True)
        blocks = fit.spectrum.shape[-2] // self.slices
        averaged = frequencies_averaged(fit.smoothing, self.grid, blocks, self.slices)
        return (_LEAST_FREEDOM + (1 - _LEAST_FREEDOM) * above_noise) / averaged

    def _finish(self, state: State, problem: Problem) -> State:
        fit: _Fit = state.stage
        posterior = fit.posterior
        sites = posterior.sites
        optimism = (_ERROR_OPTIMISM * self._freedom(fit)).exp()
        x = self.grid.crop(self.grid.ifft(fit.spectrum * posterior.correlations))
        variance = posterior.variance().clamp(min=0)

        # An inexact reading counts by how far it moves its prediction, and by what it leaves open.
        prediction = posterior.leave_one_out()
        gain = prediction.variance / (prediction.variance + sites.noise)
        errors = abs2(gain * (sites.y - prediction.mean)) + gain * sites.noise
        error = mean_of_known(errors, sites.is_known)
        expected = (mean_of_known(prediction.variance, sites.is_known) - fit.noise).clamp(min=0)
        levels = Levels(fit.noise, error * optimism, expected * optimism)

        spectrum = resampled(fit.spectrum, self.grid.period, self.grid.shape)
        found = {"spectrum": spectrum, **levels._asdict(), **fit.smoothing._asdict()}
        return state._replace(x=x, variance=variance * optimism, prior=found)


def _periodogram(fit: _Fit) -> Tensor:
    """A frequency that no measurement sees keeps its variance."""
    expected = fit.posterior.expected_squares().clamp(min=0)
    limits = torch.finfo(expected.dtype)
    rounding = 10 * limits.eps * expected.amax(-1, keepdim=True) + limits.tiny**0.25
    return fit.spectrum * (abs2(fit.posterior.correlations) + rounding) / (expected + rounding)


def _likelier_noise(fit: _Fit) -> Tensor:
    """The spectrum's own update, for the white noise. Under a mask it could not be told from a white signal."""
    posterior = fit.posterior
    found = mean_of_known(abs2(posterior.weights), posterior.sites.is_known)
    expected = mean_of_known(posterior.precisions, posterior.sites.is_known)
    return fit.noise * found / torch.where(expected > 0, expected, 1.0)


def _least_noise(spectrum: Tensor) -> Tensor:
    rounding = torch.finfo(spectrum.dtype).eps * spectrum.amax(-1, keepdim=True)
    return (_LEAST_NOISE_ROUNDINGS * rounding).clamp(min=_LEAST_NOISE)
