"""Writing WAV files, with 1 as full scale."""

from pathlib import Path

import numpy as np

from .atomic import whole_file
from .notes import caution, counted
from .sources import StrPath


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
