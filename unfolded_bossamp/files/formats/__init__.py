"""The formats. Each is a function from a path and a request to the file's named arrays."""

import importlib
from collections.abc import Callable
from pathlib import Path

from ..pictures import PICTURE_SUFFIXES
from ..text.tables import text_variables
from ..variables import Request, Unreadable, Variables
from .hdf5 import hdf5_variables
from .matlab import matlab_variables
from .matrix_market import market_variables
from .media import picture_variables, sound_variables
from .numpy_files import npy_variables, npz_variables
from .octave import octave_variables
from .workbooks import workbook_variables

Reader = Callable[[Path, Request], Variables]


def _torch_variables(path: Path, request: Request) -> Variables:
    return importlib.import_module(f"{__name__}.torch_files").torch_variables(path, request)  # It loads torch.


_HDF5 = (".h5", ".hdf5", ".hdf", ".he5", ".nxs")
_ZIPPED = (".npz", ".pt", ".pth", ".xlsx", ".xlsm")
READERS: dict[str, Reader] = {
    ".npy": npy_variables,
    ".npz": npz_variables,
    ".mat": matlab_variables,
    ".wav": sound_variables,
    **dict.fromkeys((".pt", ".pth"), _torch_variables),
    **dict.fromkeys((".mtx", ".mm"), market_variables),
    **dict.fromkeys((".xlsx", ".xlsm"), workbook_variables),
    **dict.fromkeys(_HDF5, hdf5_variables),
    **dict.fromkeys(PICTURE_SUFFIXES, picture_variables),
}
# How a file begins: the suffixes that may go with that, and what to say otherwise.
_SIGNATURES = {
    b"\x93NUMPY": ((".npy",), "a NumPy array. Rename it to end in .npy"),
    b"MATLAB 5.0 MAT": ((".mat",), "a MATLAB file. Rename it to end in .mat"),
    b"MATLAB 7.3 MAT": ((".mat", *_HDF5), "a MATLAB file. Rename it to end in .mat"),
    b"%%MatrixMarket": ((".mtx", ".mm"), "a Matrix Market file. Rename it to end in .mtx"),
    b"PK\x03\x04": (_ZIPPED, "a zip archive. Name it .zip, .xlsx, .npz or .pt if it is one; save an .ods as .xlsx"),
    b"\x89HDF": ((".mat", *_HDF5), "HDF5. Rename it to end in .h5"),
    b"\x89PNG": (PICTURE_SUFFIXES, "a picture. Rename it to end in .png"),
    b"\xd0\xcf\x11\xe0": ((), "an old or a locked Excel workbook. Save it as .xlsx, without a password"),
    b"PAR1\x15": ((), "Parquet. Save it as CSV or .npy"),
    b"Octave-1-": ((), "in Octave's binary format. Save it with save -v7"),
}


def reader_for(path: Path) -> Reader:
    """By the suffix, once the file is known to be what that says. Any other suffix means text."""
    with path.open("rb") as file:
        start, suffix = file.read(128), path.suffix.lower()
    if not start:
        raise Unreadable(f"{path} is empty.")
    for signature, (suffixes, advice) in _SIGNATURES.items():
        if start.startswith(signature) and suffix not in suffixes:
            raise Unreadable(f"{path} is {advice}.")
    if start.startswith(b"# Created by Octave"):
        return octave_variables
    if suffix == ".mat" and start.startswith(b"\x89HDF"):
        return hdf5_variables
    if suffix == ".mat" and b"\0" not in start and not start.startswith(b"MATLAB"):  # From save -ascii.
        return text_variables
    return READERS.get(suffix, text_variables)
