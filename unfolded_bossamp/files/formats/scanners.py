"""The files that hold an MRI scanner's raw k-space: BART's pair, and ISMRMRD.

BART keeps complex numbers in a .cfl, first axis fastest, and their shape in a .hdr. ISMRMRD is HDF5 with a record for
each readout, which says where in k-space it belongs.
"""

import math
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ..errors import Unreadable, require_room
from ..notes import counted, tell, tell_aside
from ..text.decoding import read_lines
from ..variables import Request, Shape, Variable, Variables
from .hdf5 import dataset_values, hdf5_variables, node_at

NOT_CARTESIAN = (
    "Only Cartesian scans are read. Regrid it first, or in Python give ub.recover a NUFFT as a pair of functions."
)
_NUMBER = np.dtype("<c8")
# The least share of each acquired readout that is nonzero. A few samples may be zero by chance.
_FULL_READOUT = 0.9

# ISMRMRD's flags, by the number of their bit from 1.
_NOISE, _CALIBRATION_ONLY, _REVERSED = 19, 20, 22
_NOT_OF_THE_PICTURE = (_NOISE, 23, 24, 26, 27, 28, 29, 30, 31)  # Navigators, phase corrections, dummy scans and so on.
_PICTURE_COUNTERS = ("repetition", "set", "phase", "contrast", "slice")  # The last runs fastest.
_NOISE_SAMPLES_PER_COIL = 10  # With fewer, their covariance is too rough to whiten by.


def is_bart(path: Path) -> bool:
    """Either file of the pair names it. A .hdr alone is text."""
    suffix = path.suffix.lower()
    return suffix == ".cfl" or (suffix == ".hdr" and _partner(path, ".cfl").is_file())


def bart_variables(path: Path, request: Request) -> Variables:
    """The one array, without the axes of length 1 that fill up its shape."""
    numbers = _partner(path, ".cfl")
    header = _partner(path, ".hdr")
    if not header.is_file():
        raise Unreadable(f"{path} needs its header beside it: the .hdr file of the same name. Unpack both.")
    shape = _shape(header)
    needed = math.prod(shape) * _NUMBER.itemsize
    size = numbers.stat().st_size
    if size != needed:
        raise Unreadable(
            f"{numbers} is truncated, or {header} is not its header: shape {shape} takes {needed:,} bytes, "
            f"but it holds {size:,}."
        )
    return {"": Variable(shape, partial(_load, numbers, shape), all_data=True)}


def _partner(path: Path, suffix: str) -> Path:
    if path.suffix.lower() == suffix:
        return path
    return path.with_suffix(suffix.upper() if path.suffix.isupper() else suffix)


def _shape(header: Path) -> Shape:
    """From the line after "# Dimensions", or else from the first that is no comment."""
    lines = [line.strip() for line in read_lines(header, None)]
    if "# Dimensions" in lines:
        lines = lines[lines.index("# Dimensions") :]
    words = next((line.split() for line in lines if line and not line.startswith("#")), [])
    if not words or not all(word.isdecimal() and int(word) for word in words):
        raise Unreadable(f"{header} gives no dimensions. BART writes '# Dimensions', and then a line of sizes.")
    sides = [int(word) for word in words]
    while len(sides) > 1 and sides[-1] == 1:
        sides.pop()
    return tuple(sides)


def _load(path: Path, shape: Shape) -> np.ndarray:
    require_room(path, shape, _NUMBER.itemsize)
    return np.fromfile(path, _NUMBER).reshape(shape, order="F")


def cut_along_readout(source: object, volumes: np.ndarray) -> np.ndarray:
    """From (count, coils, readout, H, W) to (count, slices, coils, H, W).

    A 3-D scan's readout is fully sampled, so an inverse FFT along it gives a slice for each of its points.
    """
    sampled = (volumes != 0).any(axis=1)
    acquired = sampled.any(axis=1, keepdims=True) & sampled.any(axis=(2, 3), keepdims=True)
    if sampled.sum() < _FULL_READOUT * acquired.sum():
        raise Unreadable(f"{source} is 3-D k-space with gaps along its readout, so it cannot be cut into slices.")
    tell(f"Transformed {source} along its readout, to cut the volume into slices.")
    return _centered(np.fft.ifft, volumes, axis=2).swapaxes(1, 2)


