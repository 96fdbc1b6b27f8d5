"""Testing an answer on rows that it has not seen. Methods choose by this, and the checks judge by it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..likelihoods import Likelihood
from ..operators import Blocks, Operator
from ..operators.rows import take_rows
from ..solver import Result
from ..utilities.checks import seeded
from ..utilities.tensors import abs2, real_type, with_precision
from .problem import InverseProblem, measured_power, noise_of

LEAST_ROWS = 8  # With fewer, none can be spared.
CHOOSING = 2  # The seed of the rows that choose among candidates. Those of the checks would flatter the winner.

_CLEAR_LEAD = 2.0  # In standard errors, for a candidate to beat a simpler one.
_WORST_ERROR = 2.0  # Over the power of the held-out rows. No one failure counts for more.

_DOMINANT = 40  # A row's response to smooth signals, over the median row's.
_SMOOTH_PROBES = 4


class Split(NamedTuple):
    whole: InverseProblem
    kept: InverseProblem  # A solve of this does not see the rows that are held out.
    held: Tensor  # (M,)
    live_share: float  # Of the rows that are not all zero. Functions often keep those that their mask has emptied.

    def residuals(self, x: Tensor) -> Tensor:
        """On the held-out rows."""
        return (self.whole.y - self.whole.operator(x))[..., self.held]

    def pick(self, problems: Tensor) -> "Split":
        """For some problems of the flattened batch."""
        whole, kept = self.whole.pick((self.whole, self.kept), problems)
        return self._replace(whole=whole, kept=kept)


def split_rows(problem: InverseProblem, share: float = 0.1, seed: int = 0) -> Split:
    """The choice depends on the operator alone, so it is the same for a problem whatever else is in its batch."""
    operator, y = problem.operator, problem.y
    unit = operator.phi if isinstance(operator, Blocks) else operator  # Every block loses the same rows.
    grid = operator.block if isinstance(operator, Blocks) else problem.grid
    held_in_unit, live_share = _choose_rows(unit, grid, y, share, seed)
    held = held_in_unit.repeat(y.shape[-1] // len(held_in_unit))
    if problem.likelihood is not None:  # Its limits are those of all rows, so they stay, as missing values.
        return Split(problem, problem._replace(y=torch.where(held, math.nan, y)), held, live_share)
    fewer = take_rows(unit, (~held_in_unit).nonzero().flatten())
    if isinstance(operator, Blocks):
        fewer = Blocks(fewer, operator.grid, operator.block)
    return Split(problem, problem._replace(operator=fewer, y=y[..., ~held]), held, live_share)


def row_classes(operator: Operator, like: Tensor) -> tuple[Tensor, Tensor]:
    """A label for each row, the same for equal and for conjugate rows; and what they measure of a random signal."""
    probe = torch.randn(operator.shape[1], generator=seeded(1), dtype=real_type(like.dtype), device="cpu")
    image = operator(probe.to(like.device)).reshape(-1, operator.shape[0])[0]
    keys = image.real.abs() + 0.618 * image.imag.abs() if image.is_complex() else image.abs()
    keys, order = keys.sort()
    is_new = keys.diff(prepend=-keys[-1:]) > 20 * torch.finfo(keys.dtype).eps * keys.median()
    return torch.empty_like(order).scatter(0, order, is_new.cumsum(0)), image


def smooth_probes(grid: tuple[int, ...], count: int, amplitude: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """Random signals (count, N), the same at every call, with this `amplitude` at each frequency."""
    frequencies = torch.meshgrid(*(torch.fft.fftfreq(side, device="cpu") for side in grid), indexing="ij")
    white = torch.randn(count, *grid, generator=seeded(2), dtype=torch.complex64, device="cpu")
    spectra = amplitude(torch.stack(frequencies).norm(dim=0)) * white
    signals = torch.fft.ifftn(spectra, dim=tuple(range(1, white.ndim))).real
    return signals.flatten(1).to(like.device, real_type(like.dtype))


def _choose_rows(
    operator: Operator, grid: tuple[int, ...], like: Tensor, share: float, seed: int
) -> tuple[Tensor, float]:
    """Equal and conjugate rows go together, since one would give the other away."""
    m = operator.shape[0]
    labels, image = row_classes(operator, like)
    is_live = (image != 0) | bool(operator.batch_shape)
    live_count = max(1, int(is_live.sum()))

    # The rows with the lowest lots are held out. Dominant and empty ones come last.
    lots = torch.rand(m + 1, generator=seeded(seed), device="cpu").to(like.device)
    is_dominant = _are_dominant(operator, grid, is_live, like)
    lots = lots.index_fill(0, labels[is_dominant], 1.5)[labels] + 2 * ~is_live
    count = min(m, max(2, round(share * live_count)))
    held = lots <= lots.topk(count, largest=False, sorted=False).values.max()
    if 2 * held.sum() > m:  # The rows are nearly all the same.
        held = torch.arange(m, device=like.device) % 10 == 0
    return held, live_count / m


def _are_dominant(operator: Operator, grid: tuple[int, ...], is_live: Tensor, like: Tensor) -> Tensor:
    """The few rows, such as the lowest frequencies, that dwarf the others. No solve can do without them."""
    if not (grid and is_live.any()):
        return torch.zeros_like(is_live)
    probes = smooth_probes(grid, _SMOOTH_PROBES, lambda frequency: 1 / (frequency + 1 / max(grid)), like)
    probes = probes.unflatten(0, (-1, *(1,) * len(operator.batch_shape)))
    power = abs2(operator(probes)).reshape(-1, operator.shape[0]).mean(0)
    return power > _DOMINANT * power[is_live].median()


class Evidence(NamedTuple):
    """Each is (..., 1): a mean over a vector's held-out rows."""

    error: Tensor  # The squared residual.
    expected: Tensor  # The part of it that the answer's variance accounts for,
    noise: Tensor  # and the part that its noise does.
    power: Tensor  # What the error would be for an answer of zero.
    drift: Tensor  # The squared distance, as A sees it, between that answer and the one from all rows.
    rows: Tensor  # How many real numbers these are means of.

    def total(self, axes: tuple[int, ...]) -> "Evidence":
        """Summed over each problem's blocks."""
        return Evidence(*(values.sum(axes) for values in self))

    @property
    def scatter(self) -> Tensor:
        """The relative standard deviation of a mean of so many squares."""
        return (2 / self.rows).sqrt()

    def lead_over(self, holder: "Evidence", axes: tuple[int, ...]) -> Tensor:
        """`lead` for the vectors on these `axes` together, each of which counts alike."""
        return lead(self._relative_error(axes), holder._relative_error(axes), self.total(axes).scatter)

    def _relative_error(self, axes: tuple[int, ...]) -> Tensor:
        """A mean and not of logarithms, or a few exact answers would make up for many failures."""
        relative = (self.error / self.power).masked_fill(self.power == 0, 0.0)
        return relative.nan_to_num(_WORST_ERROR).clamp(max=_WORST_ERROR).mean(axes)


