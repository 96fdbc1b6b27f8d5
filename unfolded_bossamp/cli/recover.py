"""`unfolded-bossamp recover`."""

import math
import re
import sys
import warnings
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from jsonargparse import ArgumentParser, Namespace

from .._checks import check_finite, check_grid
from .._tensors import as_tensor
from ..files.atomic import check_writable
from ..files.inputs import read_basis, read_groups, read_matrix, read_vectors
from ..files.models import load
from ..files.reading import TextOptions
from ..files.writing import check_format, write_array
from ..operators import Operator, as_operator
from ..recover import recover
from ..solver import BOSSAMP, ConvergenceWarning, Result, Status
from ..solver.inputs import check_entries
from .parsing import add_device, add_text_options, checked_device, new_parser, text_options

_OUTPUTS = {"output": "x", "variance": "variance", "support": "support_probability"}


def parser() -> ArgumentParser:
    parser = new_parser("recover")
    add = parser.add_argument
    add(
        "files",
        nargs="+",
        help="The matrix A and the measurements y; with --model, y alone will do. file.mat:name picks a variable.",
    )
    add("--output", type=Path | None, help="Where to write the signals: .npy, .npz, .mat or .csv. They lie as y does.")
    add("--variance", type=Path | None, help="Where to write each entry's posterior variance.")
    add("--support", type=Path | None, help="Where to write each unknown's probability of being nonzero.")
    add("--plot", type=Path | None, help="Where to draw the first signals: .png, .pdf or .svg.")
    add("--groups", type=str, help="A group size, or a file with a label for each unknown.")
    add("--joint", action="store_true", help="The signals share their support.")
    add(
        "--basis",
        type=str,
        help="Where the signal is sparse: dct, a wavelet's name, or a file with a synthesis matrix.",
    )
    add("--shape", type=list[int] | None, help="An image's sides, as 33x33 or 33 33. It is flattened row by row.")
    add("--model", type=Path | None, help="A trained model to solve with, instead of estimating everything.")
    add("--noise_variance", type=float | None, help="The noise's variance; by default it is estimated, or the model's.")
    add(
        "--linear",
        type=Literal["amp", "vamp", "ep"] | None,
        help="The linear stage; by default chosen from the matrix.",
    )
    add(
        "--layout",
        type=Literal["rows", "columns"] | None,
        help="How the signals lie in y, where its shape does not tell.",
    )
    add("--transpose", action="store_true", help="The matrix is stored as N x M.")
    add_device(parser)
    add_text_options(parser)
    return parser


def run(options: Namespace) -> None:
    text, device = TextOptions(**text_options(options)), checked_device(options.device)
    shape = None if options.shape is None else check_grid(options.shape, "--shape")
    _check_arguments(options)
    model = None if options.model is None else load(options.model).to(device)
    operator = _operator(options, model, text).to(device)
    y, as_columns = _measurements(options, operator, text)
    for name in _OUTPUTS:
        if options[name] is not None:
            check_format(options[name], max(y.ndim, 1 + len(operator.batch_shape)))
    if shape is not None and math.prod(shape) != operator.shape[1]:
        raise ValueError(f"--shape has {math.prod(shape)} entries, but the matrix has {operator.shape[1]} columns.")
    measured = as_tensor(y, "y", device=torch.device(device))

    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning), torch.no_grad():
        if model is None:
            result = _recover(options, operator, measured, shape, text)
        else:
            result = _apply(model, operator, measured, options)
    _print_summary(result, operator)

    for name, field in _OUTPUTS.items():
        if options[name] is not None:
            values = getattr(result, field).numpy(force=True)
            write_array(options[name], np.moveaxis(values, -1, 0) if as_columns else values, field)
            print(f"Wrote {options[name]}")
    if options.plot is not None:
        from ..experiments.signal_plots import signals_figure
        from ..experiments.style import save_figure

        save_figure(signals_figure({"estimate": result.x}, shape, result.variance.sqrt()), options.plot)
        print(f"Wrote {options.plot}")
    if options.output is None:
        print("Add --output x.npy to keep the signals.")


