"""The steps that learn a spectrum, for problems that are solved in one piece.

    periodogram_f = S_f |a_f^H K^-1 y|^2 / (a_f^H K^-1 a_f)        S = smooth(periodogram)

The smoothing is this prior's group update: a frequency takes its variance from its neighbors. Tensors have the axes
(problems, blocks, entries). During the steps each vector of measurements has unit power, and so has a row of the
matrix. The numbers below were tuned on recorded instruments and speech, tones, autoregressions, NMR decays and a
seismic gather.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..likelihoods import Likelihood
from ..likelihoods.base import Reading
from ..messages import Prediction, Problem, State
from ..solver.batches import concatenate, map_leaves
from ..solver.frame import root_mean_square
from ..solver.loop import keep_freed_memory
from ..utilities.tensors import abs2, count_or
from .posterior import Grid, Posterior, Sites, under_mask, under_matrix

# What each problem chooses for itself, and from which values.
SMOOTHINGS = {
    # The standard deviation of a Gaussian kernel, in frequencies of the signal's own DFT: for pure tones, for music,
    # for resonances, and for colored noise.
    "width": (0.2, 0.65, 2.0, 6.0),
    # Likewise across slices, which are the frequencies of an axis that was transformed beforehand.
    "across": (0.0, 2.0, 6.0),
    # How much of its spectrum's shape a joint block takes from the mean of all.
    "shared": (0.0, 0.6, 1.0),
    # The share of the frequencies at which there is only white noise, which is taken out in the end.
    "floor": (0.0, 0.5),
}

# What else is told of each vector.
_FINDINGS = (
    "prediction_error",  # The mean squared error in predicting a measurement from the others,
    "expected_error",  # and the part of that which the posterior variance accounts for.
    "offset",
    "frame",  # The side of the longest one, or zero for a problem in one piece.
    "steps",
)

_FLOORS_FOR_DENOISING = (0.15, 0.5)
_FIRST_WIDTH = 0.4
_TAPERED_WIDTH = 0.85  # It is not searched, since frames of other lengths stand for other widths.

# A learned spectrum gathers white noise into many small peaks. To show its level it is smoothed, and that is raised.
_FLOOR_WIDTH = 1.0
_FLOOR_MARGIN = 1.5
_LEAST_KEPT = 0.03  # Of a frequency's variance, when the white noise is taken out of the spectrum.

# A spectrum fits the measurements that it was learned from better than others, and the more so the less it is
# smoothed. These are the logarithms of that gain for one that is not smoothed at all, as measured on unseen samples.
_DEVIANCE_OPTIMISM = 1.5
_ERROR_OPTIMISM = 2.4
_LEAST_FREEDOM = 0.1  # Of its freedom, a spectrum keeps this share even where it lies under the noise.

_FIRST_NOISE = 0.01  # Under a matrix.
_LEAST_NOISE = 1e-7
_LEAST_NOISE_ROUNDINGS = 50  # Of the spectrum's peak. In float32, less lets the factorization fail.
_LEAST_SITE_NOISE = 1e-10
_SITE_DAMPING = 0.3  # The share of the old site that is kept. Neighbors that all move at once overshoot.


class _Schedule(NamedTuple):
    """A step lowers the spectrum's valleys by up to 20 dB, and by less where the measurements are few."""

    before: int  # The steps before the one that settles the width,
    after: int  # and those after it.
    optimism: float  # Of the posterior variance, which takes the learned spectrum for the true one.


_SCHEDULES = {
    "tapered": _Schedule(5, 0, 1.5),
    "gaps": _Schedule(3, 1, 0.0),  # Smoothing widens the peaks by more than chance narrows them.
    "few samples": _Schedule(6, 3, 0.9),
    "matrix": _Schedule(5, 1, 0.9),  # More steps would drive the noise towards zero.
    "likelihood": _Schedule(8, 4, 0.9),
}

# How many entries of factorized matrices and spectra are worked at once.
_CPU_CHUNK = 2**20
_DEVICE_CHUNK = 2**26


