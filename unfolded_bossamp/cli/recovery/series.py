"""A recording or another long series with gaps or clipping. Each column is a channel."""

import math
import re

import numpy as np
from jsonargparse import Namespace

from ...files.errors import naming_file
from ...files.inputs import read_mask
from ...files.notes import counted, tell
from ...files.sound import WavFormat, is_sound, wav_format
from ...files.sources import numbered_places, split_source
from ...files.variables import Shape
from ...operators import Mask
from .flags import naming_flags
from .measurements import Measurements, Sources

_SECONDS = re.compile(r"(?P<start>\d+\.?\d*|\.\d+)-(?P<end>\d+\.?\d*|\.\d+)?")


def is_series(options: Namespace) -> bool:
    if options.series or options.gaps is not None:
        return True
    path, _ = split_source(options.files[-1])
    return len(options.files) == 1 and options.model is None and is_sound(path)


def read_series(sources: Sources, options: Namespace) -> Measurements:
    """A sample is unknown if it is NaN, if the mask in a first file is zero there, or if --gaps covers it."""
    series, as_columns = _read_channels(sources, options.layout)
    length = series.shape[-1]
    wav = _format_of(sources.y)
    is_known = ~np.isnan(series)
    if len(options.files) == 2:
        is_known &= _read_series_mask(sources, series.shape)
    if options.gaps is not None:
        is_known[..., _gap_samples(options.gaps, sources.y, length, wav)] = False
    if wav is not None and options.clipped is not None:
        series = _snapped_to_limits(series, options.clipped, wav.step)
    tell(f"The series lacks {counted(int((~is_known).sum()), 'value')} of {is_known.size}.")

    channel_masks = is_known.reshape(-1, length)
    if not channel_masks.any(axis=1).all():
        raise ValueError(f"A channel of {sources.y} has no measured sample. Check the mask and --gaps.")
    is_shared = (channel_masks == channel_masks[0]).all()
    with naming_flags():
        operator = Mask(channel_masks[0] if is_shared else is_known, axes=1)
    y = operator.flatten(np.where(is_known, series, 0)).numpy()
    return Measurements(operator, y, as_columns, grid=(length,), is_series=True, sample_rate=wav.rate if wav else None)


def _format_of(source: str) -> WavFormat | None:
    path, _ = split_source(source)
    if not is_sound(path):
        return None
    with naming_file(path):
        return wav_format(path)


def _read_channels(sources: Sources, layout: str | None) -> tuple[np.ndarray, bool]:
    """(length,) or (channels, length), and whether the channels were columns. By default the longer axis is time."""
    stored = sources.read_y(lambda shape: len(shape) <= 2 and math.prod(shape) > 1, "y", missing=True)
    series = stored.squeeze()
    if series.ndim not in (1, 2):
        raise ValueError(f"{sources.y} has shape {stored.shape}, but a series has a column for each channel.")
    if series.ndim == 1:
        return series, False
    as_columns = len(series) >= series.shape[1] if layout is None else layout == "columns"
    return (series.T if as_columns else series), as_columns


def _read_series_mask(sources: Sources, shape: Shape) -> np.ndarray:
    mask = read_mask(sources.first, sources.text, length=shape[-1]).squeeze()
    if mask.shape in (shape, shape[-1:]):
        return mask
    if mask.shape == shape[::-1]:
        return mask.T
    raise ValueError(f"The mask has shape {mask.shape}, but must have an entry for each of {shape[-1]} samples.")


def _gap_samples(flag: str, source: str, length: int, wav: WavFormat | None) -> np.ndarray:
    """True in the ranges, which are seconds in a WAV file and else the numbers of samples."""
    is_gap = np.zeros(length, bool)
    for part in map(str.strip, flag.split(",")):
        if wav is None:
            places = numbered_places(source, part, length, noun="sample")
            if places is None:
                raise ValueError(f"--gaps takes samples counted from 1, as in 100-120,305, not {part!r}.")
            is_gap[places] = True
        else:
            is_gap[_samples_in(part, length, wav.rate)] = True
    return is_gap


def _samples_in(seconds: str, length: int, rate: int) -> slice:
    match = _SECONDS.fullmatch(seconds)
    if not match:
        raise ValueError(f"--gaps takes ranges of seconds, as in 1.5-1.52,3-3.01, not {seconds!r}.")
    start = round(float(match["start"]) * rate)
    end = round(float(match["end"]) * rate) if match["end"] else length
    if not start < end <= length:
        raise ValueError(f"--gaps {seconds} is empty, or passes the end of the recording at {length / rate:g} seconds.")
    return slice(start, end)


def _snapped_to_limits(series: np.ndarray, limits: list[float], step: float) -> np.ndarray:
    """A file of whole numbers holds a limit only to within one step. Even full scale is one step below 1."""
    for limit in limits:
        series = np.where(abs(series - limit) <= step, limit, series)
    return series
