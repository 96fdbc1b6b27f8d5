"""What the flags say of the instrument and its noise."""

from typing import Any

import numpy as np
from jsonargparse import Namespace

from ...files.reading import TextOptions, read_array
from ...files.variables import dense
from ...likelihoods import Clipped, Likelihood, Missing, Outliers, Quantized

INSTRUMENTS = ("quantized", "clipped", "outliers", "missing")


def named_instruments(options: Namespace) -> list[str]:
    return [name for name in INSTRUMENTS if options[name] not in (None, False)]


def read_instrument(options: Namespace, m: int, text: TextOptions) -> Likelihood | None:
    """Each instrument takes gaps, so --missing may stand beside another."""
    if len(named := [name for name in named_instruments(options) if name != "missing"]) > 1:
        raise ValueError(f"There is one instrument. Give --{named[0]} or --{named[1]}, not both.")
    if options.quantized is not None:
        given = options.quantized
        return Quantized(_thresholds(given, m, text) if isinstance(given, str) else given)
    if options.clipped is not None:
        if len(options.clipped) != 2 or not options.clipped[0] < options.clipped[1]:
            raise ValueError("--clipped takes a low and then a high limit, as in --clipped -1 1 or --clipped 0 inf.")
        return Clipped(*options.clipped)
    return Outliers() if options.outliers else Missing() if options.missing else None


def read_covariance(source: str, m: int, text: TextOptions) -> Any:
    shapes = ((m,), (m, 1), (1, m), (m, m))
    values = dense(read_array(source, options=text, fits=shapes.__contains__, role="noise covariance"))
    if values.shape not in shapes:
        raise ValueError(f"--noise_covariance has shape {values.shape}, but must hold {m} variances, or be {m} x {m}.")
    return values.ravel() if values.size == m else values


def _thresholds(source: str, m: int, text: TextOptions) -> np.ndarray:
    """One row or column for all measurements, or a row for each."""

    def fits(shape: tuple[int, ...]) -> bool:
        return len(shape) < 2 or (len(shape) == 2 and (1 in shape or shape[0] == m))

    edges = dense(read_array(source, options=text, fits=fits, role="thresholds"))
    one_each = edges.shape == (m, 1) and not (np.diff(edges[:, 0]) > 0).all()
    return edges.ravel() if 1 in edges.shape and not one_each else edges
