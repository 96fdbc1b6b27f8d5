"""Reading an array, or group labels, from whichever kind of file holds it."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from .matlab import matlab_variables
from .matrix_market import market_variables
from .numpy_files import npy_variables, npz_variables
from .sources import StrPath, split_source
from .text.labels import read_text_labels
from .text.options import TextOptions
from .text.tables import read_table
from .torch_files import torch_variables
from .variables import Fits, Unreadable, Variable, choose, require_room

__all__ = ["TextOptions", "read_array", "read_labels"]

_UNTOLD = TextOptions()
_READERS = {
    ".npy": lambda path, memory_map, **_: npy_variables(path, memory_map),
    ".npz": lambda path, **_: npz_variables(path),
    ".mat": lambda path, name, **_: matlab_variables(path, name),
    **dict.fromkeys((".pt", ".pth"), lambda path, **_: torch_variables(path)),
    **dict.fromkeys((".mtx", ".mm"), lambda path, encoding, **_: market_variables(path, encoding)),
}
# How a file begins: the suffixes that may go with that, and what to say otherwise.
_SIGNATURES = {
    b"\x93NUMPY": ((".npy",), "a NumPy array. Rename it to end in .npy"),
    b"MATLAB 5.0 MAT": ((".mat",), "a MATLAB file. Rename it to end in .mat"),
    b"MATLAB 7.3 MAT": ((".mat",), "a MATLAB file. Rename it to end in .mat"),
    b"%%MatrixMarket": ((".mtx", ".mm"), "a Matrix Market file. Rename it to end in .mtx"),
    b"PK\x03\x04": ((".npz", ".pt", ".pth"), "a zip archive. Name it .npz or .pt if it is one; save a workbook as CSV"),
    b"\x1f\x8b": ((), "compressed with gzip. Unpack it first"),
    b"\x89HDF": ((), "plain HDF5. Save the array as .npy or .mat"),
    b"# Created by Octave": ((), "in Octave's own format. Save it with save -v7"),
}


def read_array(
    source: StrPath, *, options: TextOptions = _UNTOLD, fits: Fits | None = None, memory_map: bool = False
) -> Any:
    """The numbers in a file, as a NumPy array or a SciPy sparse array.

    Args:
        source: A path, or "path:name" for one of several variables.
        options: What a text file leaves open.
        fits: Says whether a shape is usable. It decides between variables, and between readings of a text file.
        memory_map: Map a .npy file, read-only, instead of loading it.
    """
    path, name = _locate(source)
    if path.suffix.lower() not in _READERS:
        return read_table(path, options, fits)
    return _read_variable(path, name, fits, options, memory_map=memory_map)


def read_labels(source: StrPath, *, options: TextOptions = _UNTOLD, length: int | None = None) -> np.ndarray:
    """A row or a column of integer or string labels, as a 1-D array; `length` is how many there must be."""

    def fits(shape: tuple[int, ...]) -> bool:
        return math.prod(shape) in shape and length in (None, math.prod(shape))

    path, name = _locate(source)
    if path.suffix.lower() in _READERS:
        labels = _read_variable(path, name, fits, options, strings=True)
    else:
        labels = read_text_labels(path, options, length)
    if not fits(labels.shape):
        count = "" if length is None else f"{length} "
        raise ValueError(f"{source} has shape {labels.shape}, but must hold {count}labels in one row or one column.")
    labels = (labels if isinstance(labels, np.ndarray) else labels.toarray()).ravel()
    if labels.dtype.kind in "US":
        return labels if labels.dtype.kind == "U" else np.char.decode(labels, "utf-8", "backslashreplace")
    with np.errstate(invalid="ignore"):
        whole = labels.real.astype(np.int64)
    if (wrong := np.flatnonzero(whole != labels)).size:
        raise ValueError(f"{source}: label {wrong[0] + 1} is {labels[wrong[0]]}. Labels must be integers or strings.")
    return whole


def _locate(source: StrPath) -> tuple[Path, str | None]:
    """The file and the variable's name, once the file is known to be there and to be what its suffix says."""
    path, name = split_source(source)
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}.")
    if not path.is_file():
        raise ValueError(f"{path} is a {'folder' if path.is_dir() else 'device or a pipe'}. Name a file.")
    with path.open("rb") as file:
        start = file.read(32)
    if not start:
        raise ValueError(f"{path} is empty.")
    for signature, (suffixes, advice) in _SIGNATURES.items():
        if start.startswith(signature) and path.suffix.lower() not in suffixes:
            raise ValueError(f"{path} is {advice}.")
    if name is not None and path.suffix.lower() not in _READERS:
        raise ValueError(f"{path} is read as text, which has no named variables. Leave out :{name}.")
    return path, name


def _read_variable(
    path: Path,
    name: str | None,
    fits: Fits | None,
    options: TextOptions,
    *,
    memory_map: bool = False,
    strings: bool = False,
) -> Any:
    try:
        reader: Any = _READERS[path.suffix.lower()]
        variables: dict[str, Variable] = reader(path, name=name, memory_map=memory_map, encoding=options.encoding)
        usable = {key: variable for key, variable in variables.items() if variable.numeric or strings}
        return _normalized(path, choose(path, usable, name, fits).load())
    except Unreadable:
        raise
    except Exception as error:  # On damaged input the libraries raise anything from KeyError to zlib.error.
        cause = " ".join(str(error).split())[:100] or type(error).__name__
        raise ValueError(f"{path} is damaged, truncated or not a {path.suffix} file ({cause}).") from error


def _normalized(path: Path, array: Any) -> Any:
    """In native byte order; and if sparse, in rows and with its indices checked."""
    native = array.dtype.newbyteorder("=")
    if isinstance(array, np.ndarray):
        return array if array.dtype.isnative else array.astype(native)
    import scipy.sparse

    require_room(path, (max(array.shape),), 8)
    if hasattr(array, "check_format"):
        array.check_format(full_check=True)
    array.data = array.data.astype(native, copy=False)
    return scipy.sparse.csr_array(array) if array.ndim == 2 else array.toarray()
