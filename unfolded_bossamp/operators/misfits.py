"""What pixels and spectra show of a wrong operator: another order, radial spokes, or the error of a blur's kernel."""

import math

import torch
from torch import Tensor

from ..utilities.tensors import abs2

_PROBLEMS_LOOKED_AT = 8
_STRONGEST = 0.03  # Of a spectrum's samples.
_TIDY = 0.6  # The disorder of the right order is below this share of a random one's.
_TIDIER = 1.3  # The wrong order has at least so many times as much,
_TIDIER_BY_CHANCE = 8  # plus this over the root of the number of samples.

# The power of a weak line of k-space, over the strongest line's. Across a Cartesian scan it is below 1e-3.
_PEAKED = 0.01
_RIDGE = 0.3
_LEAST_SPOKES = 8

# In cycles a pixel.
_AROUND_A_ZERO = 0.02
_LOW_FREQUENCIES = 0.3
_HIGH_FREQUENCIES = 0.4

_DEEP = 0.1  # The gain at a kernel's zero, over that around it.
_LEAST_ZEROS = 100
_CANDIDATES = (-4, 0, 81)  # Variances, as powers of ten of the mean power at the zeros.
_TAIL_EXPONENT = 4
_TAIL_SCALE = 2.5
_EXCESS_BY_CHANCE = 1.5  # Of the low zeros' variance over the high ones'.

# A kernel's error is larger still below its first zeros. Four photographs from a shaken camera had their best results
# at two to nine times the variance that the zeros showed.
_KERNEL_ERROR_WEIGHT = 3


def order_misfits(samples: Tensor, mask: Tensor) -> list[str]:
    """Whether pixels (..., count) under the `mask` are far smoother if they were listed column after column."""
    samples = samples.real.reshape(-1, samples.shape[-1])[:_PROBLEMS_LOOKED_AT]

    def squared_steps(places: Tensor) -> Tensor:
        arrays = samples.new_full((len(samples), mask.numel()), math.nan).index_copy(-1, places, samples)
        arrays = arrays.unflatten(-1, mask.shape)
        return torch.cat([arrays.diff(dim=axis).flatten(1) for axis in range(1, arrays.ndim)], -1).square()

    by_rows, by_columns = map(squared_steps, _places_in_both_orders(mask))
    between_any_two = 2 * (samples - samples.nanmean(-1, keepdim=True)).square().nanmean(-1)
    count = by_rows.nansum(-1).square() / by_rows.square().nansum(-1)  # A few large steps count as few.
    return _in_column_order(by_rows.nanmean(-1), by_columns.nanmean(-1), between_any_two, count)


def spectrum_order_misfits(power: Tensor, mask: Tensor, centered: bool) -> list[str]:
    """Whether the strongest samples lie far nearer to zero frequency if they were listed column after column."""
    radius = _frequency_radius(mask.shape, mask.device)
    radius = (torch.fft.fftshift(radius) if centered else radius).flatten()
    strongest = power.topk(math.ceil(_STRONGEST * len(power))).indices
    by_rows, by_columns = (radius[places] for places in _places_in_both_orders(mask))
    return _in_column_order(by_rows[strongest].mean(), by_columns[strongest].mean(), by_rows.mean(), len(power))


def _places_in_both_orders(mask: Tensor) -> tuple[Tensor, Tensor]:
    index = torch.arange(mask.numel(), device=mask.device).view(mask.shape)
    reverse = tuple(reversed(range(mask.ndim)))
    return index[mask], index.permute(reverse)[mask.permute(reverse)]


def _in_column_order(by_rows: Tensor, by_columns: Tensor, at_random: Tensor, count: Tensor | int) -> list[str]:
    """From a measure of disorder over so many samples, for three ways to arrange them."""
    is_tidier = by_rows > by_columns * (_TIDIER + _TIDIER_BY_CHANCE / count**0.5)
    if not (is_tidier & (by_columns < _TIDY * at_random)).any():
        return []
    return [
        "y seems to be listed column after column, as MATLAB does, but the operator reads it row by row. "
        "Pass y as the whole array, or list it row by row."
    ]


