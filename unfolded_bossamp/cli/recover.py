"""`unfolded-bossamp recover`."""

from pathlib import Path
from typing import Literal

from jsonargparse import ArgumentParser, Namespace

from .parsing import add_device, add_text_options, new_parser


def parser() -> ArgumentParser:
    parser = new_parser("recover")
    add = parser.add_argument
    add(
        "files",
        nargs="+",
        help="The matrix A and the measurements y, or one file with both; with --model, y alone will do. "
        "file:name picks a variable, a sheet or columns.",
    )
    add(
        "--output",
        "-o",
        type=Path | None,
        help="Where to write the signals: .npy, .npz, .mat, .h5, .csv, .xlsx, .png or .tif. They lie as y does.",
    )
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
    add("--truth", type=str | None, help="A file with the true signals. The error against them is printed.")
    add("--keep_shape", action="store_true", help="Write .npy, .npz, .mat and .csv in --shape too, instead of flat.")
    add(
        "--bits",
        type=Literal[8, 16, 32] | None,
        help="A written picture's depth; by default 8 for .png, and 32, which is floats, for .tif.",
    )
    add_device(parser)
    add_text_options(parser)
    return parser


def run(options: Namespace) -> None:
    from . import recovery

    recovery.run(options)
