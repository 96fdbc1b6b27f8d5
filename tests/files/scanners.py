"""K-space as scanners and their tools store it."""

from pathlib import Path

import h5py
import numpy as np


def centered_fft(x, axes=(-2, -1)):
    return np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(x, axes), axes=axes, norm="ortho"), axes)


def save_bart(stem, array):
    sides = array.shape + (1,) * (16 - array.ndim)
    Path(f"{stem}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, sides))} \n# Command\nfft -u 7 a b\n")
    Path(f"{stem}.cfl").write_bytes(array.astype("<c8").tobytes(order="F"))


def save_fastmri(path, kspace, mask=None):
    with h5py.File(path, "w") as file:
        file["kspace"] = kspace.astype(np.complex64)
        file["ismrmrd_header"] = b"<ismrmrdHeader/>"
        if mask is None:
            file["reconstruction_rss"] = np.ones((len(kspace), 4, 4), np.float32)
        else:
            file["mask"] = mask.astype(np.float32)
