"""What `recover` writes. Every output is checked before the work starts."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jsonargparse import Namespace

from ...files.atomic import check_writable
from ...files.models import save
from ...files.notes import tell, tell_aside
from ...files.pictures.writing import WRITTEN_PICTURES, holds_floats, is_png, tiled
from ...files.sound import SoundFormat, format_to_write, is_sound, write_sound
from ...files.text.cells import Table
from ...files.text.filling import TEXT_SUFFIXES, write_filled
from ...files.variables import Shape
from ...files.writing import TABLE_SUFFIXES, check_format, write_array
from ...solver import Result
from ...stages.base import present
from .flags import given
from .inputs import Inputs
from .measurements import Series

_FIELDS = {"output": "x", "variance": "variance", "support": "support_probability"}  # Of the result, by their flags.
_INPUT_FLAGS = ("groups", "basis", "model", "truth", "noise_covariance", "quantized", "blur", "angles")
_DEPTHS = (8, 16, 24, 32)
_FLAT_UNLESS_ASKED = (".npy", ".npz", ".mat", ".csv")  # Scripts rely on these holding vectors.
_PEAKS_NEAR_WHITE = (0.25, 1.5)  # A picture whose largest value lies between these is taken to be scaled already.


class Output(NamedTuple):
    """An array that is to be written."""

    path: Path
    field: str
    sides: Shape  # Of one signal.
    count_last: bool  # The signals lie as the columns of y did.


def check_paths(options: Namespace) -> None:
    if options.plot is not None and options.plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--plot {options.plot} must end in .png, .pdf or .svg.")
    paths = [options[name] for name in given(options, *_FIELDS, "plot", "save_model")]
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError("Two outputs have the same file. Give each its own.")
    input_files = options.files + [str(options[name]) for name in given(options, *_INPUT_FLAGS)]
    for path in paths:
        check_writable(path, input_files)

    arrays = [options[name] for name in given(options, *_FIELDS)]
    for name in given(options, *_FIELDS):
        if name != "output" or not (is_sound(options.output) or options.output.suffix.lower() in TEXT_SUFFIXES):
            check_format(options[name])
    if options.bits not in (None, *_DEPTHS):
        raise ValueError(f"--bits must be 8, 16, 24, or 32 for floats, not {options.bits}.")
    if options.bits and not any(_is_picture(path) or is_sound(path) for path in arrays):
        raise ValueError("--bits is the depth of a picture or a sound, and no output is one. Leave it out.")


def plan_outputs(options: Namespace, inputs: Inputs) -> list[Output]:
    """Raises if a format cannot hold its array."""
    batch = inputs.measurements.batch_shape
    outputs = []
    for name in given(options, *_FIELDS):
        path = options[name]
        counts_unknowns = options.basis is not None or inputs.measurements.series is not None
        length = inputs.unknowns if name == "support" and counts_unknowns else inputs.measurements.length
        sides = _sides(path, length, inputs, options.keep_shape)
        count_last = inputs.measurements.as_columns and not _is_picture(path)  # A TIFF's pages always come first.
        if is_sound(path):
            _check_sound(path, inputs.measurements.series, options.bits)
        elif _is_tiled(path, sides, inputs):
            check_format(path, sides, options.bits)
        elif name != "output" or not _comes_back(path, inputs.measurements.series):
            check_format(path, sides + batch if count_last else batch + sides, options.bits)
        outputs.append(Output(path, _FIELDS[name], sides, count_last))
    return outputs


def write_outputs(options: Namespace, inputs: Inputs, result: Result, outputs: list[Output]) -> None:
    series = inputs.measurements.series
    for output in outputs:
        if output.field == "x" and series is not None and _comes_back(output.path, series):
            _write_series(output.path, result.x.numpy(), series, options)
        else:
            _write(output, result, inputs, options.bits)
        print(f"Wrote {output.path}")
    if options.plot is not None:
        _plot(options.plot, result, inputs)
        print(f"Wrote {options.plot}")
    if options.save_model is not None:
        save(present(result.solver), options.save_model)
        print(f"Wrote {options.save_model}")
    if options.output is None:
        print("Add --output x.npy to keep the signals.")


def _sides(path: Path, length: int, inputs: Inputs, keep_shape: bool) -> Shape:
    """The shape that one signal has in the file."""
    flat = (length,)
    shape = inputs.shape
    suffix = path.suffix.lower()
    if shape is None or math.prod(shape) != length:
        if _is_picture(path):
            raise ValueError(f"Cannot write {path}: a picture needs a --shape of {length} entries, such as 64x64.")
        return flat
    if suffix in _FLAT_UNLESS_ASKED and not keep_shape and inputs.measurements.grid is None:
        return flat
    if suffix in TABLE_SUFFIXES and len(inputs.measurements.batch_shape + shape) > 2:
        return flat
    return shape


def _check_sound(path: Path, series: Series | None, bits: int | None) -> None:
    if series is None or not isinstance(series.form, SoundFormat):
        raise ValueError(f"Cannot write {path}: only a recording that is read as a series has a sampling rate.")
    format_to_write(path, series.form, bits)


def _comes_back(path: Path, series: Series | None) -> bool:
    """Whether the signals go into a copy of the table or the sound that they came from."""
    if series is None:
        return False
    if isinstance(series.form, Table):
        return path.suffix.lower() in (*TEXT_SUFFIXES, *TABLE_SUFFIXES)
    return series.form is not None and is_sound(path)


def _write_series(path: Path, x: np.ndarray, series: Series, options: Namespace) -> None:
    if isinstance(series.form, Table):
        shape = (len(series.form.lines), len(series.form.columns))
        stored, values = series.stored, x
        if series.in_columns:
            stored, values = stored.T, values.T
        write_filled(path, series.form, stored.reshape(shape), values.reshape(shape))
    elif series.form is not None:
        form = format_to_write(path, series.form, options.bits)
        samples = x.real.T
        peak = abs(samples).max()
        if options.clipped is not None and peak > 1 and not form.holds_floats:
            tell_aside(
                f"The restored peaks pass full scale, so {path} is {20 * math.log10(peak):.1f} dB quieter. "
                "A .wav with --bits 32 keeps the level, as floats."
            )
            samples = samples / peak
        write_sound(path, samples, form)


def _is_tiled(path: Path, sides: Shape, inputs: Inputs) -> bool:
    """A .png holds one picture, so it shows a scan's slices side by side."""
    has_slices = inputs.measurements.is_scan and math.prod(inputs.measurements.batch_shape) > 1
    return has_slices and is_png(path) and len(sides) == 2


