"""Everything that `recover` reads, checked before the work starts."""

import math
import re
from dataclasses import dataclass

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
from ...files.sources import split_source
from ...files.variables import Shape
from ...likelihoods import Likelihood
from ...operators import Mask, MaskedFourier, Operator, as_operator
from ...solver import BOSSAMP
from ...structures import Groups
from ..parsing import checked_device, text_options
from .flags import INSTRUMENTS, given
from .instruments import read_covariance, read_instrument
from .masked import read_masked
from .matrices import TWO_FILES, read_with_matrix, stored_shape
from .measurements import Measurements, Sources


@dataclass(frozen=True)
class Inputs:
    measurements: Measurements  # As they were read.
    operator: Operator  # On the device, as y is.
    y: Tensor
    model: BOSSAMP | None
    shape: Shape | None
    prior: str | None  # The name that the library knows it by.
    basis: str | Operator | None
    unknowns: int  # The entries of a signal, or its coefficients in the basis.
    groups: Groups | None
    likelihood: Likelihood | None
    noise_covariance: np.ndarray | None
    truth: Tensor | None


def read_inputs(options: Namespace) -> Inputs:
    text = TextOptions(**text_options(options))
    device = torch.device(checked_device(options.device))
    shape = None if options.shape is None else check_grid(options.shape, "--shape")
    model = _read_model(options, device)
    measurements = _read_measurements(options, model, text)
    m, n = measurements.operator.shape

    shape = _signal_shape(shape, measurements)
    prior = _choose_prior(options, measurements)
    if shape is None and options.keep_shape:
        raise ValueError("--keep_shape needs --shape.")
    if shape is None and prior == "picture":
        raise ValueError("--prior picture needs --shape.")
    if options.joint and measurements.y.ndim == 1:
        raise ValueError("--joint needs several signals, but y holds one. Leave it out.")

    basis = _read_basis(options.basis, text, device)
    unknowns = basis.shape[1] if isinstance(basis, Operator) else n
    return Inputs(
        measurements=measurements,
        operator=measurements.operator.to(device),
        y=as_tensor(measurements.y, "y", device=device),
        model=model,
        shape=shape,
        prior=prior,
        basis=basis,
        unknowns=unknowns,
        groups=_read_groups(options.groups, unknowns, text),
        truth=_read_truth(options, measurements, text),
        likelihood=read_instrument(options, m, text),
        noise_covariance=read_covariance(options.noise_covariance, m, text),
    )


def _read_model(options: Namespace, device: torch.device) -> BOSSAMP | None:
    if options.model is None:
        return None
    model = load(options.model)
    if not isinstance(model, BOSSAMP):
        raise ValueError(f"{options.model} holds a BlockLISTA, a baseline. Run it with evaluate, or from Python.")
    return model.to(device)


def _read_measurements(options: Namespace, model: BOSSAMP | None, text: TextOptions) -> Measurements:
    sources = _sources(options, model, text)
    trained_for = None if model is None else model.operator
    if model is not None and len(options.files) == 1:
        if trained_for is None:
            raise ValueError(f"{options.model} has no matrix of its own. Give its file before the measurements.")
        if isinstance(trained_for, Mask | MaskedFourier):
            return read_masked(sources, options, known=trained_for)
    elif options.kspace or options.pixels:
        return read_masked(sources, options)
    return read_with_matrix(sources, options, trained_for)


def _sources(options: Namespace, model: BOSSAMP | None, text: TextOptions) -> Sources:
    if len(options.files) > 2:
        raise ValueError(TWO_FILES)
    first, y = options.files[0], options.files[-1]
    shares_file = len(options.files) == 1 and model is None
    if shares_file:  # A name after the colon picks the matrix or the mask.
        y = str(split_source(y)[0])
    has_instrument = given(options, *INSTRUMENTS) if model is None else model.likelihood
    return Sources(first, y, shares_file, text, missing=bool(has_instrument))


def _signal_shape(flag: Shape | None, measurements: Measurements) -> Shape | None:
    if measurements.grid is not None:
        if flag not in (None, measurements.grid):
            raise ValueError(f"--shape is {flag}, but the picture's is {measurements.grid}. Leave it out.")
        return measurements.grid
    n = measurements.operator.shape[1]
    if flag is not None and math.prod(flag) != n:
        raise ValueError(f"--shape has {math.prod(flag)} entries, but the matrix has {n} columns.")
    return flag


def _choose_prior(options: Namespace, measurements: Measurements) -> str | None:
    is_picture = len(measurements.grid or ()) > 1
    asks_for_another = given(options, "model", "basis", "groups", "joint", "nonnegative")
    default = "picture" if is_picture and not asks_for_another else "sparse"
    prior = options.prior or default
    if not options.adapt and prior != "picture":
        raise ValueError("--adapt false is for --prior picture. Leave it out.")
    return None if prior == "sparse" else prior


def _read_basis(flag: str | None, text: TextOptions, device: torch.device) -> str | Operator | None:
    if flag is None:
        return None
    basis = read_basis(flag, text)
    return basis if isinstance(basis, str) else as_operator(basis).to(device)


def _read_groups(flag: str | None, unknowns: int, text: TextOptions) -> Groups | None:
    if flag is None:
        return None
    is_size = re.fullmatch(r"-?\d+", flag)
    return read_groups(int(flag) if is_size else flag, unknowns, text)


def _read_truth(options: Namespace, measurements: Measurements, text: TextOptions) -> Tensor | None:
    if options.truth is None:
        return None
    n = measurements.operator.shape[1]
    shape = (*measurements.batch_shape, n)
    layout = options.layout if shape == (n, n) else None  # Otherwise the shape tells, and may differ from y's layout.
    unlike = stored_shape(options, measurements.operator)
    values, _ = read_vectors(options.truth, n, text, name="truth", layout=layout, images=True, unlike=unlike)
    if values.size != math.prod(shape):
        found = counted(values.size // n, "signal")
        raise ValueError(f"--truth holds {found}, but y holds {math.prod(measurements.batch_shape)}.")
    truth = as_tensor(values.reshape(shape), "--truth")
    check_finite(truth, "--truth")
    return truth
