"""WAV files, whose whole numbers stand for fractions of a full scale."""

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import require_room
from ..variables import Request, Variables, loaded

_GROWTH = 8  # A sample of one byte becomes a float64.


class WavFormat(NamedTuple):
    rate: int  # Samples a second.
    step: float  # Between neighboring levels, as a share of full scale. It is 0 for floats.


def sound_variables(path: Path, request: Request) -> Variables:
    """A WAV file's samples, with a column for each channel. Full scale is 1."""
    rate, samples = _read_wav(path)
    origin = f"sampled at {rate} Hz"
    if samples.dtype.kind in "iu":
        samples = _as_fractions(samples)
        origin += ", with full scale as 1"
    return {"": loaded(samples, origin=origin, all_data=True)}


def wav_format(path: Path) -> WavFormat:
    rate, samples = _read_wav(path)
    if samples.dtype.kind == "f":
        return WavFormat(rate, 0.0)
    bits = min(8 * samples.itemsize, 24)  # SciPy widens 24 bits to 32.
    return WavFormat(rate, 2.0 ** (1 - bits))


def _read_wav(path: Path) -> tuple[int, np.ndarray]:
    """The sampling rate, and the samples as they are stored."""
    import scipy.io.wavfile

    require_room(path, (path.stat().st_size,), _GROWTH)
    with warnings.catch_warnings(record=True, action="always") as caught:
        rate, samples = scipy.io.wavfile.read(path)
    if any("EOF" in str(warning.message) for warning in caught or ()):
        raise ValueError("it ends early")
    return rate, samples


def _as_fractions(samples: np.ndarray) -> np.ndarray:
    full_scale = 2.0 ** (8 * samples.itemsize - 1)
    fractions = samples / full_scale
    return fractions - 1 if samples.dtype.kind == "u" else fractions
