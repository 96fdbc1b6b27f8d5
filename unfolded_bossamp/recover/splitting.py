"""Holding out some rows, so that an answer can be tested on measurements that it has not seen."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..operators import Blocks, Operator
from ..operators.rows import take_rows
from ..utilities.checks import seeded
from ..utilities.tensors import abs2, real_type
from .problem import InverseProblem

LEAST_ROWS = 8  # With fewer, none can be spared.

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
    held = lots <= lots.sort().values[count - 1]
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
