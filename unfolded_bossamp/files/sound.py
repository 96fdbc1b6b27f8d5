"""Sound."""

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .atomic import whole_file
from .errors import require_room
from .notes import caution, counted
from .sources import StrPath
from .variables import Request, Variables, loaded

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


def is_sound(path: StrPath) -> bool:
    return Path(path).suffix.lower() == ".wav"


def write_sound(path: StrPath, samples: np.ndarray, rate: int, bits: int | None = None) -> None:
    """From (length,) or (length, channels). By default it holds 32-bit floats, which may exceed full scale."""
    import scipy.io.wavfile

    stored = _levels(path, samples, bits) if bits in (8, 16) else samples.astype(np.float32)
    with whole_file(path) as temporary:
        scipy.io.wavfile.write(temporary, rate, np.ascontiguousarray(stored))


def _levels(path: StrPath, samples: np.ndarray, bits: int) -> np.ndarray:
    beyond = int((abs(samples) > 1).sum())
    if beyond:
        caution(f"{path} is clipped at {counted(beyond, 'sample')}. Without --bits it holds floats, and keeps them.")
    full_scale = 2 ** (bits - 1)
    levels = np.round(np.nan_to_num(samples) * full_scale).clip(-full_scale, full_scale - 1)
    if bits == 8:  # The format has these unsigned.
        return (levels + full_scale).astype(np.uint8)
    return levels.astype(np.int16)
