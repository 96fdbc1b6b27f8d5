"""The steps that learn a spectrum. Each ends with the posterior under the new one.

    periodogram_f = S_f |a_f^H K^-1 y|^2 / (a_f^H K^-1 a_f)        S = smooth(periodogram)

Each vector of measurements has unit power here, and so has a row of the matrix. The numbers below were tuned on
recorded instruments, tones, autoregressions, NMR decays and a seismic gather.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..likelihoods import Likelihood
from ..likelihoods.base import Reading
from ..messages import Problem, State, Step
from ..operators import Dense
from ..utilities.tensors import abs2, count_or, inner
from . import readings
from .data import Levels, known_count, mean_of_known
from .grid import Grid, resampled
from .posterior import GaussianPosterior, Sites
from .rows import under_matrix
from .samples import under_mask
from .smoothing import Smoothing, frequencies_averaged, smoothed, without_floor

# The first steps are shared by all candidates, with this smoothing.
_FIRST_SMOOTHING = {"width": 0.4, "across": 0.0, "shared": 0.0, "floor": 0.0}
_CANDIDATES = {
    "width": (0.2, 0.65, 2.0, 6.0),  # For pure tones, for music, for resonances, and for colored noise.
    "across": (0.0, 2.0, 6.0),
    "shared": (0.0, 0.6, 1.0),
    "floor": (0.0, 0.5),
}
_FLOORS_FOR_DENOISING = (0.15, 0.5)

# A spectrum fits the measurements that it was learned from better than others, and the more so the less it is
# smoothed. These are the logarithms of that gain for one that is not smoothed at all, as measured on unseen samples.
_DEVIANCE_OPTIMISM = 1.5
_ERROR_OPTIMISM = 2.4
_VARIANCE_OPTIMISM = 0.9
_LEAST_FREEDOM = 0.1  # Of its freedom, a spectrum keeps this share even where it lies under the noise.

_LEAST_NOISE = 1e-7
_LEAST_NOISE_ROUNDINGS = 50  # Of the spectrum's peak. In float32, less lets the factorization fail.


class _Schedule(NamedTuple):
    """The steps before and after the one that chooses the width."""

    shared: int
    later: int


# A step lowers the spectrum's valleys by up to 20 dB, and by less where the measurements are few.
_FOR_GAPS = _Schedule(3, 1)
_FOR_FEW_SAMPLES = _Schedule(6, 3)
_FOR_A_MATRIX = _Schedule(5, 1)  # More would drive the noise towards zero.
_FOR_A_LIKELIHOOD = _Schedule(8, 4)


class Constants(NamedTuple):
    sites: Sites
    reading: Reading | None
    importance: Tensor  # (problems, blocks, 1): of each vector, when the problem chooses its smoothing.
    given: dict[str, Tensor]


class _SpectrumFit(NamedTuple):
    """The stage's share of the state."""

    make_posterior: Callable[[Tensor, Tensor, Sites], GaussianPosterior]
    spectrum: Tensor
    noise: Tensor
    smoothing: Smoothing
    posterior: GaussianPosterior


