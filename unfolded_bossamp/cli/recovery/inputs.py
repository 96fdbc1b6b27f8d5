"""Everything that `recover` reads, checked before the work starts."""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from jsonargparse import Namespace
from torch import Tensor

from ..._arguments import check_grid
from ..._checks import check_finite
from ..._tensors import as_tensor
from ...files.inputs import read_basis, read_groups, read_vectors
from ...files.models import load
from ...files.notes import counted
from ...files.reading import TextOptions
from ...likelihoods import Likelihood
from ...operators import Operator, as_operator
from ...solver import BOSSAMP
from ...structures import Groups
from ..parsing import checked_device, text_options
from .instruments import INSTRUMENTS, read_covariance, read_instrument
from .measurements import read_measurements, stored_shape
from .pictures import OfPictures

_OF_THE_MODEL = (
    *("groups", "basis", "linear", "joint", "prior", "real", "nonnegative", "intercept", "noise_covariance"),
    "save_model",
)


@dataclass(frozen=True)
class Inputs:
    model: Any
    operator: Operator
    y: Tensor
    as_columns: bool  # How y lay in its file.
    shape: tuple[int, ...] | None
    basis: str | Operator | None
    unknowns: int
    groups: Groups | None
    truth: Tensor | None
    prior: str | None
    likelihood: Likelihood | None
    noise_covariance: Any


def read_inputs(options: Namespace) -> Inputs:
    text, device = TextOptions(**text_options(options)), checked_device(options.device)
    shape = None if options.shape is None else check_grid(options.shape, "--shape")
    _check_flags(options)
    model = None if options.model is None else load(options.model).to(device)
    if model is not None and not isinstance(model, BOSSAMP):
        raise ValueError(f"{options.model} holds a BlockLISTA, a baseline. Run it with evaluate, or from Python.")
    operator, y, as_columns = read_measurements(options, model, text)
    m, n = operator.shape
    if isinstance(operator, OfPictures):
        if shape not in (None, operator.grid):
            raise ValueError(f"--shape is {shape}, but the picture's is {operator.grid}. Leave it out.")
        shape = operator.grid
    prior = _prior(options, isinstance(operator, OfPictures) and len(operator.grid) > 1)
    if shape is None and (prior == "picture" or options.keep_shape):
        raise ValueError(f"{'--keep_shape' if options.keep_shape else '--prior picture'} needs --shape.")
    if shape is not None and math.prod(shape) != n:
        raise ValueError(f"--shape has {math.prod(shape)} entries, but the matrix has {n} columns.")
    if options.joint and y.ndim == 1:
        raise ValueError("--joint needs several signals, but y holds one. Leave it out.")

    basis = None if options.basis is None else read_basis(options.basis, text)
    basis = basis if basis is None or isinstance(basis, str) else as_operator(basis).to(device)
    unknowns, groups = basis.shape[1] if isinstance(basis, Operator) else n, options.groups
    if groups is not None:
        groups = read_groups(int(groups) if re.fullmatch(r"-?\d+", groups) else groups, unknowns, text)
    truth = None if options.truth is None else _truth(options, operator, y, text)
    measured = as_tensor(y, "y", device=torch.device(device))
    likelihood = read_instrument(options, m, text)
    covariance = None if options.noise_covariance is None else read_covariance(options.noise_covariance, m, text)
    return Inputs(
        model,
        operator.to(device),
        measured,
        as_columns,
        shape,
        basis,
        unknowns,
        groups,
        truth,
        prior,
        likelihood,
        covariance,
    )


def problems_shape(operator: Operator, y: Any) -> tuple[int, ...]:
    """The leading axes of the results."""
    try:
        return np.broadcast_shapes(tuple(y.shape[:-1]), tuple(operator.batch_shape))
    except ValueError:
        raise ValueError(
            f"y has shape {tuple(y.shape)}, but there are {tuple(operator.batch_shape)} matrices. Pair them up."
        ) from None


def _check_flags(options: Namespace) -> None:
    """Refuse flags that would be passed over."""

    def given(*names: str) -> list[str]:
        return [name for name in names if options[name] not in (None, False)]

    if options.model and (extra := given(*_OF_THE_MODEL, *INSTRUMENTS)):
        raise ValueError(f"A model brings its own prior, stage and instrument. Leave out --{extra[0]}.")
    if (kinds := given("kspace", "pixels")) and len(kinds := kinds + given("block", "transpose")) > 1:
        raise ValueError(f"--{kinds[0]} and --{kinds[1]} describe different first files. Give one.")
    if options.block is not None and options.shape is None:
        raise ValueError("--block needs the picture's --shape.")
    if (extra := given("centered", "centered_picture")) and not options.kspace:
        raise ValueError(f"--{extra[0]} describes k-space. Add --kspace, or leave it out.")
    if options.centered_picture and (extra := given("quantized", "clipped", "intercept", "noise_covariance")):
        raise ValueError(f"--centered_picture turns the samples' phases, so it does not go with --{extra[0]}.")


def _prior(options: Namespace, is_picture: bool) -> str | None:
    """The name that `recover` knows it by."""
    implied = is_picture and not any(options[name] for name in ("model", "basis", "groups", "joint", "nonnegative"))
    prior = options.prior or ("picture" if implied else "sparse")
    if not options.adapt and prior != "picture":
        raise ValueError("--adapt false is for --prior picture. Leave it out.")
    return None if prior == "sparse" else prior


def _truth(options: Namespace, operator: Operator, y: np.ndarray, text: TextOptions) -> Tensor:
    wanted = (*problems_shape(operator, y), n := operator.shape[1])
    layout = options.layout if wanted == (n, n) else None
    unlike = stored_shape(options, operator)
    truth, _ = read_vectors(options.truth, n, text, name="truth", layout=layout, images=True, unlike=unlike)
    if truth.size != math.prod(wanted):
        raise ValueError(f"--truth holds {counted(truth.size // n, 'signal')}, but y holds {math.prod(wanted) // n}.")
    check_finite(signals := as_tensor(truth.reshape(wanted), "--truth"), "--truth")
    return signals