def _write(output: Output, result: Result, inputs: Inputs, bits: int | None) -> None:
    vectors = getattr(result, output.field).numpy(force=True)
    batch = vectors.shape[:-1]
    values = vectors.reshape(batch + output.sides)
    if _is_tiled(output.path, output.sides, inputs):
        tell(f"{output.path} shows the {math.prod(batch)} slices side by side. A .tif has a page for each.")
        values = tiled(values.reshape(-1, *output.sides))
    if output.count_last:
        values = np.moveaxis(values, range(len(batch)), range(-len(batch), 0))
    has_levels = _is_picture(output.path) and not holds_floats(output.path, bits)
    if has_levels and output.field == "x" and inputs.measurements.is_scan:
        values = _scaled_to_white(output.path, values)
    write_array(output.path, values, output.field, bits=bits)


def _scaled_to_white(path: Path, values: np.ndarray) -> np.ndarray:
    """K-space comes in any units, and from FFTs of any scaling."""
    peak = float(abs(values).max(initial=0))
    low, high = _PEAKS_NEAR_WHITE
    if not peak or low < peak < high:
        return values
    tell_aside(f"White is the largest value, {peak:.3g}, in {path}.")
    return values / peak


def _plot(path: Path, result: Result, inputs: Inputs) -> None:
    from ...learning.plots import save_figure, signals_figure

    shown = {"estimate": result.x}
    if inputs.truth is not None:
        shown = {"truth": inputs.truth, **shown}
    shape = inputs.shape if inputs.measurements.series is None else None
    save_figure(signals_figure(shown, shape, result.variance.sqrt()), path)


def _is_picture(path: Path) -> bool:
    return path.suffix.lower() in WRITTEN_PICTURES