@dataclass(frozen=True)
class Iteration:
    """For problems of shape (problems, blocks * slices, M)."""

    grid: Grid
    most_known: int  # Measurements of a vector.
    likelihood: Likelihood | None = None
    finds_noise: bool = True
    denoises: bool = False  # Whether nothing is missing, so that an answer without noise would be y itself.
    slices: int = 1

    def steps(self, problem: Problem) -> list[Step]:
        # Vectors with few measurements need each other from the start, and they choose again when they know more.
        pooling = []
        if problem.y.shape[-2] > self.slices:
            pooling.append("shared")
        if self.slices > 1:
            pooling.append("across")

        schedule = self._schedule(problem)
        choices: list[str | None] = [*pooling]
        choices += [None] * (schedule.shared - len(pooling))
        choices += ["width", *pooling]
        choices += [None] * schedule.later
        if self.finds_noise:
            choices.append("floor")
        return [self._start, *(partial(self._learn, choice) for choice in choices), self._finish]

    def _schedule(self, problem: Problem) -> _Schedule:
        if self.likelihood is not None:
            return _FOR_A_LIKELIHOOD
        if isinstance(problem.operator, Dense):
            return _FOR_A_MATRIX
        has_short_period = self.grid.size < 2 * problem.y.shape[-1]
        return _FOR_GAPS if has_short_period else _FOR_FEW_SAMPLES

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
        ones = torch.ones_like(noise[:, :1])
        smoothing = Smoothing(**{name: value * ones for name, value in _FIRST_SMOOTHING.items()})
        posterior = make_posterior(spectrum, noise + _least_noise(spectrum), sites)
        return state._replace(stage=_SpectrumFit(make_posterior, spectrum, noise, smoothing, posterior))

    def _learn(self, choice: str | None, state: State, problem: Problem) -> State:
        """One step. If it has a `choice`, it first settles that field of the smoothing."""
        fit: _SpectrumFit = state.stage
        periodogram = _periodogram(fit)
        if not isinstance(problem.operator, Dense):
            periodogram = periodogram * _evening(fit)
        elif self.finds_noise:
            fit = fit._replace(noise=_likelier_noise(fit))
        sites = fit.posterior.sites
        if self.likelihood is not None:
            prediction = fit.posterior.leave_one_inexact_out()
            state, sites = readings.next_sites(self.likelihood, state, problem, prediction, sites)

        least_noise = _least_noise(periodogram)  # One for all candidates, or it would favor the flattest.

        def fit_with(smoothing: Smoothing) -> _SpectrumFit:
            spectrum = smoothed(periodogram, smoothing, self.grid, self.slices)
            noise = fit.noise
            if choice == "floor":
                spectrum, floor = without_floor(spectrum, smoothing.floor, self.grid)
                noise = noise + floor
            posterior = fit.make_posterior(spectrum, noise + least_noise, sites)
            return _SpectrumFit(fit.make_posterior, spectrum, noise, smoothing, posterior)

        given = problem.constants.given
        if choice is None:
            new = fit_with(fit.smoothing)
        elif choice in given:
            new = fit_with(fit.smoothing._replace(**{choice: given[choice]}))
        else:
            new = self._best(choice, fit.smoothing, fit_with, problem.constants.importance)
        return state._replace(stage=new)

    def _best(
        self, name: str, old: Smoothing, fit_with: Callable[[Smoothing], _SpectrumFit], importance: Tensor
    ) -> _SpectrumFit:
        """For each problem, the candidate that is expected to predict unseen measurements best."""
        values = self._candidates(name)
        best = getattr(old, name)
        least = torch.full_like(best, torch.inf)
        fits = [fit_with(old._replace(**{name: torch.full_like(best, value)})) for value in values]
        for value, fit in zip(values, fits, strict=True):
            score = (self._expected_deviance(fit).detach() * importance).sum(-2, keepdim=True)
            best = torch.where(score < least, value, best)
            least = least.fmin(score)

        for value, fit in zip(values, fits, strict=True):
            if count_or(best != value, otherwise=1) == 0:  # All agree, so the work need not be done again.
                return fit
        return fit_with(old._replace(**{name: best}))

    def _candidates(self, name: str) -> tuple[float, ...]:
        if name == "floor" and self.denoises:
            return _FLOORS_FOR_DENOISING
        return _CANDIDATES[name]

    def _expected_deviance(self, fit: _SpectrumFit) -> Tensor:
        """Akaike's form of leaving one out."""
        count = known_count(fit.posterior.sites.is_known)
        return fit.posterior.deviance() + _DEVIANCE_OPTIMISM * count * self._freedom(fit)

    def _freedom(self, fit: _SpectrumFit) -> Tensor:
        """How closely the spectrum can follow chance, from 0 to 1, for each vector."""
        total = fit.spectrum + fit.noise + _LEAST_NOISE
        above_noise = (fit.spectrum / total).mean(-1, keepdim=True)
        blocks = fit.spectrum.shape[-2] // self.slices
        averaged = frequencies_averaged(fit.smoothing, self.grid, blocks, self.slices)
        return (_LEAST_FREEDOM + (1 - _LEAST_FREEDOM) * above_noise) / averaged

    def _finish(self, state: State, problem: Problem) -> State:
        fit: _SpectrumFit = state.stage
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

        # The periodogram gives a tone its whole power, of which the steps need only a part.
        spectrum = smoothed(_periodogram(fit), fit.smoothing, self.grid, self.slices)
        spectrum = resampled(spectrum, self.grid.period, self.grid.shape)
        found = {"spectrum": spectrum, **levels._asdict(), **fit.smoothing._asdict()}
        return state._replace(x=x, variance=variance * self._variance_factor(fit, problem), prior=found)

    def _variance_factor(self, fit: _SpectrumFit, problem: Problem) -> Tensor:
        """The posterior variance takes the spectrum for the true one, which it is not."""
        if self._schedule(problem) is not _FOR_GAPS:
            return (_VARIANCE_OPTIMISM * self._freedom(fit)).exp()
        # Here smoothing widens the peaks by more than chance narrows them. This is the likeliest scale of K.
        sites = fit.posterior.sites
        return mean_of_known(inner(sites.y, fit.posterior.weights), sites.is_known)


def _periodogram(fit: _SpectrumFit) -> Tensor:
    """A frequency that no measurement sees keeps its variance."""
    expected = fit.posterior.expected_squares.clamp(min=0)
    limits = torch.finfo(expected.dtype)
    rounding = 10 * limits.eps * expected.amax(-1, keepdim=True) + limits.tiny**0.25
    return fit.spectrum * (abs2(fit.posterior.correlations) + rounding) / (expected + rounding)


def _evening(fit: _SpectrumFit) -> Tensor:
    """A factor for each frequency, which goes halfway towards giving each an even share of the samples.

    Step by step, a few frequencies would otherwise take them all, which costs half a decibel. It applies only where
    the spectrum holds the noise too, since one that lies under a noise rightly has no share.
    """
    shares = fit.spectrum * fit.posterior.expected_squares
    shares = shares.clamp(min=torch.finfo(shares.dtype).eps)
    factors = (shares.mean(-1, keepdim=True) / shares).sqrt()
    holds_noise = (fit.noise + fit.posterior.sites.noise == 0).all(-1, keepdim=True)
    return torch.where(holds_noise, factors, 1.0)


def _likelier_noise(fit: _SpectrumFit) -> Tensor:
    """The spectrum's own update, for the white noise. Under a mask it could not be told from a white signal."""
    posterior = fit.posterior
    found = mean_of_known(abs2(posterior.weights), posterior.sites.is_known)
    expected = mean_of_known(posterior.precisions, posterior.sites.is_known)
    return fit.noise * found / torch.where(expected > 0, expected, 1.0)


def _least_noise(spectrum: Tensor) -> Tensor:
    rounding = torch.finfo(spectrum.dtype).eps * spectrum.amax(-1, keepdim=True)
    return (_LEAST_NOISE_ROUNDINGS * rounding).clamp(min=_LEAST_NOISE)
