"""Which flags go together, and the library's advice spelled in flags. A flag that would be passed over is refused."""

import contextlib
import re
import warnings
from collections.abc import Callable, Iterator
from itertools import combinations

from jsonargparse import Namespace

from ...files.formats.scanners import NOT_CARTESIAN

INSTRUMENTS = ("quantized", "clipped", "outliers", "poisson", "missing")
_SET_BY_A_MODEL = (
    *("groups", "basis", "linear", "joint", "prior", "real", "nonnegative", "intercept", "noise_covariance"),
    *("save_model", *INSTRUMENTS),
)
# Each of these says what the files hold.
_KINDS = ("kspace", "pixels", "coils", "blur", "angles", "series", "gaps", "block", "transpose")
_KINDS_THAT_AGREE = ({"kspace", "coils"}, {"series", "gaps"}, {"block", "transpose"})
# Each of these refines the flag that it maps to.
_REFINES = {"block": "shape", "stride": "blur", "boundary": "blur", "gain": "poisson", "background": "poisson"}
_PHASE_SENSITIVE = ("quantized", "clipped", "intercept", "noise_covariance")

# The library's advice, and what the command says instead. They are replaced in this order.
_FLAGS = {
    r"Clipped\(None,": "Clipped(-inf,",
    r"(Clipped\([^,]+), None\)": r"\1, inf)",
    r"likelihood=(?:ub\.)?Clipped\(([^,]+), ([^)]+)\)": r"--clipped \1 \2",
    r"likelihood=(?:ub\.)?Quantized\(\w*\)": "--quantized with the thresholds",
    r"likelihood=(?:ub\.)?Missing\(\)": "--missing",
    r"likelihood=(?:ub\.)?Outliers\(\)": "--outliers",
    r"likelihood=(?:ub\.)?Poisson\(\)": "--poisson",
    r", try a smaller kernel_width, or pass maps of your own to MultiCoil\(mask, maps\)": "",
    r" Try a smaller kernel_width or crop, or pass maps of your own to MultiCoil\(mask, maps\)\.": "",
    r"Pass -log\(y / flat\).*": "Add --transmission.",
    r"Pass y as the whole array, or list it row by row": "For a list of samples, --column_order switches the two",
    r"Pass a non-uniform FFT of the trajectory as the operator.*": NOT_CARTESIAN,
    r"Bin the detector's pixels or use fewer angles.*": "Add --bin 2, or a larger number.",
    r"as Radon\(\.\.\., center=\.\.\.\)": "as --center",
    r"Pass center=[\d.]*\d": "Leave out --center",
    r"If it is a stack of \d+ masks.*": "If it is a stack of masks, recover each picture by itself.",
    r"pass numpy.degrees\(angles\)": "give them in degrees",
    r"Poisson\((gain|background)=\.\.\.\)": r"--\1",
    r" If the measurements are samples of the signal, pass ub\.operators\.Mask.*": " For a series, use --series.",
    r"on support_probability but not on x": "on --support but not on --output",
    r"Pass fftshift\(kspace\)": "Save fftshift(kspace)",
    r"\b(real|nonnegative|intercept|joint|centered|adapt)=True": r"--\1",
    r"\b(adapt|check)=False": r"--\1 false",
    r"""\b(prior|linear)=["'](\w+)["']""": r"--\1 \2",
    r"\bshape=\(H, W, 3\)": "--shape HxWx3",
    r"\bblock=\(height, width\), or phi\.T": "--block HxW, or --transpose",
    r"(?<![-\w])(?:the )?(noise_variance|noise_covariance)\b=?": r"--\1",
    r"Leave out prior and basis": "Leave out --prior and --basis",
    r"\b(?:a )?basis, groups or joint\b": "--basis, --groups or --joint",
    r"\bgroups, joint, a basis\b": "--groups, --joint, --basis",
}


def given(options: Namespace, *names: str) -> list[str]:
    """Those of the flags that are set."""
    return [name for name in names if options[name] is not None and options[name] is not False]


def chosen_prior(options: Namespace, usual: str) -> str:
    """The `usual` one for the kind of measurements, unless a flag names another or describes a sparse signal."""
    if options.prior is not None:
        return options.prior
    return "sparse" if given(options, "model", "basis", "groups", "joint", "nonnegative") else usual


def check_flags(options: Namespace) -> None:
    if options.model and (extra := given(options, *_SET_BY_A_MODEL)):
        raise ValueError(f"A model brings its own prior, stage and instrument. Leave out --{extra[0]}.")

    kinds = given(options, *_KINDS)
    for first, second in combinations(kinds, 2):
        if {first, second} not in _KINDS_THAT_AGREE:
            raise ValueError(f"--{first} and --{second} describe different files. Give one.")
    if len(options.files) > 1 and (extra := given(options, "blur", "angles")):
        raise ValueError(f"With --{extra[0]}, give one file: the measurements.")
    for name in given(options, *_REFINES):
        if not given(options, _REFINES[name]):
            raise ValueError(f"--{name} needs --{_REFINES[name]}.")

    if not given(options, "kspace", "coils") and (extra := given(options, "centered", "centered_picture")):
        raise ValueError(f"--{extra[0]} describes k-space. Add --kspace, or leave it out.")
    if options.poisson and (extra := given(options, "transmission", "bin")):
        raise ValueError(f"--{extra[0]} leaves no counts for --poisson. Give one.")
    if options.column_order and not given(options, "kspace", "pixels", "model"):
        raise ValueError("--column_order is for the samples under a mask. Add --pixels or --kspace, or leave it out.")
    if options.centered_picture and (extra := given(options, *_PHASE_SENSITIVE)):
        raise ValueError(f"--centered_picture turns the samples' phases, so it does not go with --{extra[0]}.")


def with_flags(message: str) -> str:
    for argument, flag in _FLAGS.items():
        message = re.sub(argument, flag, message)
    return message


def heeding_model(message: str, options: Namespace) -> str:
    """Advice may name a flag that a model refuses."""
    names_one = re.search(rf"(?<![Oo]ut )--({'|'.join(_SET_BY_A_MODEL)}|centered)\b", message)
    if options.model is None or not names_one or "--model" in message:
        return message
    return f"{message} A model fixes {names_one[0]}, so leave out --model for that."


def naming_flags() -> contextlib.AbstractContextManager[None]:
    """For calls into the library. The readers' messages quote users' text, which must stay as it is."""
    return rewording(with_flags)


@contextlib.contextmanager
def rewording(reword: Callable[[str], str]) -> Iterator[None]:
    """Of the block's warnings and its error."""
    show = warnings.showwarning
    warnings.showwarning = lambda message, *where: show(reword(str(message)), *where)
    try:
        yield
    except (ValueError, TypeError) as error:
        error.args = (reword(str(error)),)
        raise
    finally:
        warnings.showwarning = show
