"""Which flags go together. A flag that would be passed over is refused."""

from jsonargparse import Namespace

INSTRUMENTS = ("quantized", "clipped", "outliers", "missing")
_SET_BY_A_MODEL = (
    *("groups", "basis", "linear", "joint", "prior", "real", "nonnegative", "intercept", "noise_covariance"),
    *("save_model", *INSTRUMENTS),
)
_PHASE_SENSITIVE = ("quantized", "clipped", "intercept", "noise_covariance")


def given(options: Namespace, *names: str) -> list[str]:
    """Those of the flags that are set."""
    return [name for name in names if options[name] is not None and options[name] is not False]


def check_flags(options: Namespace) -> None:
    if options.model and (extra := given(options, *_SET_BY_A_MODEL)):
        raise ValueError(f"A model brings its own prior, stage and instrument. Leave out --{extra[0]}.")

    masks = given(options, "kspace", "pixels")
    kinds = masks + given(options, "block", "transpose")
    if masks and len(kinds) > 1:
        raise ValueError(f"--{kinds[0]} and --{kinds[1]} describe different first files. Give one.")
    if options.block is not None and options.shape is None:
        raise ValueError("--block needs the picture's --shape.")

    if not options.kspace and (extra := given(options, "centered", "centered_picture")):
        raise ValueError(f"--{extra[0]} describes k-space. Add --kspace, or leave it out.")
    if options.centered_picture and (extra := given(options, *_PHASE_SENSITIVE)):
        raise ValueError(f"--centered_picture turns the samples' phases, so it does not go with --{extra[0]}.")
