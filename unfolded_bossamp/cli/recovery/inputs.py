"""Everything that `recover` reads, checked before the work starts."""

import math
import re
from dataclasses import dataclass, replace

import numpy as np
import torch
from jsonargparse import Namespace
from torch import Tensor

from ...files.inputs import read_basis, read_groups, read_vectors
from ...files.models import load
from ...files.notes import caution, counted, tell
from ...files.pictures import is_picture
from ...files.pictures.pages import raw_levels
from ...files.reading import TextOptions, read_array
from ...files.sources import split_source
from ...files.variables import Shape, dense
from ...likelihoods import Clipped, Likelihood, Missing, Outliers, Poisson, Quantized
from ...operators import Mask, MaskedFourier, MultiCoil, Operator, Radon, as_operator
from ...solver import BOSSAMP
from ...stationary import Stationary
from ...structures import Groups
from ...utilities.arguments import check_grid
from ...utilities.checks import check_finite
from ...utilities.tensors import as_tensor
from ..parsing import checked_device, text_options
from .flags import INSTRUMENTS, chosen_prior, given
from .imagers import is_scan, is_tomography, read_blurred, read_scanned, read_sinogram, read_unmasked
from .masked import lacks_mask, read_masked
from .matrices import TWO_FILES, read_with_matrix, stored_shape
from .measurements import Measurements, Sources
from .series import is_series, read_series

Model = BOSSAMP | Stationary


@dataclass(frozen=True)
class Inputs:
    measurements: Measurements  # As they were read.
    operator: Operator  # On the device, as y is.
    y: Tensor
    model: Model | None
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
    if options.denoise and measurements.series is None:
        raise ValueError("--denoise is for a series, whose measured values otherwise stay. Leave it out.")
    if options.missing:
        measurements = replace(measurements, y=np.where(np.isinf(measurements.y), np.nan, measurements.y))
    if options.poisson or (model is not None and isinstance(model.likelihood, Poisson)):
        measurements = _as_counts(measurements, options.files[-1])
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
    likelihood = _read_instrument(options, m, text)
    if likelihood is None and isinstance(measurements.operator, Radon) and np.isnan(measurements.y).any():
        likelihood = Missing()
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
        likelihood=likelihood,
        noise_covariance=_read_covariance(options.noise_covariance, m, text),
    )


def _read_model(options: Namespace, device: torch.device) -> Model | None:
    if options.model is None:
        return None
    model = load(options.model)
    if not isinstance(model, Model):
        raise ValueError(f"{options.model} holds a BlockLISTA, a baseline. Run it with evaluate, or from Python.")
    return model.to(device)


def _read_measurements(options: Namespace, model: Model | None, text: TextOptions) -> Measurements:
    """By the reader that the flags and the files call for."""
    if len(options.files) > 2:
        raise ValueError(TWO_FILES)
    has_instrument = given(options, *INSTRUMENTS) if model is None else model.likelihood
    sources = Sources(options.files[0], options.files[-1], text, missing=bool(has_instrument))
    trained_for = None if model is None else model.operator
    has_one_file = len(options.files) == 1
    model_reads_y = has_one_file and trained_for is not None and not isinstance(trained_for, MultiCoil)

    if options.blur is not None:
        return read_blurred(sources, options, trained_for)
    if is_tomography(options):
        return read_sinogram(sources, options)
    if extra := given(options, "center", "bin", "transmission"):
        raise ValueError(f"--{extra[0]} describes a sinogram. Add --angles, or leave it out.")
    if is_series(options):
        return read_series(sources, options)
    if options.coils or (not model_reads_y and is_scan(options)):
        return read_scanned(sources, options)
    if options.slices is not None:
        raise ValueError("--slices picks from a scan: a scanner's file, k-space with --coils, or sinograms.")
    if has_one_file and model is not None:
        return _read_for_model(sources, options, trained_for)
    if has_one_file and options.pixels and lacks_mask(sources):
        return read_unmasked(sources, options)

    if has_one_file:  # A name after the colon picks the matrix or the mask.
        sources = replace(sources, y=str(split_source(sources.y)[0]), shares_file=True)
    if options.kspace or options.pixels:
        return read_masked(sources, options)
    return read_with_matrix(sources, options, trained_for)


def _read_for_model(sources: Sources, options: Namespace, trained_for: Operator | None) -> Measurements:
    if trained_for is None:
        raise ValueError(f"{options.model} has no matrix of its own. Give its file before the measurements.")
    if isinstance(trained_for, Mask | MaskedFourier):
        return read_masked(sources, options, known=trained_for)
    return read_with_matrix(sources, options, trained_for)


def _as_counts(measurements: Measurements, source: str) -> Measurements:
    """A picture is read with white as 1, but counts are its raw levels."""
    path, _ = split_source(source)
    if not is_picture(path):
        return measurements
    tell(f"Took the raw levels of {path} for the counts.")
    return replace(measurements, y=raw_levels(measurements.y))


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
    usual = "sparse"
    if measurements.series is not None:
        usual = "spectrum"
    elif len(measurements.grid or ()) > 1:
        usual = "picture"
    prior = chosen_prior(options, usual)
    if options.adapt and prior != "picture":
        caution("--adapt had no effect, since it is for --prior picture.")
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
    n = measurements.length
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


def _read_instrument(options: Namespace, m: int, text: TextOptions) -> Likelihood | None:
    """Each instrument takes gaps, so --missing may stand beside another."""
    named = [name for name in given(options, *INSTRUMENTS) if name != "missing"]
    if len(named) > 1:
        raise ValueError(f"There is one instrument. Give --{named[0]} or --{named[1]}, not both.")
    if isinstance(options.quantized, str):
        return Quantized(_read_thresholds(options.quantized, m, text))
    if options.quantized is not None:
        return Quantized(options.quantized)
    if options.clipped is not None:
        if len(options.clipped) != 2 or not options.clipped[0] < options.clipped[1]:
            raise ValueError("--clipped takes a low and then a high limit, as in --clipped -1 1 or --clipped 0 inf.")
        return Clipped(*options.clipped)
    if options.outliers:
        return Outliers()
    if options.poisson:
        settings = {name: options[name] for name in given(options, "gain", "background")}
        return Poisson(**settings)
    if options.missing:
        return Missing()
    return None


def _read_covariance(source: str | None, m: int, text: TextOptions) -> np.ndarray | None:
    if source is None:
        return None

    def fits(shape: Shape) -> bool:
        return shape in ((m,), (m, 1), (1, m), (m, m))

    values = dense(read_array(source, options=text, fits=fits, role="noise covariance"))
    if not fits(values.shape):
        raise ValueError(f"--noise_covariance has shape {values.shape}, but must hold {m} variances, or be {m} x {m}.")
    return values.ravel() if values.size == m else values


def _read_thresholds(source: str, m: int, text: TextOptions) -> np.ndarray:
    """One row or column for all measurements, or a row for each."""

    def fits(shape: Shape) -> bool:
        if len(shape) == 2:
            return 1 in shape or shape[0] == m
        return len(shape) < 2

    thresholds = dense(read_array(source, options=text, fits=fits, role="thresholds"))
    if 1 not in thresholds.shape:
        return thresholds
    is_ascending = (np.diff(thresholds.ravel()) > 0).all()
    if thresholds.shape == (m, 1) and not is_ascending:  # Then it is no list, but one for each measurement.
        return thresholds
    return thresholds.ravel()
