"""Parallel-beam tomography."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..utilities.checks import check_finite, check_grid
from ..utilities.limits import require_memory
from ..utilities.tensors import Module, as_tensor, by_parts, real_type, without_autocast
from .base import Operator
from .sparse_products import can_use_csr, csr_product, scatter_product

_WEIGHTS_PER_PIXEL = 3  # At one angle, a pixel reaches at most so many detectors.
_BYTES_PER_WEIGHT = 24  # A float32 and an int32, in the matrix, in its transpose, and once more while they are built.
_LEAST_WEIGHT = 1e-9  # Below this a weight is the rounding of a sine, as at 90 degrees.
_FEW_ANGLES = 8


class Radon(Operator):
    """`skimage.transform.radon(x, angles, circle)`, with its exact adjoint.

    `y` is the sinogram (detectors, angles), row by row. The map is held as a sparse matrix, which takes about 31 bytes
    for each pixel and angle.

    Args:
        shape: (H, W).
        angles: In degrees.
        circle: Whether the detector is only as wide as the picture's shorter side, so that just the inscribed circle
            is seen from every angle. Otherwise it is as wide as the diagonal of a square of the longer side.
    """

    def __init__(self, shape: Sequence[int], angles: Any, circle: bool = True) -> None:
        grid = check_grid(shape)
        if len(grid) != 2:
            raise ValueError(f"Radon takes pictures of shape (H, W), not {grid}. Slices are a batch of pictures.")
        if circle not in (False, True):
            raise TypeError(f"circle must be True or False, not {circle!r}.")
        degrees = _checked_angles(angles)
        detectors = _detector_count(grid, circle)
        super().__init__((detectors * len(degrees), math.prod(grid)))
        self.grid = grid
        self.angles = degrees
        self.circle = bool(circle)
        self.measurement_shape = (detectors, len(degrees))

        require_memory(
            self.shape[1] * len(degrees) * _WEIGHTS_PER_PIXEL * _BYTES_PER_WEIGHT,
            f"The Radon transform of {grid[0]} x {grid[1]} pixels at {len(degrees)} angles",
            "Use fewer pixels or angles, or pass a matrix-free projector as FromFunctions.",
        )
        matrix = _projection_matrix(grid, degrees, self.circle)
        self.projection = _CompressedRows(matrix)
        self.back_projection = _CompressedRows(matrix.T.tocsr())
        if isinstance(angles, Tensor):
            self.to(angles.device)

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
        elif y.shape[-2:] == (_detector_count(self.grid, not self.circle), len(self.angles)):
            hint = f" Build the operator with circle={not self.circle}."
        return self._flatten_arrays(y, self.measurement_shape, hint)

    def column_energy(self, dtype: torch.dtype | None = None) -> Tensor:
        return self._weighted_energy(torch.ones(self.shape[0], dtype=self._entry_type(dtype), device=self.device))

    def __repr__(self) -> str:
        return f"Radon({self.grid}, {len(self.angles)} angles, circle={self.circle})"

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
    check_finite(values, "angles")
    if len(values) > _FEW_ANGLES and values.abs().max() <= 2 * math.pi:
        warnings.warn(
            "All angles lie within 6.3 degrees of zero. If they are radians, pass numpy.degrees(angles).",
            stacklevel=3,
        )
    return tuple(values.tolist())


def _detector_count(grid: tuple[int, ...], circle: bool) -> int:
    return min(grid) if circle else math.ceil(math.sqrt(2) * max(grid))


def _projection_matrix(grid: tuple[int, ...], degrees: tuple[float, ...], circle: bool) -> Any:
    """The SciPy CSR matrix (detectors * angles, pixels)."""
    from scipy import sparse

    pixels = _pixels_in_square(grid, circle)
    views = [_view(pixels, math.radians(angle), math.prod(grid)) for angle in degrees]
    by_angle = sparse.vstack(views, format="csr")
    by_detector = np.arange(by_angle.shape[0]).reshape(len(degrees), -1).T.ravel()
    views.clear()
    return by_angle[by_detector]


def _pixels_in_square(grid: tuple[int, ...], circle: bool) -> np.ndarray:
    """The index of each pixel in the square that is rotated, which crops or pads the picture. Padding is -1."""
    side = _detector_count(grid, circle)
    index = np.arange(math.prod(grid), dtype=np.int32).reshape(grid)
    if circle:
        top, left = (math.ceil((length - side) / 2) for length in grid)
        return index[top : top + side, left : left + side]
    top, left = (side // 2 - length // 2 for length in grid)
    square = np.full((side, side), -1, dtype=np.int32)
    square[top : top + grid[0], left : left + grid[1]] = index
    return square


def _view(square: np.ndarray, angle: float, n: int) -> Any:
    """One angle's matrix (detectors, n): rotate the square with bilinear interpolation, and sum each column."""
    from scipy import sparse

    side = len(square)
    center = side // 2
    detector, depth = np.indices((side, side), dtype=np.int32).reshape(2, -1)
    row = center - math.sin(angle) * (detector - center) + math.cos(angle) * (depth - center)
    column = center + math.cos(angle) * (detector - center) + math.sin(angle) * (depth - center)

    # Each point takes from the four pixels around it.
    near_rows = np.floor(row) + np.array([[0], [0], [1], [1]])
    near_columns = np.floor(column) + np.array([[0], [1], [0], [1]])
    weights = (1 - np.abs(row - near_rows)) * (1 - np.abs(column - near_columns))
    framed = np.pad(square, 1, constant_values=-1)
    pixels = framed[near_rows.clip(-1, side).astype(int) + 1, near_columns.clip(-1, side).astype(int) + 1]

    kept = (pixels >= 0) & (weights > _LEAST_WEIGHT)
    detectors = np.broadcast_to(detector, pixels.shape)
    return sparse.csr_array((weights[kept], (detectors[kept], pixels[kept])), (side, n)).astype(np.float32)
