"""`unfolded-bossamp recover`."""

from pathlib import Path
from typing import Any, Literal

from jsonargparse import ArgumentParser, Namespace

from .parsing import add_device, add_text_options, new_parser


def parser() -> ArgumentParser:
    parser = new_parser("recover")
    _add_general(parser)
    add_device(parser)
    _add_pictures(parser.add_argument_group("Pictures"))
    _add_series(parser.add_argument_group("Sound and other series"))
    _add_instrument(parser.add_argument_group("The instrument"))
    add_text_options(parser)
    return parser


def _add_general(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "files",
        nargs="+",
        help="The matrix A and the measurements y, or one file with both; with --model, y alone will do. "
        "With --kspace or --pixels, a mask takes the place of A. A scan or a recording stands alone. "
        "file:name picks a variable, a sheet or columns.",
    )
    add(
        "--output",
        "-o",
        type=Path | None,
        help="Where to write the signals: .npy, .npz, .mat, .h5, .csv, .xlsx, .png, .tif, or a sound format. "
        "They lie as y does.",
    )
    add("--variance", type=Path | None, help="Where to write each entry's posterior variance.")
    add("--support", type=Path | None, help="Where to write each unknown's probability of being nonzero.")
    add("--plot", type=Path | None, help="Where to draw the first signals: .png, .pdf or .svg.")
    add("--groups", type=str, help="A group size, or a file with a label for each unknown.")
    add("--joint", action="store_true", help="The signals share their support.")
    add(
        "--basis",
        type=str,
        help="Where the signal is sparse: dct, fourier, a wavelet's name, or a file with a synthesis matrix.",
    )
    add("--shape", type=list[int] | None, help="An image's sides, as 33x33 or 33 33. It is flattened row by row.")
    add(
        "--prior",
        type=Literal["sparse", "learn", "picture", "spectrum"] | None,
        help="Tuned to each signal, learned from all of y, the one for photographs and scans, or a learned spectrum; "
        "by default picture for a picture, spectrum for a series, and else sparse.",
    )
    add("--adapt", type=bool, default=False, help="Train the picture prior further on each picture. It is far slower.")
    add("--check", type=bool, default=True, help="Check the answer, which takes further solves.")
    add("--real", action="store_true", help="The signals are real although A or y is complex.")
    add("--nonnegative", action="store_true", help="No entry of a signal is negative.")
    add("--intercept", action="store_true", help="Each vector of y has an unknown offset, which is printed.")
    add("--save_model", type=Path | None, help="Where to write the solver that was found, for --model.")
    add("--model", type=Path | None, help="A trained model to solve with, instead of estimating everything.")
    add("--noise_variance", type=float | None, help="The noise's variance; by default it is estimated, or the model's.")
    add(
        "--linear",
        type=str | None,
        help="The linear stage, such as amp, vamp or ep; by default the matrix decides.",
    )
    add(
        "--layout",
        type=Literal["rows", "columns"] | None,
        help="How the signals or the angles lie in y, where its shape does not tell.",
    )
    add("--transpose", action="store_true", help="The matrix is stored as N x M.")
    add("--truth", type=str | None, help="A file with the true signals. The error against them is printed.")
    add("--keep_shape", action="store_true", help="Write .npy, .npz, .mat and .csv in --shape too, instead of flat.")
    add(
        "--bits",
        type=int | None,
        help="The depth of a picture or a sound: 8, 16, 24, or 32 for floats. By default 8 for .png, 32 for .tif, "
        "and the input's for a sound.",
    )


def _add_pictures(group: Any) -> None:
    add = group.add_argument
    add("--kspace", action="store_true", help="The files are a mask and k-space: whole, or the samples row by row.")
    add("--centered", action="store_true", help="Zero frequency is in the middle of mask and k-space, not at index 0.")
    add("--centered_picture", action="store_true", help="The picture's origin is its middle, as in fft2(ifftshift(x)).")
    add("--pixels", action="store_true", help="The files are a mask of the known pixels, and the picture.")
    add("--column_order", action="store_true", help="The samples are listed column by column, as by MATLAB's x(mask).")
    add(
        "--block",
        type=list[int] | None,
        help="A measures each block of these sides in a picture of --shape; by default squares, if A is too narrow.",
    )
    add("--coils", action="store_true", help="The file is centered k-space of several coils. A mask may go before it.")
    add("--slices", type=str | None, help="Which slices of a scan to recover, counted from 1, as 3,10-12.")
    add("--blur", type=str | None, help="A file with the kernel that blurred the picture.")
    add("--stride", type=int | None, help="After --blur, only every so many pixels were kept; by default all.")
    add(
        "--boundary",
        type=Literal["open", "wrap"] | None,
        help="Whether the blurred picture is cut from a larger scene, or wraps around; by default open for a picture.",
    )
    add(
        "--angles",
        type=list[float] | str | None,
        help="The file is a sinogram at these angles in degrees: numbers, a file, or one arc such as 180.",
    )
    add("--transmission", action="store_true", help="The sinogram holds intensities, whose logarithm is to be taken.")
    add("--center", type=float | None, help="The detector pixel of the axis, counted from 0; by default it is found.")
    add("--bin", type=int | None, help="Average so many detector pixels, for a smaller picture.")


def _add_series(group: Any) -> None:
    add = group.add_argument
    add(
        "--series",
        action="store_true",
        help="The file is a series with gaps or clipping, as a lone sound file is. A mask may go before it.",
    )
    add(
        "--gaps",
        type=str | None,
        help="What a series lacks: seconds of a sound, as 1.5-1.52,3-3.01, or else samples counted from 1.",
    )
    add("--denoise", action="store_true", help="Replace the measured values of a series too, and not only its gaps.")


def _add_instrument(group: Any) -> None:
    add = group.add_argument
    add("--noise_covariance", type=str | None, help="A file with M variances or an M x M matrix, up to a factor.")
    add(
        "--quantized",
        type=list[float] | str | None,
        help="It tells only between which thresholds a value lies: numbers, or a file with one list or M rows.",
    )
    add("--clipped", type=list[float] | None, help="It saturates at these limits, as -1 1 or 0 inf.")
    add("--outliers", action="store_true", help="It spoils some measurements.")
    add("--missing", action="store_true", help="NaN, infinity and empty cells were not measured.")
    add("--poisson", action="store_true", help="It counts photons or other events.")
    add("--gain", type=float | None, help="The counts for one unit of A x; by default 1.")
    add("--background", type=float | None, help="The mean count without any signal; by default 0.")


def run(options: Namespace) -> None:
    from . import recovery

    recovery.run(options)
