"""The formats. Each is a function from a path and a request to the file's named arrays."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from ..errors import Unreadable
from ..pictures import COMMON_SUFFIXES, is_picture, picture_variables
from ..pictures.pages import RARE_SUFFIXES
from ..sound import SOUND_FORMATS, sound_variables
from ..text.tables import text_variables
from ..text.workbooks import workbook_variables
from ..variables import Request, Variables
from .arrays import market_variables, npy_variables, npz_variables, torch_variables
from .hdf5 import HDF5_SUFFIXES, hdf5_variables
from .matlab import matlab_variables, octave_variables
from .scanners import bart_variables, is_bart, ismrmrd_or_hdf5_variables

Reader = Callable[[Path, Request], Variables]

_READERS: dict[str, Reader] = {
    ".npy": npy_variables,
    ".npz": npz_variables,
    ".mat": matlab_variables,
    **dict.fromkeys(SOUND_FORMATS, sound_variables),
    **dict.fromkeys((".pt", ".pth"), torch_variables),
    **dict.fromkeys((".mtx", ".mm"), market_variables),
    **dict.fromkeys((".xlsx", ".xlsm"), workbook_variables),
    **dict.fromkeys(HDF5_SUFFIXES, ismrmrd_or_hdf5_variables),
}
_PICTURES = (*COMMON_SUFFIXES, *RARE_SUFFIXES)
_ZIPPED = (".npz", ".pt", ".pth", ".xlsx", ".xlsm")
BINARY_SUFFIXES = (*_READERS, *_PICTURES, ".cfl")


class _Signature(NamedTuple):
    start: bytes | tuple[bytes, ...]
    suffixes: tuple[str, ...]  # Those that a file which starts so may have.
    kind: str
    advice: str  # For a file with another suffix.
    offset: int = 0


_FINISHED_PICTURES = (
    "It holds finished pictures, not raw measurements. To recover a scan, export its k-space as ISMRMRD. To denoise "
    "the pictures, save them as .npy, as in numpy.save('x.npy', {}), and run recover x.npy --pixels"
)
_DICOM_ADVICE = _FINISHED_PICTURES.format("pydicom.dcmread(path).pixel_array")
_NIFTI_ADVICE = _FINISHED_PICTURES.format("nibabel.load(path).get_fdata().T")
_SIGNATURE_BYTES, _TEXT_BYTES = 348, 128
_SIGNATURES = (
    _Signature(b"\x93NUMPY", (".npy",), "a NumPy array", "Rename it to end in .npy"),
    _Signature(b"MATLAB 5.0 MAT", (".mat",), "a MATLAB file", "Rename it to end in .mat"),
    _Signature(b"MATLAB 7.3 MAT", (".mat", *HDF5_SUFFIXES), "a MATLAB file", "Rename it to end in .mat"),
    _Signature(b"%%MatrixMarket", (".mtx", ".mm"), "a Matrix Market file", "Rename it to end in .mtx"),
    _Signature(
        b"PK\x03\x04", _ZIPPED, "a zip archive", "Name it .zip, .xlsx, .npz or .pt if it is one; save an .ods as .xlsx"
    ),
    _Signature(b"\x89HDF", (".mat", *HDF5_SUFFIXES), "HDF5", "Rename it to end in .h5"),
    _Signature(b"\x89PNG", _PICTURES, "a picture", "Rename it to end in .png"),
    _Signature(b"\xd0\xcf\x11\xe0", (), "an old or a locked Excel workbook", "Save it as .xlsx, without a password"),
    _Signature((b"%!PS", b"\xc5\xd0\xd3\xc6"), (), "PostScript, a program that is never run", "Save it as PNG"),
    _Signature(b"SIMPLE  =   ", (), "FITS", "Save its array as .npy or as a TIFF"),
    _Signature(b"PAR1\x15", (), "Parquet", "Save it as CSV or .npy"),
    _Signature(b"Octave-1-", (), "in Octave's binary format", "Save it with save -v7"),
    _Signature(b"DICM", (".tif", ".tiff"), "DICOM", _DICOM_ADVICE, offset=128),  # A slide scanner's file is both.
    _Signature((b"n+1\0", b"ni1\0"), (), "NIfTI", _NIFTI_ADVICE, offset=344),
    _Signature((b"n+2\0", b"ni2\0"), (), "NIfTI", _NIFTI_ADVICE, offset=4),
)


def reader_for(path: Path) -> Reader:
    """By the suffix, once the file is known to be what that says. Any other suffix means text."""
    suffix = path.suffix.lower()
    with path.open("rb") as file:
        start = file.read(_SIGNATURE_BYTES)
    if not start:
        raise Unreadable(f"{path} is empty.")
    if is_bart(path):  # Its bare numbers may start with any bytes.
        return bart_variables
    for signature in _SIGNATURES:
        if start.startswith(signature.start, signature.offset) and suffix not in signature.suffixes:
            raise Unreadable(f"{path} is {signature.kind}. {signature.advice}.")
    if suffix in (".dcm", ".dicom", ".ima"):  # Old ones lack the signature.
        raise Unreadable(f"{path} is DICOM. {_DICOM_ADVICE}.")

    if start.startswith(b"# Created by Octave"):
        return octave_variables
    if suffix == ".mat" and start.startswith(b"\x89HDF"):
        return hdf5_variables
    if suffix == ".mat" and b"\0" not in start[:_TEXT_BYTES] and not start.startswith(b"MATLAB"):  # From save -ascii.
        return text_variables
    if is_picture(path):
        return picture_variables
    return _READERS.get(suffix, text_variables)
