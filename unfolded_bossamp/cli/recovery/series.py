"""A recording or another long series with gaps or clipping. Each column is a channel."""

import math
import re
from dataclasses import replace
from itertools import compress

import numpy as np
import torch
from jsonargparse import Namespace
from torch import Tensor

from ...files.axes import Certainty, find_axes
from ...files.inputs import read_mask
from ...files.notes import counted, listed, plural, tell, tell_aside
from ...files.reading import read_with_form
from ...files.sound import SoundFormat, is_sound
from ...files.sources import numbered_places, split_source
from ...files.text.cells import Table
from ...files.times import Times, places_on_grid, times_in
from ...files.variables import Shape
from ...operators import Mask
from ...solver import Result
from .flags import given, naming_flags
from .measurements import Measurements, Series, Sources

# Each of these says that the measured values are not the signal's.
_REPLACE_ALL = ("denoise", "noise_variance", "quantized", "outliers", "poisson")
_SECONDS = re.compile(r"(?P<start>\d+\.?\d*|\.\d+)-(?P<end>\d+\.?\d*|\.\d+)?")


def is_series(options: Namespace) -> bool:
    if options.series or options.gaps is not None:
        return True
    path, _ = split_source(options.files[-1])
    return len(options.files) == 1 and options.model is None and is_sound(path)


def read_series(sources: Sources, options: Namespace) -> Measurements:
    """A sample is unknown if it is NaN, if the mask in a first file is zero there, or if --gaps covers it."""
    stored, form = read_with_form(sources.y, sources.text, lambda shape: len(shape) <= 2 and math.prod(shape) > 1)
    if stored.squeeze().ndim not in (1, 2):
        raise ValueError(f"{sources.y} has shape {stored.shape}, but a series has a column for each channel.")
    in_columns = _lies_in_columns(stored, form, options.layout)
    times = None if sources.text.index_column is False else _times(stored, form, in_columns)
    if isinstance(form, Table) and in_columns:
        stored, form = _without_empty_columns(stored, form)
        if times is None:
            stored, form = _with_empty_rows(stored, form)
    stored = (stored.T if in_columns else stored).squeeze()
    length = stored.shape[-1]

    sound = form if isinstance(form, SoundFormat) else None
    is_known = ~np.isnan(stored)
    if len(options.files) == 2:
        is_known &= _read_series_mask(sources, stored.shape)
    if options.gaps is not None:
        is_known[..., _gap_samples(options.gaps, sources.y, length, sound)] = False
    tell(f"The series lacks {counted(int((~is_known).sum()), 'value')} of {is_known.size}.")
    if not is_known.any(axis=-1).all():
        raise ValueError(f"A channel of {sources.y} has no measured sample. Check any mask and --gaps.")

    values = stored
    if sound is not None and options.clipped is not None:
        values = _snapped_to_limits(stored, options.clipped, sound.step)
    places = None if times is None else places_on_grid(times)
    if places is None:
        places = np.arange(length)
    is_kept = is_known & _is_unspoiled(values, options, sources)
    solved = _channels_to_solve(is_kept, options)
    operator, y = _measured_on_grid(values[solved], is_known[solved], places)
    series = Series(stored, is_kept, solved, places, in_columns, form)
    return Measurements(operator, y, in_columns and stored.ndim == 2, grid=operator.grid, series=series)


def as_it_came(result: Result, series: Series) -> Result:
    """The result for all channels at the times of their own samples, with the measured values in place."""

    def at_samples(on_grid: Tensor) -> np.ndarray:
        found = on_grid.numpy(force=True)[..., series.places]
        values = np.zeros(series.stored.shape, found.dtype)
        values[series.solved] = found
        return values

    x = np.where(series.is_kept, series.stored, at_samples(result.x))
    if series.is_kept.any():
        tell("The measured values stay as they are. To replace them too, add --denoise.")
    return replace(result, x=torch.from_numpy(x), variance=torch.from_numpy(at_samples(result.variance)))


def _channels_to_solve(is_kept: np.ndarray, options: Namespace) -> np.ndarray | slice:
    """One that stays whole would only take time, and could bring a doubt on an answer that is not used."""
    needs_all = is_kept.ndim == 1 or given(options, "joint", "support", "model")
    return slice(None) if needs_all or is_kept.all() else np.flatnonzero(~is_kept.all(axis=-1))