def _centered(transform: Any, values: np.ndarray, axis: int) -> np.ndarray:
    transformed = transform(np.fft.ifftshift(values, axis), axis=axis, norm="ortho")
    return np.fft.fftshift(transformed, axis).astype(values.dtype)


def ismrmrd_or_hdf5_variables(path: Path, request: Request) -> Variables:
    """Among an HDF5 file's datasets, ISMRMRD's records become "kspace": centered, and (slices, coils, H, W)."""
    import h5py

    variables = hdf5_variables(path, request)
    groups = [key.removesuffix("/data.head.idx.slice") for key in variables if key.endswith("/data.head.idx.slice")]
    for group in groups:
        variables = {key: variable for key, variable in variables.items() if not key.startswith(f"{group}/")}
        with h5py.File(path, "r") as file:
            variables["kspace" if len(groups) == 1 else group] = _Readouts(path, file, group).variable()
    return variables


class _Readouts:
    """The headers of an ISMRMRD dataset, and the Cartesian grid that they describe."""

    def __init__(self, path: Path, file: Any, group: str) -> None:
        self.path = path
        self.key = f"{group}/data"
        self.encoding = _first_encoding(path, node_at(file, f"{group}/xml"))
        self.heads = dataset_values(path, node_at(file, self.key), field="head")
        self.is_used = ~self._has_flag(*_NOT_OF_THE_PICTURE) & (self.heads["encoding_space_ref"] == 0)
        self._check_cartesian()

        used = self.heads[self.is_used]
        counters = np.stack([self.heads["idx"][name] for name in _PICTURE_COUNTERS], axis=1)
        self.pictures = np.zeros(len(self.heads), int)
        self.pictures[self.is_used] = np.unique(counters[self.is_used], axis=0, return_inverse=True)[1].ravel()
        self.coils = int(used["active_channels"].max())
        self.depth, self.height, self.width = (self._number(f"encodedSpace/matrixSize/{axis}", 1) for axis in "zyx")
        self.width = max(self.width, int(_sample_count(used).max()))

    def variable(self) -> Variable:
        count = int(self.pictures.max()) + 1
        shape = (count, self.coils, self.height, self._kept_width())
        if self.depth > 1:
            shape = (count * self._kept_width(), self.coils, self.depth, self.height)
        return Variable(shape, self._load, origin=counted(int(self.is_used.sum()), "readout"), all_data=True)

    def _check_cartesian(self) -> None:
        trajectory = (self.encoding.findtext("{*}trajectory") or "cartesian").strip().lower()
        if not self.is_used.any():
            raise Unreadable(f"{self.path} holds no readout of a picture, but only noise or other calibrations.")
        if trajectory == "cartesian" and self._has_flag(_REVERSED)[self.is_used].any():
            trajectory = "echo-planar"
        if trajectory != "cartesian":
            raise Unreadable(f"{self.path} has a trajectory of the kind {trajectory[:20]!r}. {NOT_CARTESIAN}")

    def _has_flag(self, *bits: int) -> np.ndarray:
        return (self.heads["flags"] & np.uint64(sum(1 << (bit - 1) for bit in bits))) != 0

    def _number(self, place: str, default: int) -> int:
        text = self.encoding.findtext("/".join(f"{{*}}{part}" for part in place.split("/")))
        return default if text is None else round(float(text))

    def _kept_width(self) -> int:
        """Without the oversampling of the readout, if it is whole. Cropping would fill a partial echo's zeros."""
        encoded, shown = (self._number(f"{space}/fieldOfView_mm/x", 0) for space in ("encodedSpace", "reconSpace"))
        is_whole = (_sample_count(self.heads[self.is_used]) == self.width).all()
        return round(self.width * shown / encoded) if is_whole and 0 < shown < encoded else self.width

    def _load(self) -> np.ndarray:
        import h5py

        require_room(self.path, (self.path.stat().st_size,), 1)
        with h5py.File(self.path, "r") as file:
            records = dataset_values(self.path, file[self.key], field="data")
        readouts = [
            record.astype(np.float32).view(np.complex64).reshape(head["active_channels"], head["number_of_samples"])
            for head, record in zip(self.heads, records, strict=True)
        ]
        is_noise = self._has_flag(_NOISE)
        if others := int((~self.is_used & ~is_noise).sum()):
            tell_aside(f"Set aside in {self.path}: {counted(others, 'readout')} for navigation or corrections.")
        kspace = self._whitened(self._on_grid(readouts), [readouts[n] for n in np.flatnonzero(is_noise)])

        kept = self._kept_width()
        if kept < self.width:
            tell(f"Removed the oversampling of the readout, from {self.width} samples to {kept}.")
            start = self.width // 2 - kept // 2
            kspace = _centered(np.fft.fft, _centered(np.fft.ifft, kspace, -1)[..., start : start + kept], -1)
        if self.depth > 1:
            kspace = cut_along_readout(self.path, np.moveaxis(kspace, -1, 2))
            return kspace.reshape(-1, *kspace.shape[2:])
        return kspace[:, :, 0]

    def _on_grid(self, readouts: list[np.ndarray]) -> np.ndarray:
        """(pictures, coils, depth, height, width), with the mean of repeated readouts."""
        shape = (int(self.pictures.max()) + 1, self.coils, self.depth, self.height, self.width)
        require_room(self.path, shape, 3 * _NUMBER.itemsize)  # It is copied for the transforms.
        sums = np.zeros(shape, np.complex64)
        counts = np.zeros((shape[0], 1, *shape[2:]), np.float32)
        lines = self._places(1, self.height)
        partitions = self._places(2, self.depth)

        # A line for calibration may come from a scan of another contrast, so it only fills what is otherwise empty.
        places = list(zip(self.pictures, partitions, lines, strict=True))
        is_calibration = self._has_flag(_CALIBRATION_ONLY)
        imaged = {places[n] for n in np.flatnonzero(self.is_used & ~is_calibration)}
        for n in np.flatnonzero(self.is_used):
            if is_calibration[n] and places[n] in imaged:
                continue
            picture, partition, line = places[n]
            samples, columns = self._columns(self.heads[n], readouts[n])
            sums[picture, :, partition, line, columns] += samples
            counts[picture, :, partition, line, columns] += 1
        return sums / counts.clip(min=1)

    def _places(self, step: int, side: int) -> np.ndarray:
        """Each readout's index along a phase encoding, with zero frequency at `side // 2`."""
        if side == 1:
            return np.zeros(len(self.heads), int)
        center = self._number(f"encodingLimits/kspace_encoding_step_{step}/center", 0) or side // 2
        places = self.heads["idx"][f"kspace_encode_step_{step}"].astype(int) + side // 2 - center
        if not ((places >= 0) & (places < side))[self.is_used].all():
            raise Unreadable(f"{self.path} has readouts outside the {side} lines that its header announces.")
        return places

    def _columns(self, head: Any, readout: np.ndarray) -> tuple[np.ndarray, slice]:
        """The samples that count, and where they lie. Many writers leave the center at 0 if it is the middle."""
        first = int(head["discard_pre"])
        samples = readout[:, first : first + int(_sample_count(head))]
        count = samples.shape[1]
        center = int(head["center_sample"]) - first if head["center_sample"] else count // 2
        start = min(max(self.width // 2 - center, 0), self.width - count)
        return samples, slice(start, start + count)

    def _whitened(self, kspace: np.ndarray, noise: list[np.ndarray]) -> np.ndarray:
        """With the coils mixed so that their noise is alike and independent, at its mean variance."""
        samples = np.hstack([np.zeros((self.coils, 0)), *(one for one in noise if len(one) == self.coils)])
        if self.coils == 1 or samples.shape[1] < _NOISE_SAMPLES_PER_COIL * self.coils:
            return kspace
        variances, axes = np.linalg.eigh(samples @ samples.conj().T)
        if variances[0] <= np.finfo(np.float32).eps * variances[-1]:  # A coil is dead, or the scan is simulated.
            return kspace
        tell("Whitened the coils' noise by the noise scan.")
        whitening = (axes * np.sqrt(variances.mean() / variances)) @ axes.conj().T
        return np.einsum("ab,pb...->pa...", whitening.astype(np.complex64), kspace)


def _first_encoding(path: Path, header: Any) -> ElementTree.Element:
    encoding = None
    if header is not None:
        encoding = ElementTree.fromstring(dataset_values(path, header).ravel()[0]).find("{*}encoding")
    if encoding is None:
        raise Unreadable(f"{path} is ISMRMRD, but lacks the XML header that gives the size of its k-space.")
    return encoding


def _sample_count(heads: Any) -> np.ndarray:
    return heads["number_of_samples"].astype(int) - heads["discard_pre"] - heads["discard_post"]
