"""Which flags go together, and the library's advice spelled in flags. A flag that would be passed over is refused."""

import contextlib
import re
from collections.abc import Iterator
from itertools import combinations

from jsonargparse import Namespace

INSTRUMENTS = ("quantized", "clipped", "outliers", "poisson", "missing")
_SET_BY_A_MODEL = (
    *("groups", "basis", "linear", "joint", "prior", "real", "nonnegative", "intercept", "noise_covariance"),
    *("save_model", *INSTRUMENTS),
)
# Each of these says what the files hold.
_KINDS = ("kspace", "pixels", "coils", "blur", "angles", "series", "gaps", "block", "transpose")
_KINDS_THAT_AGREE = ({"kspace", "coils"}, {"series", "gaps"}, {"block", "transpose"})
# Each of these refines the flag that it maps to.
_REFINES = {"block": "shape", "stride": "blur", "gain": "poisson", "background": "poisson"}
_PHASE_SENSITIVE = ("quantized", "clipped", "intercept", "noise_covariance")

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
    r"\b(real|nonnegative|intercept|joint|centered|adapt)=True": r"--\1",
    r"\b(adapt|check)=False": r"--\1 false",
    r"""\b(prior|linear)=["'](\w+)["']""": r"--\1 \2",
    r"\bshape=\(H, W, 3\)": "--shape HxWx3",
    r"\bblock=\(height, width\), or phi\.T": "--block HxW, or --transpose",
    r"(?<![-\w])(?:the )?(noise_variance|noise_covariance)\b=?": r"--\1",
    r"\bprior, basis and\b": "--prior, --basis and",
    r"\b(?:a )?basis, groups or joint\b": "--basis, --groups or --joint",
    r"\bgroups, joint, a basis\b": "--groups, --joint, --basis",
}


def given(options: Namespace, *names: str) -> list[str]:
    """Those of the flags that are set."""
    return [name for name in names if options[name] is not None and options[name] is not False]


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
    if options.centered_picture and (extra := given(options, *_PHASE_SENSITIVE)):
        raise ValueError(f"--centered_picture turns the samples' phases, so it does not go with --{extra[0]}.")


def with_flags(message: str) -> str:
    for argument, flag in _FLAGS.items():
        message = re.sub(argument, flag, message)
    return message


@contextlib.contextmanager
def naming_flags() -> Iterator[None]:
    """For calls into the library. The readers' errors quote users' text, which must stay as it is."""
    try:
        yield
    except (ValueError, TypeError) as error:
        error.args = (with_flags(str(error)),)
        raise