class Data(NamedTuple):
    """Without a `matrix`, the measurements are samples and lie on the signal's grid."""

    y: Tensor  # Less its offset, and zero where it is not known. For an inexact reading, a value of the right size.
    is_known: Tensor
    is_exact: Tensor  # Known, and read as it is by the likelihood, if there is one.
    noise: Tensor | None  # (problems, blocks, 1), if it is given.
    smoothing: dict[str, Tensor]  # Each (problems, 1, 1): those of `SMOOTHINGS` that are not to be searched for.
    readings: Tensor  # The measurements as they were given,
    offset: Tensor | float = 0.0  # and what was taken out of each.
    matrix: Tensor | None = None  # (problems, blocks, M, N)
    is_stacked: bool = False  # Whether its rows are the real and then the imaginary parts of complex ones.

    def size(self) -> Tensor:
        """The root mean square (problems, blocks, 1) of the known measurements."""
        is_silent = (self.y == 0).all(-1, keepdim=True)
        size = root_mean_square(torch.where(is_silent, 1.0, self.y))  # Zeros would have no gradient.
        known_share = _known_count(self.is_known).to(size.dtype) / self.y.shape[-1]
        return torch.where(is_silent, 0.0, size / known_share.sqrt())

    def may_hide_noise(self, likelihood: Likelihood | None) -> bool:
        """Whether there may be a noise that was not given."""
        return self.noise is None and (likelihood is None or likelihood.needs_noise)


class _Fit(NamedTuple):
    posterior: Posterior
    noise: Tensor  # The posterior's, without what only keeps its factorization from failing.
    smoothing: dict[str, Tensor]


