"""What the flags say of the instrument and its noise."""

import numpy as np
from jsonargparse import Namespace

from ...files.reading import TextOptions, read_array
from ...files.variables import Shape, dense
from ...likelihoods import Clipped, Likelihood, Missing, Outliers, Poisson, Quantized
from .flags import INSTRUMENTS, given


def read_instrument(options: Namespace, m: int, text: TextOptions) -> Likelihood | None:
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


def read_covariance(source: str | None, m: int, text: TextOptions) -> np.ndarray | None:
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
