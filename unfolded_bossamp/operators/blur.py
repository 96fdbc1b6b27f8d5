"""A blur, as a convolution through the FFT, whose borders wrap around or are open."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..utilities.checks import check_choice, check_count, check_finite, check_grid
from ..utilities.tensors import abs2, as_tensor, by_parts, real_type, with_precision
from .base import Index, Mended, Operator, RowEigenbasis
from .bases import MOST_CHANNELS
from .fourier import Hartley, transformed
from .misfits import noise_of_a_wrong_kernel, order_misfits
from .rows import Rows

_ROUNDING = 16  # The error of a convolution through the FFT, in machine epsilons.

# The ringing at the edges, over that inside. Of periodically blurred photographs, one in a hundred had more than 1.4.
# With zero borders all had, and with mirrored ones nine in ten.
_SEAM = 1.5
_GLARING_SEAM = 4.0  # Open borders cost little if they are needless, but a false doubt costs more.
_MOST_KURTOSIS = 6
_SEAM_LENGTH = 8  # Pixels.
_SEAM_FLOOR = 1e-3  # Of the blur's power. Weaker frequencies are not restored.
_SEAM_ROUNDING = 1e-9  # Of the picture's power.


class Blur(Operator):
    """`scipy.ndimage.convolve(picture, kernel, mode="wrap")[::stride, ::stride]`, flattened row by row.

    Args:
        kernel: Real, with its center at index `side // 2` of each axis. Further leading axes are a batch, with a
            kernel for each picture. An `nn.Parameter` stays a parameter.
        shape: The picture's sides, which `stride` must divide. A 2-D kernel blurs each channel of (H, W, C) alone.
        stride: Keep every so many pixels, for super-resolution.
        axes: How many axes one kernel has. By default as many as `shape`, or all that the kernel has.
        boundary: With "open" the picture is cut from a larger scene, as a photograph is. `x` is then all of the scene
            that reaches it, of shape `grid`, and the map is `scipy.signal.convolve(scene, kernel, "valid")`.
    """

    kernel: Tensor
    boundary = "wrap"

    def __init__(
        self, kernel: Any, shape: int | Sequence[int], stride: int = 1, axes: int | None = None, boundary: str = "wrap"
    ) -> None:
        kernel = as_tensor(kernel, "The kernel")
        grid = check_grid(shape)
        stride = check_count(stride, "stride")
        axes = min(kernel.ndim, len(grid)) if axes is None else check_count(axes, "axes")
        _check_kernel(kernel, grid, axes)
        if any(side % stride for side in grid[:axes]):
            raise ValueError(f"stride {stride} must divide each of the sides {grid[:axes]}. Crop or pad the picture.")
        measurement_shape = (*(side // stride for side in grid[:axes]), *grid[axes:])
        if check_choice(boundary, "boundary", ("wrap", "open")) == "open":
            scene = (side + reach - 1 for side, reach in zip(grid, kernel.shape[-axes:], strict=False))
            grid = (*scene, *grid[axes:])

        super().__init__((math.prod(measurement_shape), math.prod(grid)))
        self.grid = grid
        self.stride = stride
        self.axes = axes
        self.boundary = boundary
        self.measurement_shape = measurement_shape
        self._hold("kernel", kernel)
        self._blurred_axes = tuple(range(-len(grid), 0))[:axes]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(self.kernel.shape[: -self.axes])

    @property
    def image_shape(self) -> tuple[int, ...]:
        """The `shape` that it was given."""
        sides = self.measurement_shape
        return (*(side * self.stride for side in sides[: self.axes]), *sides[self.axes :])

    def forward(self, x: Tensor) -> Tensor:
        scene = self._vector(x, self.shape[1]).unflatten(-1, self.grid)
        blurred = self._filtered(scene, self._response(scene.dtype), self._period())
        return _corner(blurred[self._kept()], self.measurement_shape).flatten(-len(self.grid))

    def adjoint(self, y: Tensor) -> Tensor:
        blurred = self._vector(y, self.shape[0]).unflatten(-1, self.measurement_shape)
        return self._spread(blurred, self._response(blurred.dtype))

    def flatten(self, y: Any) -> Tensor:
        """Blurred pictures (..., *measurement_shape) as (..., M)."""
        return self._flatten_arrays(y, self.measurement_shape)

    def crop(self, x: Tensor) -> Tensor:
        picture = super().crop(x)
        for axis in self._blurred_axes:
            side = self.image_shape[axis]
            picture = picture.narrow(axis, (self.grid[axis] - side) // 2, side)
        return picture

    def misfits(self, y: Tensor, x: Tensor) -> list[str]:
        if self.axes < 2:
            return []
        if notes := order_misfits(y, torch.ones(self.measurement_shape, dtype=torch.bool, device=y.device)):
            return notes
        # Among a few stars, a bright one near an edge would pass for a seam.
        flat = self._without_gaps(y).flatten(-len(self.grid))
        deviations = (flat - flat.mean(-1, keepdim=True)).square()
        is_full = deviations.square().mean(-1) < _MOST_KURTOSIS * deviations.mean(-1).square()
        if self.boundary == "open" or not (is_full & self._has_a_seam(y, _GLARING_SEAM)).any():
            return []
        return [
            "The picture's opposite edges do not meet, but this blur wraps around. "
            'Pass prior="picture", which solves with open borders.'
        ]

    def mended(self, y: Tensor) -> Mended:
        if self.boundary == "wrap" and not self._has_a_seam(y, _SEAM).any():
            return Mended(self, y)
        least_noise = None
        if self.axes == 2 and self.stride == 1 and not y.isnan().any():
            gray = self._without_gaps(y)
            if len(self.grid) > self.axes:
                gray = gray.mean(-1)
            least_noise = noise_of_a_wrong_kernel(gray, self.kernel.to(gray.dtype))
        if self.boundary == "open":
            return Mended(self, y, (), least_noise)
        note = "The picture's opposite edges do not meet, so it was solved with open borders."
        return Mended(self._opened(), y, (note,), least_noise)

    def _opened(self) -> "Blur":
        return Blur(self.kernel, self.image_shape, self.stride, self.axes, boundary="open")

    def window(self, y: Tensor, index: Index) -> tuple[Operator, Tensor] | None:
        spans = [range(side)[part] for side, part in zip(self.image_shape, index[1:], strict=True)]
        kept = list(index)
        for axis in self._blurred_axes:
            span = spans[axis]
            reach = self.kernel.shape[-self.axes :][axis + len(self.grid)]
            if span.start % self.stride or span.stop % self.stride or len(span) < reach:
                return None
            kept[axis] = slice(span.start // self.stride, span.stop // self.stride)
        part = Blur(self.kernel, [len(span) for span in spans], self.stride, self.axes, boundary="open")
        return part, y.unflatten(-1, self.measurement_shape)[tuple(kept)].flatten(-len(self.grid))

    def column_energy(self, dtype: torch.dtype | None = None) -> Tensor:
        return self._weighted_energy(torch.ones(self.shape[0], dtype=self._entry_type(dtype), device=self.device))

    def row_eigenbasis(self, dtype: torch.dtype) -> RowEigenbasis | None:
        if self.boundary == "open":
            return None
        eigenvalues = self._power(dtype).expand(*self.batch_shape, *self.measurement_shape)
        return Hartley(self.measurement_shape), eigenvalues.flatten(-len(self.grid))

    def take_matrices(self, index: Tensor) -> Operator:
        return self._replaced(kernel=self._at_matrices(self.kernel, self.axes, index))

    def at_precision(self, dtype: torch.dtype) -> Operator:
        if real_type(dtype) == self.kernel.dtype:
            return self
        return self._replaced(kernel=with_precision(self.kernel, dtype))

    def _weighted_energy(self, weights: Tensor) -> Tensor:
        # This is the adjoint of a blur with the squared kernel.
        squares = self._kernel_on_period(weights.dtype).square()
        response = torch.fft.rfftn(squares, dim=self._blurred_axes)
        energy = self._spread(weights.unflatten(-1, self.measurement_shape), response)
        # A pixel that no measurement sees must have no energy at all.
        rounding = _ROUNDING * torch.finfo(energy.dtype).eps * energy.amax(-1, keepdim=True)
        return torch.where(energy > rounding, energy, 0.0)

    def _without_gaps(self, y: Tensor) -> Tensor:
        """Real arrays, with the mean in the place of NaN."""
        y = y.real
        return torch.where(y.isnan(), y.nanmean(-1, keepdim=True), y).unflatten(-1, self.measurement_shape)

    def _has_a_seam(self, y: Tensor, least: float) -> Tensor:
        """Whether y, with the blur undone, rings where its edges meet. A mere step there is no fault."""
        blurred = self._without_gaps(y)
        axes = self._blurred_axes
        own_axes = tuple(range(-len(self.grid), 0))
        power = self._power(blurred.dtype)
        gains = (power + _SEAM_FLOOR * power.amax(axes, keepdim=True)).rsqrt()

        def sharpened_steps(arrays: Tensor, axis: int) -> Tensor:
            sharpened = torch.fft.ifftn(torch.fft.fftn(arrays, dim=axes) * gains, dim=axes).real
            return sharpened - sharpened.roll(1, axis)

        has_a_seam = torch.zeros(y.shape[:-1], dtype=torch.bool, device=y.device)
        for axis, reach in zip(axes, self.kernel.shape[-self.axes :], strict=True):
            near = min(blurred.shape[axis] // 4, reach // (2 * self.stride) + 2)
            if reach == 1 or not near:
                continue
            ramp = torch.arange(self.grid[axis], device=y.device).view(-1, *(1,) * (-axis - 1)).expand(self.grid)
            edge = self(ramp.flatten().to(blurred.dtype)).unflatten(-1, self.measurement_shape)
            edge = sharpened_steps(edge, axis)
            steps = sharpened_steps(blurred, axis)
            steps = steps - edge * (steps * edge).sum(axis, keepdim=True) / edge.square().sum(axis, keepdim=True)
            for other in set(axes) - {axis}:  # Unlike noise, the ringing runs along the edge.
                length = min(_SEAM_LENGTH, steps.shape[other])
                steps = steps.movedim(other, -1).unfold(-1, length, length).mean(-1).movedim(-1, other)
            ringing = steps.square().roll(near, axis).tensor_split([2 * near], axis)
            at_seam, inside = (part.mean(own_axes) for part in ringing)
            has_a_seam |= at_seam > least * inside + _SEAM_ROUNDING * blurred.square().mean(own_axes)
        return has_a_seam

    def _period(self) -> tuple[int, ...]:
        """The sides of the FFT. An open scene is padded to ones that suit it, and the picture lies in their corner."""
        sides = self.grid[: self.axes]
        if self.boundary == "wrap":
            return sides
        return tuple(self.stride * _quick_length(-(-side // self.stride)) for side in sides)

    def _kept(self) -> Index:
        """The index of the pixels that the stride keeps."""
        slices = [slice(None)] * len(self.grid)
        for axis in self._blurred_axes:
            slices[axis] = slice(None, None, self.stride)
        return (..., *slices)

    def _spread(self, blurred: Tensor, response: Tensor) -> Tensor:
        """The adjoint (..., N) of a blur with this `response`, applied to arrays."""
        if self.stride > 1:
            sides = list(blurred.shape)
            for axis in self._blurred_axes:
                sides[axis] *= self.stride
            upsampled = blurred.new_zeros(sides)
            upsampled[self._kept()] = blurred
            blurred = upsampled
        scene = self._filtered(blurred, response.conj(), self._period())
        return _corner(scene, self.grid).flatten(-len(self.grid))

    def _kernel_on_period(self, dtype: torch.dtype) -> Tensor:
        """Padded, and rolled so that the picture starts at index 0. It has an axis of one for any channels."""
        sides = self.kernel.shape[-self.axes :]
        kernel = _padded(self.kernel.to(dtype), self._period())
        if self.axes < len(self.grid):
            kernel = kernel.unsqueeze(-1)
        shifts = [1 - side if self.boundary == "open" else -(side // 2) for side in sides]
        return kernel.roll(shifts, self._blurred_axes)

    def _power(self, dtype: torch.dtype) -> Tensor:
        """The eigenvalues of the periodic blur's A A^H, at each frequency of its measurements."""
        power = abs2(torch.fft.fftn(self._kernel_on_period(real_type(dtype)), dim=self._blurred_axes))
        for axis in self._blurred_axes:  # Subsampling folds `stride` frequencies onto one.
            power = power.unflatten(axis, (self.stride, -1)).mean(axis - 1)
        return power

    def _response(self, dtype: torch.dtype) -> Tensor:
        """The kernel's spectrum, for pictures of this type."""
        dtype = real_type(torch.promote_types(dtype, self.kernel.dtype))
        return self.remembered(
            ("response", dtype), lambda: torch.fft.rfftn(self._kernel_on_period(dtype), dim=self._blurred_axes)
        )

    def _filtered(self, picture: Tensor, response: Tensor, period: tuple[int, ...]) -> Tensor:
        def convolve(part: Tensor) -> Tensor:
            spectrum = transformed(torch.fft.rfftn, with_precision(part, response.dtype), period, self._blurred_axes)
            return transformed(torch.fft.irfftn, spectrum * response, period, self._blurred_axes)

        return by_parts(convolve, picture)