def _check_arguments(options: Namespace) -> None:
    if len(options.files) not in ((2,) if options.model is None else (1, 2)):
        raise ValueError("Give two files, the matrix and the measurements: unfolded-bossamp recover A.mat y.csv")
    if options.model and (extra := [name for name in ("groups", "basis", "linear", "joint") if options[name]]):
        raise ValueError(f"A model brings its own structure, basis and linear stage. Leave out --{extra[0]}.")
    if options.plot is not None and options.plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--plot {options.plot} must end in .png, .pdf or .svg.")
    outputs = [options[name] for name in (*_OUTPUTS, "plot") if options[name] is not None]
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise ValueError("Two outputs have the same file. Give each its own.")
    inputs = [*options.files, *(str(options[name]) for name in ("groups", "basis", "model") if options[name])]
    for path in outputs:
        check_writable(path, inputs)


def _operator(options: Namespace, model: Any, text: TextOptions) -> Operator:
    if len(options.files) == 1:
        if model.operator is None:
            raise ValueError(f"{options.model} has no matrix of its own. Give its file before the measurements.")
        return model.operator
    matrix = read_matrix(options.files[0], text)
    operator = as_operator((matrix.T if matrix.ndim == 2 else matrix.swapaxes(-1, -2)) if options.transpose else matrix)
    if model is not None and model.operator is not None and model.operator.shape != operator.shape:
        raise ValueError(
            f"{options.model} was trained for a matrix of shape {model.operator.shape}, not {operator.shape}."
        )
    return operator


def _measurements(options: Namespace, operator: Operator, text: TextOptions) -> tuple[np.ndarray, bool]:
    (m, n), source = operator.shape, options.files[-1]
    try:
        return read_vectors(source, m, text, name="y", layout=options.layout, unlike=(m, n))
    except ValueError as error:
        try:
            read_vectors(source, n, text, name="y", layout=options.layout, unlike=(m, n))
        except ValueError:
            raise error from None
        raise ValueError(f"{error} If the {m} x {n} matrix is stored transposed, add --transpose.") from None


def _recover(
    options: Namespace, operator: Operator, y: torch.Tensor, shape: tuple[int, ...] | None, text: TextOptions
) -> Result:
    basis = None if options.basis is None else read_basis(options.basis, text)
    groups = options.groups
    if groups is not None:
        unknowns = operator.shape[1] if basis is None or isinstance(basis, str) else basis.shape[-1]
        groups = read_groups(int(groups) if re.fullmatch(r"-?\d+", groups) else groups, unknowns, text)
    if options.joint and y.ndim == 1:
        raise ValueError("--joint needs several signals, but y holds one. Leave it out.")
    return recover(
        operator,
        y,
        groups=groups,
        joint=options.joint,
        basis=basis if basis is None or isinstance(basis, str) else as_operator(basis).to(y.device),
        shape=shape,
        noise_variance=options.noise_variance,
        linear=options.linear,
    )


def _apply(model: Any, operator: Operator, y: torch.Tensor, options: Namespace) -> Result:
    check_finite(y, "y")
    check_entries(operator)
    if isinstance(model, BOSSAMP):
        return model.solve(y, None if operator is model.operator else operator, noise_variance=options.noise_variance)
    raise ValueError(f"{options.model} holds a BlockLISTA, a baseline. Run it with evaluate, or from Python.")


def _print_summary(result: Result, operator: Operator) -> None:
    count, (m, n) = result.x[..., 0].numel(), operator.shape
    print(f"Recovered {count} signal{'s' * (count != 1)} of {n} entries from {m} measurements{' each' * (count != 1)}.")
    if not count:
        return
    diverged = int((result.status == Status.DIVERGED).sum())
    endings = f"{int(result.converged.sum())} of {result.status.numel()} converged, in " if result.notes else "Ran "
    print(f"{endings}{float(result.iterations.float().mean()):.0f} iterations on average.")
    doubtful = result.trusted is not None and not result.trusted.all()
    for note in result.notes[: -1 if doubtful else None]:
        print(note)
    if doubtful or diverged:
        print(f"warning: {result.notes[-1] if doubtful else f'{diverged} problems diverged.'}", file=sys.stderr)