@dataclass(frozen=True)
class Iteration:
    """For problems of shape (problems, blocks * slices, M). If the grid's period is its shape, they are tapered."""

    grid: Grid
    most_known: int  # Of a vector's measurements,
    most_open: int  # and of those that are not exact.
    likelihood: Likelihood | None = None
    finds_noise: bool = True
    denoises: bool = False  # Whether nothing is missing, so that an answer without noise would be y itself.
    slices: int = 1

    def solve(self, data: Data) -> State:
        """The state's `prior` holds the "spectrum", and all of `SMOOTHINGS` and `_FINDINGS` for each vector."""
        problems, vectors, m = data.y.shape
        entries = m * self.grid.size
        if data.matrix is None:
            entries = min(self.most_known, self.most_open + self.grid.size - m) ** 2 + self.grid.size
        chunk = max(1, (_CPU_CHUNK if data.y.is_cpu else _DEVICE_CHUNK) // (entries * vectors))
        if torch.compiler.is_compiling():
            return self._solve_at_once(data)
        keep_freed_memory()
        chunks = [slice(first, first + chunk) for first in range(0, problems, chunk)]
        return concatenate([self._solve_at_once(_some(data, rows)) for rows in chunks])

    def _solve_at_once(self, data: Data) -> State:
        size = data.size()
        unit = torch.where(size > 0, size, 1.0)
        importance = _importance(size, self.slices)
        sites = Sites(data.y / unit, torch.zeros_like(data.y.real), data.is_known, data.is_exact)
        instrument = None
        if self.likelihood is not None:
            instrument = _Instrument(self.likelihood, data, unit)
            sites = instrument.first_sites(sites)
        fit, gain = self._start(data, unit, sites)

        choices = self._choices(data)
        for choice in choices:
            periodogram = _periodogram(fit, evens=data.matrix is None)
            if data.matrix is not None and self.finds_noise:
                fit = fit._replace(noise=_likelier_noise(fit))
            if instrument is not None:
                sites = instrument.next_sites(sites, fit.posterior.leave_one_inexact_out())
            if choice is None or choice in data.smoothing:
                smoothing = fit.smoothing if choice is None else {**fit.smoothing, choice: data.smoothing[choice]}
                fit = self._refit(fit._replace(smoothing=smoothing), periodogram, sites, choice)
            else:
                fit = self._best_refit(fit, periodogram, sites, choice, importance)
        return self._finish(fit, data, size, gain, len(choices))

    @property
    def _is_tapered(self) -> bool:
        return self.grid.period == self.grid.shape

    def _schedule(self, data: Data) -> _Schedule:
        if self.likelihood is not None:
            return _SCHEDULES["likelihood"]
        if data.matrix is not None:
            return _SCHEDULES["matrix"]
        if self._is_tapered:
            return _SCHEDULES["tapered"]
        return _SCHEDULES["gaps" if self.grid.size < 2 * data.y.shape[-1] else "few samples"]

    def _choices(self, data: Data) -> list[str | None]:
        """For each step, which of `SMOOTHINGS` it settles, if any."""
        # Vectors with few measurements need each other from the start, and they choose again when they know more.
        pooling: list[str | None] = []
        if data.y.shape[-2] > self.slices:
            pooling.append("shared")
        if self.slices > 1:
            pooling.append("across")
        before, after, _ = self._schedule(data)
        choices = pooling + [None] * (before - len(pooling))
        choices.append(None if self._is_tapered and "width" not in data.smoothing else "width")
        choices += pooling + [None] * after
        if self.finds_noise:
            choices.append("floor")
        return choices

    def _start(self, data: Data, unit: Tensor, sites: Sites) -> tuple[_Fit, Tensor | float]:
        """The fit with a flat spectrum, and the factor that was taken out of the matrix."""
        if data.noise is not None:
            noise = data.noise / unit / unit
        elif self.finds_noise and data.matrix is not None:
            noise = torch.full_like(unit, _FIRST_NOISE)
        else:
            noise = torch.zeros_like(unit)
        smoothing = {name: torch.zeros_like(unit[:, :1]) for name in SMOOTHINGS}
        smoothing["width"] = torch.full_like(unit[:, :1], _TAPERED_WIDTH if self._is_tapered else _FIRST_WIDTH)

        flat = unit.new_ones(*unit.shape[:-1], self.grid.size)
        given = (flat, noise + _least_noise(flat), sites)
        if data.matrix is None:
            return _Fit(under_mask(self.grid, self.most_known, self.most_open, *given), noise, smoothing), 1.0
        gain = _row_norm(data.matrix)
        return _Fit(under_matrix(self.grid, data.matrix / gain.unsqueeze(-1), *given), noise, smoothing), gain

    def _refit(self, fit: _Fit, periodogram: Tensor, sites: Sites, choice: str | None) -> _Fit:
        spectrum = smoothed(periodogram, fit.smoothing, self.grid, self.slices)
        noise = fit.noise
        if choice == "floor":
            spectrum, floor = _without_floor(spectrum, fit.smoothing["floor"], self.grid)
            noise = noise + floor
        least_noise = _least_noise(periodogram)  # The spectrum's own would favor the flattest candidate.
        return _Fit(fit.posterior.under(spectrum, noise + least_noise, sites), noise, fit.smoothing)

    def _best_refit(self, fit: _Fit, periodogram: Tensor, sites: Sites, choice: str, importance: Tensor) -> _Fit:
        """For each problem, the candidate that should predict best, by Akaike's form of leaving one out."""

        def refit_with(values: Tensor) -> _Fit:
            return self._refit(fit._replace(smoothing={**fit.smoothing, choice: values}), periodogram, sites, choice)

        values = _FLOORS_FOR_DENOISING if choice == "floor" and self.denoises else SMOOTHINGS[choice]
        best = fit.smoothing[choice]
        least = torch.full_like(best, torch.inf)
        candidates = [refit_with(torch.full_like(best, value)) for value in values]
        for value, candidate in zip(values, candidates, strict=True):
            by_chance = _DEVIANCE_OPTIMISM * _known_count(sites.is_known) * self._freedom(candidate)
            deviance = (candidate.posterior.deviance() + by_chance).detach()
            score = (deviance * importance).sum(-2, keepdim=True)
            best = torch.where(score < least, value, best)
            least = least.fmin(score)

        for value, candidate in zip(values, candidates, strict=True):
            if count_or(best != value, otherwise=1) == 0:  # All agree, so the work need not be done again.
                return candidate
        return refit_with(best)

    def _freedom(self, fit: _Fit) -> Tensor:
        """How closely the spectrum can follow chance, from 0 to 1, for each vector."""
        spectrum = fit.posterior.spectrum
        above_noise = (spectrum / (spectrum + fit.noise + _LEAST_NOISE)).mean(-1, keepdim=True)
        averaged = _frequencies_averaged(fit.smoothing, self.grid, spectrum.shape[-2] // self.slices, self.slices)
        return (_LEAST_FREEDOM + (1 - _LEAST_FREEDOM) * above_noise) / averaged

    def _finish(self, fit: _Fit, data: Data, size: Tensor, gain: Tensor | float, steps: int) -> State:
        """Back in the units of the data."""
        posterior = fit.posterior
        sites = posterior.sites
        freedom = self._freedom(fit)

        # An inexact reading counts by how far it moves its prediction, and by what it leaves open.
        prediction = posterior.leave_one_out()
        pull = prediction.variance / (prediction.variance + sites.noise)
        error = mean_of_known(abs2(pull * (sites.y - prediction.mean)) + pull * sites.noise, sites.is_known)
        expected = (mean_of_known(prediction.variance, sites.is_known) - fit.noise).clamp(min=0)
        on_unseen = (_ERROR_OPTIMISM * freedom).exp() * size.square()

        # The periodogram gives a tone its whole power, of which the steps need only a part.
        spectrum = smoothed(_periodogram(fit, evens=False), fit.smoothing, self.grid, self.slices)
        signal_size = size / gain
        variance = posterior.variance().clamp(min=0) * (self._schedule(data).optimism * freedom).exp()
        return as_state(
            x=posterior.mean() * signal_size,
            variance=variance * signal_size.square(),
            noise_variance=fit.noise * size.square(),
            prior={
                **dict.fromkeys(_FINDINGS, torch.zeros_like(size)),
                "prediction_error": error * on_unseen,
                "expected_error": expected * on_unseen,
                "steps": torch.full_like(size, steps),
                "spectrum": resampled(spectrum, self.grid.period, self.grid.shape) * signal_size.square(),
                **{name: value.expand_as(size) for name, value in fit.smoothing.items()},
            },
        )


def as_state(x: Tensor, variance: Tensor, **fields: Any) -> State:
    """Of a signal that has no zeros."""
    ones = variance.new_ones(()).expand_as(variance)
    return State(x=x, variance=variance, support_probability=ones, extrinsic=ones, residual=None, **fields)


def blank_state(y: Tensor, n: int) -> State:
    """Zeros for all that `Iteration.solve` finds."""
    x = y.new_zeros(*y.shape[:-1], n)
    level = x.real[..., :1]
    prior = {"spectrum": x.real, **dict.fromkeys((*SMOOTHINGS, *_FINDINGS), level)}
    return as_state(x, x.real, noise_variance=level, prior=prior)


def _some(data: Data, rows: slice) -> Data:
    return map_leaves(lambda values: values[rows], data)


def _known_count(is_known: Tensor) -> Tensor:
    """(..., 1), and at least one, so that it can be divided by."""
    return is_known.sum(-1, keepdim=True).clamp(min=1)


def mean_of_known(values: Tensor, is_known: Tensor) -> Tensor:
    return torch.where(is_known, values, 0.0).sum(-1, keepdim=True) / _known_count(is_known)


def _row_norm(matrix: Tensor) -> Tensor:
    """The root mean square (..., 1) of the norms of the rows that are not zero."""
    peak = matrix.detach().abs().amax((-2, -1), keepdim=True)
    peak = torch.where(peak > 0, peak, 1.0)
    energies = abs2(matrix / peak).sum(-1)
    energy = mean_of_known(energies, energies > 0)
    return peak.squeeze(-1) * torch.where(energy > 0, energy, 1.0).sqrt()


def _importance(size: Tensor, slices: int) -> Tensor:
    """Blocks count alike, whatever their units. The slices of one count by their power, as they do in its error."""
    sizes = size.detach().reshape(len(size), -1, slices)
    relative = (sizes / root_mean_square(sizes)).nan_to_num(0.0)
    return relative.square().reshape(size.shape)


def _periodogram(fit: _Fit, evens: bool) -> Tensor:
    """A frequency that no measurement sees keeps its variance.

    If it `evens`, it goes halfway towards giving each frequency an even share of the samples. Step by step, a few
    would otherwise take them all, which costs half a decibel. That applies only where the spectrum holds the noise
    too, since a frequency that lies under a noise rightly has no share.
    """
    posterior = fit.posterior
    expected = posterior.expected_squares().clamp(min=0)
    limits = torch.finfo(expected.dtype)
    rounding = 10 * limits.eps * expected.amax(-1, keepdim=True) + limits.tiny**0.25
    periodogram = posterior.spectrum * (abs2(posterior.correlations) + rounding) / (expected + rounding)
    if not evens:
        return periodogram
    shares = (posterior.spectrum * expected).clamp(min=limits.eps)
    factors = (shares.mean(-1, keepdim=True) / shares).sqrt()
    holds_noise = (fit.noise + posterior.sites.noise == 0).all(-1, keepdim=True)
    return periodogram * torch.where(holds_noise, factors, 1.0)


def _likelier_noise(fit: _Fit) -> Tensor:
    """The spectrum's own update, for the white noise. Under a mask it could not be told from a white signal."""
    posterior = fit.posterior
    found = mean_of_known(abs2(posterior.weights), posterior.sites.is_known)
    expected = mean_of_known(posterior.precisions(), posterior.sites.is_known)
    return fit.noise * found / torch.where(expected > 0, expected, 1.0)


def _least_noise(spectrum: Tensor) -> Tensor:
    rounding = torch.finfo(spectrum.dtype).eps * spectrum.amax(-1, keepdim=True)
    return (_LEAST_NOISE_ROUNDINGS * rounding).clamp(min=_LEAST_NOISE)


def smoothed(periodogram: Tensor, smoothing: dict[str, Tensor], grid: Grid, slices: int) -> Tensor:
    """The spectrum from a periodogram (problems, blocks * slices, L). Each vector keeps its power."""
    power = periodogram.mean(-1, keepdim=True)
    shapes = _with_unit_mean(periodogram).unflatten(-2, (-1, slices))
    if shapes.shape[-3] > 1:
        shapes = torch.lerp(shapes, shapes.mean(-3, keepdim=True), smoothing["shared"].unsqueeze(-1))
    if slices > 1:
        shapes = _blurred(shapes, smoothing["across"], axis=-2)
    shapes = _over_frequencies(shapes.flatten(-3, -2), smoothing["width"], grid)
    return power * _with_unit_mean(shapes)


def _without_floor(spectrum: Tensor, floor: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """The spectrum less a white noise that covers the lowest share `floor` of its frequencies, and that noise."""
    levels = _over_frequencies(spectrum, torch.full_like(floor, _FLOOR_WIDTH), grid).sort(-1).values
    index = (floor * grid.size).long().expand(*spectrum.shape[:-1], 1)
    noise = torch.where(floor > 0, _FLOOR_MARGIN * levels.gather(-1, index), 0.0)
    return (spectrum - noise).maximum(_LEAST_KEPT * spectrum), noise


def _frequencies_averaged(smoothing: dict[str, Tensor], grid: Grid, blocks: int, slices: int) -> Tensor:
    """How many independent values of the periodogram make up one of the spectrum."""
    count = _under_kernel(smoothing["width"]) ** len(grid.shape)
    if slices > 1:
        count = count * _under_kernel(smoothing["across"])
    of_another = smoothing["shared"] / blocks
    of_its_own = 1 - smoothing["shared"] + of_another
    return count / (of_its_own.square() + (blocks - 1) * of_another.square())


def _under_kernel(width: Tensor) -> Tensor:
    """One over the sum of a wide kernel's squared weights is sqrt(4 pi) widths, and a narrow one still holds one."""
    return (1 + 4 * math.pi * width.square()).sqrt()


def _over_frequencies(spectrum: Tensor, widths: Tensor, grid: Grid) -> Tensor:
    spectrum = spectrum.unflatten(-1, grid.period)
    for axis in range(-len(grid.shape), 0):
        oversampling = grid.period[axis] / grid.shape[axis]
        spectrum = _blurred(spectrum, widths * oversampling, axis)
    return spectrum.flatten(-len(grid.shape))


def _blurred(values: Tensor, widths: Tensor, axis: int) -> Tensor:
    """A circular Gaussian filter along `axis`, with a width for each problem on the first axis."""
    values = values.movedim(axis, -1)
    length = values.shape[-1]
    index = torch.arange(length, dtype=values.dtype, device=values.device)
    distances = index.minimum(length - index)
    widths = widths.reshape(-1, *(1,) * (values.ndim - 1)).clamp(min=0.01)
    kernel = (-0.5 * (distances / widths).square()).softmax(-1)
    blurred = torch.fft.irfft(torch.fft.rfft(values) * torch.fft.rfft(kernel), length)
    return blurred.clamp(min=0).movedim(-1, axis)


def _with_unit_mean(values: Tensor) -> Tensor:
    mean = values.mean(-1, keepdim=True)
    return values / torch.where(mean > 0, mean, 1.0)


def resampled(spectrum: Tensor, sides: tuple[int, ...], new_sides: tuple[int, ...]) -> Tensor:
    """A flat spectrum on another number of frequencies. Each new one gets the mean of those that are nearest to it."""
    spectrum = spectrum.unflatten(-1, sides)
    for axis in range(-len(sides), 0):
        spectrum = _resampled_line(spectrum.movedim(axis, -1), new_sides[axis]).movedim(-1, axis)
    return spectrum.flatten(-len(sides))


def _resampled_line(spectrum: Tensor, new_side: int) -> Tensor:
    side = spectrum.shape[-1]
    if new_side >= side:
        index = torch.arange(new_side, device=spectrum.device)
        nearest = (2 * index * side + new_side) // (2 * new_side)
        return spectrum[..., nearest % side]

    # Differences of the running sum, at the new bins' edges. The first bin reaches around, so two periods are summed.
    ratio = side / new_side
    index = torch.arange(new_side + 1, dtype=spectrum.dtype, device=spectrum.device)
    edges = side + 0.5 + (index - 0.5) * ratio
    cells = edges.long().clamp(max=2 * side - 1)
    twice = spectrum.tile(2)
    sums = twice.cumsum(-1)[..., cells] - (cells + 1 - edges) * twice[..., cells]
    return sums.diff().clamp(min=0) / ratio


class _Instrument:
    """A likelihood's inexact readings as Gaussian sites, by expectation propagation.

    The white noise is learned with the spectrum. So the likelihood is shown predictions of `A x + w`, and no other.
    """

    def __init__(self, likelihood: Likelihood, data: Data, unit: Tensor) -> None:
        self.likelihood = likelihood
        self.offset = data.offset / unit
        m = data.y.shape[-1] // 2 if data.is_stacked else data.y.shape[-1]
        parts = torch.where(in_parts(data.is_known, m), in_parts(data.readings, m), math.nan)
        reading = Reading(parts, unit.unsqueeze(-1))

        ones = torch.ones_like(unit)
        floor = _LEAST_SITE_NOISE * ones
        no_operator: Any = None  # A likelihood reads only the problem's y and floor.
        self.problem = Problem(data.y, no_operator, ones, ones, ones, floor)
        blank = as_state(ones, ones, noise_variance=floor, prior={})
        self.state, _ = likelihood.start(blank, self.problem, reading, 1 + abs2(self.offset))

    def first_sites(self, sites: Sites) -> Sites:
        """From the prediction that every measurement is its offset, with unit variance."""
        y, noise = self._stand_ins(Prediction(torch.zeros_like(sites.y), torch.ones_like(sites.noise)))
        return _with_inexact(sites, y, noise)

    def next_sites(self, sites: Sites, prediction: Prediction) -> Sites:
        new_y, new_noise = self._stand_ins(prediction)
        old_weight = _SITE_DAMPING / sites.noise.clamp(min=_LEAST_SITE_NOISE)
        new_weight = (1 - _SITE_DAMPING) / new_noise
        noise = 1 / (old_weight + new_weight)
        return _with_inexact(sites, (old_weight * sites.y + new_weight * new_y) * noise, noise)

    def _stand_ins(self, prediction: Prediction) -> tuple[Tensor, Tensor]:
        with_offset = prediction._replace(mean=prediction.mean + self.offset)
        answered = self.likelihood.answer(self.state, self.problem, lambda *_: with_offset)
        self.state = self.state._replace(likelihood=answered.likelihood)
        y, noise = answered.measurements(self.problem)
        return y - self.offset, noise.clamp(min=_LEAST_SITE_NOISE)


def in_parts(values: Tensor, m: int) -> Tensor:
    """From complex, stacked or real vectors to (..., parts, m), as a likelihood reads them."""
    return torch.stack([values.real, values.imag], -2) if values.is_complex() else values.unflatten(-1, (-1, m))


def _with_inexact(sites: Sites, y: Tensor, noise: Tensor) -> Sites:
    is_inexact = sites.is_known & ~sites.is_exact
    return sites._replace(y=torch.where(is_inexact, y, sites.y), noise=torch.where(is_inexact, noise, 0.0))