def spoke_misfits(power: Tensor, mask: Tensor) -> list[str]:
    """Every spoke of a radial scan passes through the center. Side by side their power is a ridge, and not a peak."""
    if mask.ndim != 2 or min(mask.shape) < _LEAST_SPOKES or not mask.all():
        return []
    peaks = [power.view(mask.shape).amax(axis) for axis in (0, 1)]
    flatness = sorted(float(peak.quantile(0.25) / peak.max()) for peak in peaks)
    if not flatness[0] < _PEAKED < _RIDGE < flatness[1]:
        return []
    return [
        "Every line of this k-space is as strong as the central one, as the spokes of a radial scan are, but the "
        "operator is Cartesian. Pass a non-uniform FFT of the trajectory as the operator, such as sigpy's NUFFT."
    ]


def noise_of_a_wrong_kernel(blurred: Tensor, kernel: Tensor) -> Tensor:
    """The variance (..., 1) that covers the error of a kernel (..., h, w), or zero if pictures (..., H, W) show none.

    At the frequencies that the kernel removes, only noise and that error are left. The error follows the picture's
    spectrum, so it is what the low ones hold beyond the high ones.
    """
    sides = blurred.shape[-2:]
    taper = torch.outer(*(torch.hann_window(side + 1, device=blurred.device)[1:] for side in sides)).to(blurred.dtype)
    power = abs2(torch.fft.fft2(taper * (blurred - blurred.mean((-2, -1), keepdim=True)))) / taper.square().sum()
    gain = _smoothed(abs2(torch.fft.fft2(kernel, sides)), abs2(torch.fft.fft2(taper)))

    # What the scene leaks into a zero follows from the frequencies around it, since its power falls with their square.
    radius = _frequency_radius(sides, blurred.device).to(blurred.dtype)
    around = torch.exp(-0.5 * (radius / _AROUND_A_ZERO).square())
    relative_gain = gain / _smoothed(gain, around)
    leak = relative_gain * _smoothed(power * radius.square(), around) / radius.square()

    is_zero = (relative_gain < _DEEP) & (radius > 0)
    at_low = _likeliest_noise(power, leak, is_zero & (radius < _LOW_FREQUENCIES))
    at_high = _likeliest_noise(power, leak, is_zero & (radius > _HIGH_FREQUENCIES))
    return (_KERNEL_ERROR_WEIGHT * (at_low - _EXCESS_BY_CHANCE * at_high)).clamp(min=0).nan_to_num(0.0)


def _likeliest_noise(power: Tensor, leak: Tensor, is_used: Tensor) -> Tensor:
    """NaN if too few frequencies are used. The law has heavy tails, since an edge puts a line into the spectrum."""
    anywhere = is_used.reshape(-1, *is_used.shape[-2:]).any(0)
    power, leak, is_used = (values[..., None, anywhere] for values in (power, leak, is_used))
    count = is_used.sum(-1)
    mean = (power * is_used).sum(-1) / count
    candidates = mean * torch.logspace(*_CANDIDATES, device=power.device)
    expected = candidates.unsqueeze(-1) + leak.clamp(min=0)
    misfit = expected.log() + _TAIL_EXPONENT * (power / (_TAIL_SCALE * expected)).log1p()
    likeliest = candidates.gather(-1, (misfit * is_used).sum(-1).argmin(-1, keepdim=True))
    return torch.where(count >= _LEAST_ZEROS, likeliest, math.nan)


def _smoothed(spectra: Tensor, weights: Tensor) -> Tensor:
    """Their periodic average over the last two axes, with `weights` that are centered at index 0."""
    return torch.fft.irfft2(torch.fft.rfft2(spectra) * torch.fft.rfft2(weights / weights.sum()), weights.shape)


def _frequency_radius(sides: torch.Size, device: torch.device) -> Tensor:
    frequencies = torch.meshgrid(*(torch.fft.fftfreq(side, device=device) for side in sides), indexing="ij")
    return torch.stack(frequencies).norm(dim=0)