def _lies_in_columns(stored: np.ndarray, form: Table | SoundFormat | None, layout: str | None) -> bool:
    """Whether time runs down the rows. By default it is the longer axis."""
    if stored.ndim < 2:
        return False
    if isinstance(form, SoundFormat):
        return True
    if layout is not None and 1 not in stored.shape:
        return layout == "columns"
    return len(stored) >= stored.shape[1]


def _times(stored: np.ndarray, form: Table | SoundFormat | None, in_columns: bool) -> Times | None:
    """An array may have them as its first channel, as in MATLAB's [t, y]."""
    if isinstance(form, Table):
        return times_in(form, along_rows=not in_columns)
    if form is not None or stored.squeeze().ndim < 2:
        return None
    channels = stored.squeeze().T if in_columns else stored.squeeze()
    evidence = find_axes(channels, names=(), in_matrix=False).get(0)
    if evidence is None or evidence.certainty < Certainty.EITHER:
        return None
    return Times(channels[0].real, "the first channel")


def _without_empty_columns(stored: np.ndarray, table: Table) -> tuple[np.ndarray, Table]:
    """Such as one for remarks that nobody made."""
    is_filled = ~np.isnan(stored).all(axis=0)
    if is_filled.all() or not is_filled.any():
        return stored, table
    empty = [table.names[places[0]] for places in compress(table.columns, ~is_filled)]
    tell_aside(f"Set aside {plural('column', len(empty))} {listed(empty)}, without any value.")
    return stored[:, is_filled], table._replace(columns=list(compress(table.columns, is_filled)))


def _with_empty_rows(stored: np.ndarray, table: Table) -> tuple[np.ndarray, Table]:
    """Where no time tells, an empty row among the others is a gap, unless one follows every row."""
    is_double_spaced = len(table.lines) > 3 and (np.diff(table.lines) > 1).all()
    if is_double_spaced:
        return stored, table
    inside = [line for line in table.empty_lines if table.lines[0] < line < table.lines[-1]]
    lines = sorted(table.lines + inside)
    spread = np.full((len(lines), stored.shape[1]), np.nan, stored.dtype)
    spread[np.searchsorted(lines, table.lines)] = stored
    return spread, table._replace(lines=lines)


def _measured_on_grid(values: np.ndarray, is_known: np.ndarray, places: np.ndarray) -> tuple[Mask, np.ndarray]:
    """Samples that fall on one point of the grid count as their mean."""
    shape = (*values.shape[:-1], places.max() + 1)
    sums = np.zeros(shape, np.result_type(values, np.float32))
    counts = np.zeros(shape, np.float32)
    np.add.at(sums.T, places, np.where(is_known, values, 0).T)
    np.add.at(counts.T, places, is_known.T)

    masks = counts > 0
    first = masks.reshape(-1, shape[-1])[0]
    with naming_flags():
        operator = Mask(first if (masks == first).all() else masks, axes=1)
    return operator, operator.flatten(sums / counts.clip(min=1)).numpy()


def _is_unspoiled(values: np.ndarray, options: Namespace, sources: Sources) -> np.ndarray:
    model_has_instrument = options.model is not None and sources.missing
    if model_has_instrument or given(options, *_REPLACE_ALL):
        return np.zeros(values.shape, bool)
    if options.clipped is None:
        return np.ones(values.shape, bool)
    return (min(options.clipped) < values) & (values < max(options.clipped))


def _read_series_mask(sources: Sources, shape: Shape) -> np.ndarray:
    mask = read_mask(sources.first, sources.text, length=shape[-1]).squeeze()
    if mask.shape in (shape, shape[-1:]):
        return mask
    if mask.shape == shape[::-1]:
        return mask.T
    raise ValueError(f"The mask has shape {mask.shape}, but must have an entry for each of {shape[-1]} samples.")


def _gap_samples(flag: str, source: str, length: int, sound: SoundFormat | None) -> np.ndarray:
    """True in the ranges, which are seconds in a sound and else the numbers of samples."""
    is_gap = np.zeros(length, bool)
    for part in map(str.strip, flag.split(",")):
        if sound is None:
            places = numbered_places(source, part, length, noun="sample")
            if places is None:
                raise ValueError(f"--gaps takes samples counted from 1, as in 100-120,305, not {part!r}.")
            is_gap[places] = True
        else:
            is_gap[_samples_in(part, length, sound.rate)] = True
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
