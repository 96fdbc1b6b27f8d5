"""What `recover` prints and writes."""

import math
import sys
from pathlib import Path

import numpy as np
from jsonargparse import Namespace

from ...files.atomic import check_writable
from ...files.models import save
from ...files.notes import counted, listed, tell_aside
from ...files.picture_writing import WRITTEN_PICTURES
from ...files.writing import TABLE_SUFFIXES, check_format, write_array
from ...metrics import db, nmse
from ...operators import MaskedFourier
from ...solver import Result, Status
from ...stages.base import present
from .inputs import Inputs, problems_shape
from .pictures import OfPictures
from .wording import with_flags

_FIELDS = {"output": "x", "variance": "variance", "support": "support_probability"}
_INPUT_FLAGS = ("groups", "basis", "model", "truth", "noise_covariance", "quantized")
_FLAT_UNLESS_ASKED = (".npy", ".npz", ".mat", ".csv")  # Scripts rely on these holding vectors.


def check_paths(options: Namespace) -> None:
    if options.plot is not None and options.plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--plot {options.plot} must end in .png, .pdf or .svg.")
    outputs = [options[name] for name in (*_FIELDS, "plot", "save_model") if options[name] is not None]
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise ValueError("Two outputs have the same file. Give each its own.")
    for path in outputs:
        check_writable(path, [*options.files, *(str(options[name]) for name in _INPUT_FLAGS if options[name])])
    for path in _paths(options).values():
        check_format(path)
    if options.bits and not any(map(_is_picture, _paths(options).values())):
        raise ValueError("--bits is the depth of a .png or .tif output, and there is none. Leave it out.")


def planned_shapes(options: Namespace, inputs: Inputs) -> dict[str, tuple[int, ...] | None]:
    """For each output the shape of one signal in it, or None for a vector. Raises if its format cannot hold that."""
    problems, shapes = problems_shape(inputs.operator, inputs.y), {}
    for name, path in _paths(options).items():
        length, suffix = inputs.unknowns if name == "support" else inputs.operator.shape[1], path.suffix.lower()
        shape = inputs.shape if inputs.shape and math.prod(inputs.shape) == length else None
        asked = options.keep_shape or isinstance(inputs.operator, OfPictures) or suffix not in _FLAT_UNLESS_ASKED
        if shape and (not asked or (suffix in TABLE_SUFFIXES and len(problems + shape) > 2)):
            shape = None
        if shape is None and _is_picture(path):
            raise ValueError(f"Cannot write {path}: a picture needs a --shape of {length} entries, such as 64x64.")
        sides = shape or (length,)
        check_format(path, sides + problems if _count_last(inputs, path) else problems + sides, options.bits)
        shapes[name] = shape
    return shapes


def write_outputs(
    options: Namespace, inputs: Inputs, result: Result, shapes: dict[str, tuple[int, ...] | None]
) -> None:
    for name, path in _paths(options).items():
        values = getattr(result, _FIELDS[name]).numpy(force=True)
        problems = values.shape[:-1]
        values = values.reshape(*problems, *(shapes[name] or values.shape[-1:]))
        if _count_last(inputs, path):
            values = np.moveaxis(values, range(len(problems)), range(-len(problems), 0))
        if name == "output" and isinstance(inputs.operator, MaskedFourier) and _has_levels(path, options.bits):
            values = _within_white(path, values)
        write_array(path, values, _FIELDS[name], bits=options.bits)
        print(f"Wrote {path}")
    if options.plot is not None:
        from ...experiments.signal_plots import signals_figure
        from ...experiments.style import save_figure

        shown = ({} if inputs.truth is None else {"truth": inputs.truth}) | {"estimate": result.x}
        save_figure(signals_figure(shown, inputs.shape, result.variance.sqrt()), options.plot)
        print(f"Wrote {options.plot}")
    if options.save_model is not None:
        save(present(result.solver), options.save_model)
        print(f"Wrote {options.save_model}")
    if options.output is None:
        print("Add --output x.npy to keep the signals.")


def print_summary(result: Result, inputs: Inputs) -> None:
    count, (m, n) = result.x[..., 0].numel(), inputs.operator.shape
    print(f"Recovered {counted(count, 'signal')} of {n} entries from {m} measurements{' each' * (count != 1)}.")
    if not count:
        return
    diverged = int((result.status == Status.DIVERGED).sum())
    fixed_depth = inputs.model is not None or (inputs.prior and not result.converged.any())
    endings = "Ran " if fixed_depth else f"{int(result.converged.sum())} of {result.status.numel()} converged, in "
    print(f"{endings}{float(result.iterations.float().mean()):.0f} iterations on average.")
    doubtful = result.trusted is not None and not result.trusted.all()
    notes = [with_flags(note) for note in result.notes]
    for note in notes[: -1 if doubtful else None]:
        print(note)
    if result.intercept is not None:
        print(f"Intercept: {listed([f'{value:.6g}' for value in result.intercept.flatten().tolist()], 12)}")
    if inputs.truth is not None:
        errors = nmse(result.x, inputs.truth)
        spread = f" on average, from {db(errors.min()):.1f} to {db(errors.max()):.1f} dB" * (count > 1)
        print(f"Error against the truth (NMSE): {db(errors.mean()):.1f} dB{spread}.")
    if doubtful or diverged:
        print(f"warning: {notes[-1] if doubtful else f'{diverged} problems diverged.'}", file=sys.stderr)


def _paths(options: Namespace) -> dict[str, Path]:
    return {name: options[name] for name in _FIELDS if options[name] is not None}


def _is_picture(path: Path) -> bool:
    return path.suffix.lower() in WRITTEN_PICTURES


def _has_levels(path: Path, bits: int | None) -> bool:
    return _is_picture(path) and (bits in (8, 16) or path.suffix.lower() == ".png")


def _within_white(path: Path, values: np.ndarray) -> np.ndarray:
    """K-space comes in any units, and from FFTs of any scaling."""
    peak = float(abs(values).max(initial=0))
    if not peak or 0.25 < peak < 1.5:
        return values
    tell_aside(f"White is the largest value, {peak:.3g}, in {path}.")
    return values / peak


def _count_last(inputs: Inputs, path: Path) -> bool:
    """Signals lie as y did, but a TIFF's pages always come first."""
    return inputs.as_columns and not _is_picture(path)