def lead(error: Tensor, holders_error: Tensor, scatter: Tensor) -> Tensor:
    """By how many decibels a candidate predicts better than the simpler one that holds the place, beyond chance.

    It wins where this is positive. `scatter` is the standard error of the logarithm of the errors' ratio.
    """
    tiny = torch.finfo(error.dtype).tiny
    gain = (holders_error + tiny).log() - (error + tiny).log()
    return 10 / math.log(10) * (gain - _CLEAR_LEAD * scatter)


def held_out_evidence(split: Split, partial: Result, x: Tensor | None = None) -> Evidence:
    """`partial` is the answer to the rows that were kept, and `x`, if there is one, that to all rows."""
    problem, held = split.whole, split.held
    operator = problem.operator
    y = problem.y[..., held]
    partial_x = with_precision(partial.x, y.dtype)
    predicted = operator(partial_x)
    noise = noise_of(partial)
    expected = measured_power(operator, with_precision(partial.variance, y.dtype)) / split.live_share

    if problem.likelihood is None:
        error = _mean_square(y - predicted[..., held])
        power = _mean_square(y)
    else:
        readings = torch.where(held, problem.y, math.nan)
        error = (expected + noise) * _surprise(problem.likelihood, readings, predicted, expected, noise)
        power = _mean_square(predicted) + error
    drift = torch.zeros_like(error) if x is None else measured_power(operator, abs2(x - partial_x))
    rows = (~y.isnan()).sum(-1, keepdim=True).to(error.dtype) * _parts(y)
    share = split.live_share
    return Evidence(error * share, expected * share, noise * share, power * share, drift, rows.clamp(min=1))


def evidence_from_misfit(problem: InverseProblem, result: Result) -> Evidence:
    """What leaving out each row would show, worked out from the misfit. That holds for AMP, and for tall matrices."""
    operator = problem.operator
    y = problem.y if problem.likelihood is None else problem.y.nan_to_num(0.0)
    m = operator.shape[0]
    misfit = _mean_square(y - operator(with_precision(result.x, y.dtype)) if y.numel() else y)
    expected = measured_power(operator, with_precision(result.variance, y.dtype))
    if problem.is_tall:  # Each nonzero has taken up one of the rows, at most.
        used = result.support_probability.sum(-1, keepdim=True) / m
        error = misfit / (1 - used.clamp(max=0.5)).square()
        expected = expected.maximum(error * used)
    else:  # AMP's residual leaves each row out by itself. The misfit is that, shrunk by 1 - expected / error.
        error = (misfit.sqrt() + (misfit + 4 * expected).sqrt()).square() / 4
    noise = (error - expected).clamp(min=0) if result.noise_variance is None else noise_of(result)
    rows = torch.full_like(error, m * _parts(y))
    return Evidence(error, expected, noise, _mean_square(y), torch.zeros_like(error), rows)


def _mean_square(values: Tensor) -> Tensor:
    return abs2(values).mean(-1, keepdim=True)


def _parts(values: Tensor) -> int:
    return 2 if values.is_complex() else 1


def _surprise(likelihood: Likelihood, y: Tensor, predicted: Tensor, variance: Tensor, noise: Tensor) -> Tensor:
    """How much more the readings move the prediction than they should. For Gaussian noise, residual over variance."""
    is_known = ~y.isnan()
    total = (variance + noise) / _parts(y)
    predicted = predicted.to(y.dtype) if y.is_complex() else predicted.real
    if y.is_complex():
        y = torch.stack([y.real, y.imag])
        predicted = torch.stack([predicted.real, predicted.imag])
    # Only the sum matters to the readings, and this way neither part vanishes beside the other.
    half = (total / 2).clamp(min=torch.finfo(y.dtype).tiny ** 0.5)
    mean, left = likelihood.posterior(y.nan_to_num(0.0), predicted, half, half)
    found = (abs2(mean - predicted) / half * is_known).sum(-1, keepdim=True)
    due = ((1 - left / half).clamp(min=0) * is_known).sum(-1, keepdim=True)
    ratio = (found + 0.5) / (due + 0.5)
    return ratio.mean(0) if ratio.ndim > is_known.ndim else ratio
