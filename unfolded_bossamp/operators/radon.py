"""Parallel-beam tomography."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..utilities.checks import check_count, check_finite, check_grid, check_number
from ..utilities.limits import require_memory
from ..utilities.tensors import Module, as_tensor, by_parts, real_type, without_autocast
from . import sinograms
from .base import Mended, Operator
from .matrices import can_use_csr, csr_product, scatter_product
from .misfits import order_misfits

_WEIGHTS_PER_PIXEL = 3  # At one angle, a pixel reaches at most so many detectors.
_BYTES_PER_WEIGHT = 24  # A float32 and an int32, in the matrix, in its transpose, and once more while they are built.
_LEAST_WEIGHT = 1e-9  # Below this a weight is the rounding of a sine, as at 90 degrees.
_FEW_ANGLES = 8

# The axis counts as misplaced from so many detectors on, or from this share of them, plus so many standard errors.
_AXIS_TOLERANCE = 0.4
_AXIS_BIAS = 0.001
_AXIS_ERRORS = 3


class Radon(Operator):
    """`skimage.transform.radon(x, angles, circle)`, with its exact adjoint, and with any axis and detector.

    `y` is the sinogram (detectors, angles), row by row. The map is held as a sparse matrix, which takes about 31 bytes
    for each pixel and angle.

    Args:
        shape: (H, W). The picture turns about its pixel (H // 2, W // 2).
        angles: In degrees. They cannot be learned.
        circle: Whether the detector is only as wide as the picture's shorter side, so that just the inscribed circle
            is seen from every angle. Otherwise it is as wide as the diagonal of a square of the longer side.
        center: Where the axis meets the detector, counted from its first pixel. By default it is `detectors // 2`,
            unless `recover` finds it elsewhere.
        detectors: The detector's width in pixels, in place of the one that `circle` gives.
    """

    center: float | None = None

    def __init__(
        self,
        shape: Sequence[int],
        angles: Any,
        circle: bool = True,
        center: float | None = None,
        detectors: int | None = None,
    ) -> None:
        grid = check_grid(shape)
        if len(grid) != 2:
            raise ValueError(f"Radon takes pictures of shape (H, W), not {grid}. Slices are a batch of pictures.")
        if circle not in (False, True):
            raise TypeError(f"circle must be True or False, not {circle!r}.")
        degrees = _checked_angles(angles)
        detectors = _square_side(grid, circle) if detectors is None else check_count(detectors, "detectors")
        if center is not None and not 0 <= check_number(center, "center") <= detectors - 1:
            raise ValueError(
                f"center counts the detector's pixels, so it lies from 0 to {detectors - 1}, not at {center}."
            )
        super().__init__((detectors * len(degrees), math.prod(grid)))
        self.grid = grid
        self.angles = degrees
        self.circle = bool(circle) and detectors <= min(grid)
        self.center = None if center is None else float(center)
        self.measurement_shape = (detectors, len(degrees))

        require_memory(
            self.shape[1] * len(degrees) * _WEIGHTS_PER_PIXEL * _BYTES_PER_WEIGHT,
            f"The Radon transform of {grid[0]} x {grid[1]} pixels at {len(degrees)} angles",
            "Bin the detector's pixels or use fewer angles, or pass a matrix-free projector as FromFunctions.",
        )
        offsets = np.arange(detectors) - self._axis()
        matrix = _projection_matrix(_pixels_in_square(grid, self.circle), degrees, offsets, self.shape[1])
        self.projection = _CompressedRows(matrix)
        self.back_projection = _CompressedRows(matrix.T.tocsr())
        if isinstance(angles, Tensor):
            self.to(angles.device)

    @classmethod
    def from_sinogram(cls, sinogram: Any, angles: Any) -> Self:
        """The operator of a square picture as wide as the detector, centered on the axis that the sinogram shows.

        Args:
            sinogram: (..., detectors, angles), after the logarithm. Its slices share one axis. Values that are not
                finite count as missing.
            angles: In degrees.
        """
        sinogram = as_tensor(sinogram, "sinogram")
        degrees = np.array(_checked_angles(angles))
        if sinogram.ndim < 2 or sinogram.shape[-1] != len(degrees) or sinogram.is_complex() or not sinogram.numel():
            raise ValueError(
                f"A sinogram is real, with shape (..., detectors, {len(degrees)}) for {len(degrees)} angles, not "
                f"{tuple(sinogram.shape)}. If its rows are the angles, swap its last two axes."
            )
        detectors = sinogram.shape[-2]
        stack = sinogram.reshape(-1, detectors, len(degrees)).numpy(force=True)
        axis, _ = sinograms.survey(stack, degrees, detectors // 2)
        if axis is None:
            warnings.warn(
                "The sinogram does not show its axis, which takes an object that is wholly in view or two opposite "
                "views. It is taken to be in the middle. If you know it, pass it as Radon(..., center=...).",
                stacklevel=2,
            )
            return cls((detectors, detectors), degrees).to(sinogram.device)
        return cls((detectors, detectors), degrees, center=axis.center).to(sinogram.device)

    @property
    def detectors(self) -> int:
        return self.measurement_shape[0]

    @property
    def dtype(self) -> None:
        return None

    def forward(self, x: Tensor) -> Tensor:
        return _product(self._vector(x, self.shape[1]), self.projection, self.back_projection)

    def adjoint(self, y: Tensor) -> Tensor:
        return _product(self._vector(y, self.shape[0]), self.back_projection, self.projection)

    def flatten(self, y: Any) -> Tensor:
        """Sinograms (..., detectors, angles) as (..., M)."""
        y = as_tensor(y, "y", device=self.device)
        hint = ""
        if y.shape[-2:] == self.measurement_shape[::-1]:
            hint = " A sinogram is (detectors, angles), so swap its last two axes."
        elif y.shape[-2:] == (_square_side(self.grid, not self.circle), len(self.angles)):
            hint = f" Build the operator with circle={not self.circle}."
        elif y.ndim > 1 and y.shape[-1] == len(self.angles):
            hint = f" Build the operator with detectors={y.shape[-2]}."
        return self._flatten_arrays(y, self.measurement_shape, hint)

    def misfits(self, y: Tensor, x: Tensor) -> list[str]:
        stack = self._sinograms(y)
        if notes := self._misfits_of_scan(stack):
            return notes
        center, is_failing = self._survey(stack)
        if center is not None:
            notes.append(
                f"The sinogram's axis is at detector {center:g}, not at {self._axis():g}. Pass center={center:g}."
            )
        if failing := np.flatnonzero(is_failing.any(0)).tolist():
            notes.append(f"The detectors {failing} are failing. Set them to NaN, and pass likelihood=ub.Missing().")
        return notes

    def mended(self, y: Tensor) -> Mended:
        stack = self._sinograms(y)
        if self._misfits_of_scan(stack):
            return Mended(self, y)
        operator = self
        notes = []
        center, is_failing = self._survey(stack)
        if center is not None and self.center is None:
            operator = Radon(self.grid, self.angles, self.circle, center, self.detectors).to(y.device)
            notes.append(f"Solved with the axis at detector {center:g}, where the sinogram shows it.")
        if is_failing.any():
            is_left_out = torch.from_numpy(is_failing.repeat(len(self.angles), -1)).to(y.device)
            y = y.masked_fill(is_left_out.reshape(y.shape), math.nan)
            notes.append(f"Left out the failing detectors {np.flatnonzero(is_failing.any(0)).tolist()}.")
        extent = None if operator.center is None else operator._extent(stack).to(y.device).view(*y.shape[:-1], -1)
        return Mended(operator, y, tuple(notes), extent=extent)

    def column_energy(self, dtype: torch.dtype | None = None) -> Tensor:
        return self._weighted_energy(torch.ones(self.shape[0], dtype=self._entry_type(dtype), device=self.device))

    def __repr__(self) -> str:
        axis = "" if self.center is None else f", center={self.center:g}"
        return f"Radon({self.grid}, {len(self.angles)} angles, circle={self.circle}{axis})"

    def _axis(self) -> float:
        return self.detectors // 2 if self.center is None else self.center

    def _sinograms(self, y: Tensor) -> np.ndarray:
        return y.real.reshape(-1, *self.measurement_shape).numpy(force=True)

    def _extent(self, stack: np.ndarray) -> Tensor:
        """(count, N). The corners are seen from few angles, and collect whatever a real scan leaves unexplained."""
        rows, columns = (np.arange(side) - side // 2 for side in self.grid)
        distance = np.hypot(rows[:, None], columns).ravel()
        degrees = np.array(self.angles)
        radii = [sinograms.bounding_radius(sinograms.mean_slice(each), degrees, self._axis()) for each in stack]
        return torch.from_numpy(distance <= np.array(radii)[:, None])

    def _misfits_of_scan(self, stack: np.ndarray) -> list[str]:
        """Those that would mislead the search for the axis and for failing detectors."""
        everywhere = torch.ones(self.measurement_shape, dtype=torch.bool, device="cpu")
        if notes := order_misfits(torch.from_numpy(stack.reshape(len(stack), -1)), everywhere):
            return notes
        sinogram = sinograms.mean_slice(stack)
        if sinograms.lacks_logarithm(sinogram):
            return [
                "The sinogram is brightest at the detector's ends, so it holds intensities, not line integrals. "
                "Pass -log(y / flat), where flat is what the detector reads without the object."
            ]
        if (factor := sinograms.better_arc(sinogram, np.array(self.angles))) is not None:
            arc = np.ptp(self.angles) * len(self.angles) / (len(self.angles) - 1)
            return [
                f"The projections move as over {factor * arc:.0f} degrees, but the angles span {arc:.0f}. "
                f"Multiply the angles by {factor:.4g}."
            ]
        return []

    def _survey(self, stack: np.ndarray) -> tuple[float | None, np.ndarray]:
        """The axis, if it is clearly not where the operator has it, and the failing detectors (count, detectors)."""
        axis, is_failing = sinograms.survey(stack, np.array(self.angles), self._axis())
        tolerance = max(_AXIS_TOLERANCE, _AXIS_BIAS * self.detectors)
        if axis is None or abs(axis.center - self._axis()) <= tolerance + _AXIS_ERRORS * axis.error:
            return None, is_failing
        return axis.center, is_failing

    def _weighted_energy(self, weights: Tensor) -> Tensor:
        return self.back_projection(weights, squared=True)


class _CompressedRows(Module):
    """A real CSR matrix in ordinary tensors, which can be moved, copied and traced."""

    starts: Tensor
    columns: Tensor
    values: Tensor

    def __init__(self, matrix: Any) -> None:
        super().__init__()
        self.shape = tuple(matrix.shape)
        with torch.inference_mode(False):
            for name, array in (("starts", matrix.indptr), ("columns", matrix.indices), ("values", matrix.data)):
                self.register_buffer(name, torch.as_tensor(array), persistent=False)

    def forward(self, vectors: Tensor, squared: bool = False) -> Tensor:
        """The product with real `vectors`, of the matrix or of its `squared` entries."""
        vectors = vectors.to(real_type(vectors.dtype))
        values = self.values.to(vectors.dtype)
        if squared:
            values = values.square()
        if can_use_csr(vectors):
            matrix = torch.sparse_csr_tensor(
                self.starts, self.columns, values, self.shape, device=values.device, check_invariants=False
            )
            with without_autocast(vectors.device):
                return csr_product(matrix, vectors)
        return scatter_product(self._row_of_each_value(), self.columns.long(), values, vectors, self.shape[0])

    def _row_of_each_value(self) -> Tensor:
        """It counts the rows that have ended before each value, since ONNX has no repeat_interleave."""
        ends = self.starts[1:].long()
        endings = ends.new_zeros(len(self.values) + 1).scatter_add(0, ends, torch.ones_like(ends))
        return endings.cumsum(0)[:-1]


def _product(vectors: Tensor, matrix: _CompressedRows, transpose: _CompressedRows) -> Tensor:
    if vectors.requires_grad and can_use_csr(vectors):
        return by_parts(lambda part: _WithTranspose.apply(part, matrix, transpose), vectors)
    return by_parts(matrix, vectors)


class _WithTranspose(torch.autograd.Function):
    """torch would transpose a CSR matrix anew in every backward pass."""

    @staticmethod
    def forward(context: Any, vectors: Tensor, matrix: _CompressedRows, transpose: _CompressedRows) -> Tensor:
        context.matrix = matrix
        context.transpose = transpose
        return matrix(vectors)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _product(gradient, context.transpose, context.matrix), None, None


def _checked_angles(angles: Any) -> tuple[float, ...]:
    values = as_tensor(angles, "angles")
    if values.ndim != 1 or not len(values) or values.is_complex():
        raise ValueError(
            f"angles must be a list of degrees, not shape {tuple(values.shape)}. For n views around half a circle, "
            "pass numpy.linspace(0, 180, n, endpoint=False)."
        )
    if values.is_leaf and values.requires_grad:
        raise ValueError("Radon is a fixed matrix, so its angles get no gradient. Pass angles.detach().")
    check_finite(values, "angles")
    if len(values) > _FEW_ANGLES and values.abs().max() <= 2 * math.pi:
        warnings.warn(
            "All angles lie within 6.3 degrees of zero. If they are radians, pass numpy.degrees(angles).",
            stacklevel=3,
        )
    return tuple(values.tolist())


def _square_side(grid: tuple[int, ...], circle: bool) -> int:
    return min(grid) if circle else math.ceil(math.sqrt(2) * max(grid))


def _projection_matrix(square: np.ndarray, degrees: tuple[float, ...], offsets: np.ndarray, n: int) -> Any:
    """The SciPy CSR matrix (detectors * angles, n), for detectors at these `offsets` from the axis."""
    from scipy import sparse

    views = [_view(square, math.radians(angle), offsets, n) for angle in degrees]
    by_angle = sparse.vstack(views, format="csr")
    by_detector = np.arange(by_angle.shape[0]).reshape(len(degrees), -1).T.ravel()
    views.clear()
    return by_angle[by_detector]


def _pixels_in_square(grid: tuple[int, ...], circle: bool) -> np.ndarray:
    """The index of each pixel in the square that is rotated, which crops or pads the picture. Padding is -1."""
    side = _square_side(grid, circle)
    index = np.arange(math.prod(grid), dtype=np.int32).reshape(grid)
    if circle:
        top, left = (math.ceil((length - side) / 2) for length in grid)
        return index[top : top + side, left : left + side]
    top, left = (side // 2 - length // 2 for length in grid)
    square = np.full((side, side), -1, dtype=np.int32)
    square[top : top + grid[0], left : left + grid[1]] = index
    return square


def _view(square: np.ndarray, angle: float, offsets: np.ndarray, n: int) -> Any:
    """One angle's matrix (detectors, n): rotate the square with bilinear interpolation, and sum each column."""
    from scipy import sparse

    side = len(square)
    center = side // 2
    detector, depth = np.indices((len(offsets), side), dtype=np.int32).reshape(2, -1)
    row = center - math.sin(angle) * offsets[detector] + math.cos(angle) * (depth - center)
    column = center + math.cos(angle) * offsets[detector] + math.sin(angle) * (depth - center)

    # Each point takes from the four pixels around it.
    near_rows = np.floor(row) + np.array([[0], [0], [1], [1]])
    near_columns = np.floor(column) + np.array([[0], [1], [0], [1]])
    weights = (1 - np.abs(row - near_rows)) * (1 - np.abs(column - near_columns))
    framed = np.pad(square, 1, constant_values=-1)
    pixels = framed[near_rows.clip(-1, side).astype(int) + 1, near_columns.clip(-1, side).astype(int) + 1]

    kept = (pixels >= 0) & (weights > _LEAST_WEIGHT)
    detectors = np.broadcast_to(detector, pixels.shape)
    return sparse.csr_array((weights[kept], (detectors[kept], pixels[kept])), (len(offsets), n)).astype(np.float32)