class ReopenedBlur(Blur):
    """A periodic blur, which solvers undo with open borders. They return the picture without the scene's margin."""

    def of_scene(self) -> Operator:
        return self._opened()


class PeriodicExtension:
    """The periodic blur B of which an operator has only some rows: its borders are open, or rows were left out.

    The FFT inverts B B^H, so a solve has to iterate only on the rows that are missing. Vectors hold all of B's rows.
    """

    def __init__(self, operator: Operator, blur: Blur, dtype: torch.dtype) -> None:
        self.blur = blur
        self.rows = operator.shape[0]
        self.fill = operator._fill if isinstance(operator, Rows) else lambda y: y
        self.period = tuple(side // blur.stride for side in blur._period())
        self.sides = (*self.period, *blur.grid[blur.axes :])
        half = self.period[-1] // 2 + 1
        self.power = blur.remembered(
            ("power", dtype), lambda: blur._power(dtype).narrow(blur._blurred_axes[-1], 0, half).contiguous()
        )

    @staticmethod
    def of(operator: Operator, dtype: torch.dtype) -> "PeriodicExtension | None":
        if isinstance(operator, Rows) and isinstance(operator.operator, Blur):
            return PeriodicExtension(operator, operator.operator, dtype)
        if isinstance(operator, Blur) and operator.boundary == "open":
            return PeriodicExtension(operator, operator, dtype)
        return None

    @property
    def eigenvalues(self) -> Tensor:
        """Those of B B^H (..., count), each standing for as many as any other."""
        return self.power.flatten(-len(self.sides))

    def extended(self, y: Tensor) -> Tensor:
        """With zeros in the missing rows."""
        blurred = self.fill(y).unflatten(-1, self.blur.measurement_shape)
        return _padded(blurred, self.sides).flatten(-len(self.sides))

    def inverse_gram(self, ratio: Tensor) -> Callable[[Tensor], Tensor]:
        """The product with (B B^H + ratio)^-1, for one `ratio` (..., 1) a vector."""
        gains = self._gains(ratio)

        def product(vectors: Tensor) -> Tensor:
            return self.blur._filtered(vectors.unflatten(-1, self.sides), gains, self.period).flatten(-len(self.sides))

        return product

    def preconditioner(self, ratio: Tensor) -> Callable[[Tensor], Tensor]:
        """Nearly the inverse of `inverse_gram` on the missing rows. It is exact on each margin and on each row alone.

        Without it, a solve that is cut short leaves ringing at the borders, which under a wide Gaussian blur grows
        from layer to layer.
        """
        axes = self.blur._blurred_axes
        gains = self._gains(ratio)
        response = transformed(torch.fft.irfftn, gains, self.period, axes)
        diagonal = response.amax(axes, keepdim=True)
        measured = self.blur.measurement_shape
        margins = [_Margin(response, axes, axis, measured[axis]) for axis in axes if measured[axis] < self.sides[axis]]
        is_left_out = 1 - self.fill(ratio.new_ones(self.rows))
        inner_weights = _padded(is_left_out.view(measured), self.sides) / diagonal

        def product(vectors: Tensor) -> Tensor:
            arrays = vectors.unflatten(-1, self.sides)
            on_margins = (by_parts(margin.solve, arrays) for margin in margins)
            return sum(on_margins, start=inner_weights * arrays).flatten(-len(self.sides))

        return product

    def adjoint(self, vectors: Tensor) -> Tensor:
        """B^H, as far as the operator's own scene reaches."""
        return self.blur._spread(vectors.unflatten(-1, self.sides), self.blur._response(vectors.dtype))

    def _gains(self, ratio: Tensor) -> Tensor:
        return 1 / (self.power + ratio.unflatten(-1, (1,) * len(self.sides)))


class _Margin:
    """A periodic filter within the strip from `start` to the end of one `axis`.

    Along the strip it is still periodic. So each frequency there has its own small Toeplitz system across it.
    """

    def __init__(self, response: Tensor, axes: tuple[int, ...], axis: int, start: int) -> None:
        self.axis = axis
        self.start = start
        self.along = tuple(other for other in axes if other != axis)
        self.lengths = tuple(response.shape[other] for other in self.along)
        width = response.shape[axis] - start
        index = torch.arange(width, device=response.device)
        lags = torch.arange(1 - width, width, device=response.device) % response.shape[axis]
        spectra = self._transformed(torch.fft.rfftn, response.index_select(axis, lags)).movedim(axis, -1)
        matrices = spectra[..., index[:, None] - index + width - 1]
        self.inverses = torch.linalg.inv_ex(matrices).inverse

    def solve(self, arrays: Tensor) -> Tensor:
        """It is zero outside the strip."""
        strip = arrays.narrow(self.axis, self.start, self.inverses.shape[-1])
        spectra = self._transformed(torch.fft.rfftn, strip).movedim(self.axis, -1)
        solved = (self.inverses * spectra.unsqueeze(-2)).sum(-1).movedim(-1, self.axis)
        before = [0, 0] * (-self.axis - 1) + [self.start, 0]
        return pad(self._transformed(torch.fft.irfftn, solved), before)

    def _transformed(self, fft: Callable[..., Tensor], arrays: Tensor) -> Tensor:
        return transformed(fft, arrays, self.lengths, self.along) if self.along else arrays


def _padded(arrays: Tensor, sides: Sequence[int]) -> Tensor:
    """With zeros after them, up to these last `sides`."""
    margins: list[int] = []
    for side, full in zip(arrays.shape[-len(sides) :], sides, strict=True):
        margins = [0, full - side, *margins]  # `pad` starts from the last axis.
    return pad(arrays, margins)


def _corner(arrays: Tensor, sides: Sequence[int]) -> Tensor:
    """The adjoint of `_padded`."""
    index: Index = (..., *(slice(side) for side in sides))
    return arrays[index]


def _quick_length(least: int) -> int:
    """The next even one without a prime factor above 7. SciPy's search would break a compiled graph."""
    length = least + least % 2
    while 210 ** length.bit_length() % length:
        length += 2
    return length


def _check_kernel(kernel: Tensor, grid: tuple[int, ...], axes: int) -> None:
    if kernel.is_complex():
        raise ValueError("The kernel must be real. For a complex convolution, use FromFunctions.")
    is_color = axes == 2 and len(grid) == 3
    if axes > kernel.ndim or not (axes == len(grid) or is_color):
        raise ValueError(
            f"For shape {grid}, one kernel must have {len(grid)} axes, or two for a color picture (H, W, C). "
            f"It has shape {tuple(kernel.shape[-axes:])}. To blur along one axis, give it sides of 1 on the others."
        )
    if is_color and grid[0] <= MOST_CHANNELS < grid[2]:
        raise ValueError(f"shape is (H, W, C), with the channels last: pass {(*grid[1:], grid[0])}, not {grid}.")
    sides = tuple(kernel.shape[-axes:])
    if any(side > full for side, full in zip(sides, grid, strict=False)):
        raise ValueError(f"A kernel of shape {sides} does not fit into a picture of shape {grid}.")
    check_finite(kernel, "The kernel")
    if not kernel.flatten(-axes).any(-1).all():
        raise ValueError("A kernel is zero everywhere, so it measures nothing.")
