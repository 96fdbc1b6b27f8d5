"""The library's messages name Python arguments. The command's name its flags."""

import contextlib
import re
from collections.abc import Iterator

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
