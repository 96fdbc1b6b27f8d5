"""The pixels, or the frequencies, that a mask keeps."""

import math
import warnings
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from ..utilities.checks import check_count, check_grid
from ..utilities.tensors import abs2, as_tensor, real_type, with_precision
from .base import Index, Operator, RowEigenbasis
from .bases import MOST_CHANNELS
from .fourier import fft_on_grid, ifft_on_grid
from .misfits import order_misfits, spectrum_order_misfits, spoke_misfits

_WHITES = (1, 255, 65535)
_MOST_AXES = 3


class Masked(Operator):
    """What operators with a mask share. Only the mask is stored; the indices follow from it.

    The mask's last `axes` axes are the grid, and the others are a batch. Where the masks of a batch keep different
    numbers of samples, the shorter lists are padded with rows of zeros.

    `torch.compile` takes a module's integers and the sizes of its buffers for constants, and would compile again for
    each mask. So the indices are plain tensors, and the shape is read off them.
    """

    mask: Tensor  # (..., *grid)
    places: Tensor  # (..., samples): where each sample lies in the flattened mask,
    rows: Tensor  # and in the flattened transform, which differs if the mask is centered.
    is_sample: Tensor  # (..., samples): false in the padding.
    is_padded = False
    _indices: tuple[str, ...] = ("places", "rows", "is_sample")

    def __init__(self, mask: Tensor, axes: int, *, centered: bool, is_complex: bool) -> None:
        grid = check_grid(mask.shape[-axes:], "the mask's shape")
        samples = int(mask.flatten(-axes).sum(-1).max())
        super().__init__((samples, math.prod(grid)), is_complex=is_complex)
        self.grid = grid
        self.centered = centered
        self.register_buffer("mask", mask)
        self._find_samples()
        self.register_load_state_dict_post_hook(_follow_loaded_mask)

    @property
    def shape(self) -> tuple[int, int]:
        return self._channels() * self.rows.shape[-1], math.prod(self.grid)

    @shape.setter
    def shape(self, shape: tuple[int, int]) -> None:
        """It follows from the indices."""

    @property
    def axes(self) -> int:
        """How many axes one mask has."""
        return len(self.grid)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(self.mask.shape[: -self.axes])

    def take_matrices(self, index: Tensor) -> Operator:
        return self._replaced(
            mask=self._at_matrices(self.mask, self.axes, index),
            places=self._at_matrices(self.places, 1, index),
            rows=self._at_matrices(self.rows, 1, index),
            is_sample=self._at_matrices(self.is_sample, 1, index),
        )

    def misfits(self, y: Tensor, x: Tensor) -> list[str]:
        if self.mask.ndim > self.axes or self.axes < 2:
            return []
        samples = y.reshape(-1, self.places.shape[-1])
        if not self.is_complex:
            return order_misfits(samples, self.mask)
        power = abs2(samples).nan_to_num(0.0).sum(0)
        return spoke_misfits(power, self.mask) or spectrum_order_misfits(power, self.mask, self.centered)

    def _find_samples(self) -> None:
        flat_mask = self.mask.flatten(-self.axes)
        places = _places_of_samples(flat_mask)
        rows = places
        if self.centered:
            index = torch.arange(flat_mask.shape[-1], device=places.device).view(self.grid)
            rows = torch.fft.fftshift(index).flatten()[places]
        self.places = places
        self.rows = rows
        self.is_sample = flat_mask.gather(-1, places)
        self.is_padded = not self.is_sample.all()

    def _channels(self) -> int:
        """How many lists of samples one `y` holds."""
        return 1

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._buffers.update({name: getattr(self, name) for name in self._indices})
        try:
            return super()._apply(fn, recurse)
        finally:
            vars(self).update({name: self._buffers.pop(name) for name in self._indices})


def _places_of_samples(flat_mask: Tensor) -> Tensor:
    """The places that each mask keeps, in order, and then others as padding up to the longest list."""
    counts = flat_mask.sum(-1)
    if not counts.all():
        raise ValueError("A mask is zero everywhere, so it measures nothing.")
    longest = int(counts.max())
    if longest == flat_mask.shape[-1]:
        # A padded list could not be told from a whole signal, so the two are made the same.
        return torch.arange(longest, device=flat_mask.device).expand(flat_mask.shape).contiguous()
    kept_first = flat_mask.to(torch.uint8).argsort(dim=-1, descending=True, stable=True)
    return kept_first[..., :longest].contiguous()


def _follow_loaded_mask(operator: Masked, _: Any) -> None:
    if operator.mask.is_meta:
        return
    expected = operator.rows.shape[-1]
    found = int(operator.mask.flatten(-operator.axes).sum(-1).max())
    if found != expected:
        raise ValueError(
            f"The loaded mask keeps {found} entries, but the operator was built for {expected}. "
            "Build it with the mask that was saved."
        )
    operator._find_samples()


def has_padding(operator: Operator) -> bool:
    """Whether some rows only pad a stack of masks. `y` is exactly zero there."""
    return any(isinstance(part, Masked) and part.is_padded for part in operator.modules())


def checked_mask(mask: Any) -> Tensor:
    """The mask as booleans."""
    values = as_tensor(mask, "The mask").detach()
    if not values.ndim:
        raise ValueError("The mask must be an array with one, two or three sides, not a single number.")
    kept = values != 0
    if not kept.any():
        raise ValueError("The mask is zero everywhere, so it measures nothing.")
    if not any(bool((values[kept] == white).all()) for white in _WHITES):
        raise ValueError(
            "The mask must hold only False and True, 0 and 1, or 0 and 255. It takes no weights or indices: "
            "pass a comparison, such as mask > 0."
        )
    return kept


def _checked_axes(axes: int | None, shape: tuple[int, ...]) -> int:
    if axes is not None:
        if check_count(axes, "axes") > min(len(shape), _MOST_AXES):
            raise ValueError(f"axes is {axes}, but can be at most {_MOST_AXES}, and the mask has shape {shape}.")
        return int(axes)
    if len(shape) > _MOST_AXES:
        raise ValueError(
            f"A mask has one, two or three sides, not {shape}. For a stack of masks, pass axes: "
            "the number of axes of one mask."
        )
    if _looks_like_a_stack(shape):
        warnings.warn(
            f"The mask of shape {shape} is taken as one three-dimensional mask. If it is a stack of {shape[0]} masks, "
            "one for each picture, pass axes=2. Pass axes=3 to keep it as one without this warning.",
            stacklevel=4,
        )
    return len(shape)


def _looks_like_a_stack(shape: tuple[int, ...]) -> bool:
    """Whether it is a few large planes, which is neither a color picture nor a typical volume."""
    if len(shape) != _MOST_AXES or shape[-1] <= MOST_CHANNELS:
        return False
    return 1 < shape[0] <= min(shape[1:]) / 2


class _SampledTransform(Masked):
    """The entries under a mask of an orthonormal transform."""

    def __init__(self, mask: Any, axes: int | None, *, centered: bool, is_complex: bool) -> None:
        mask = checked_mask(mask)
        super().__init__(mask, _checked_axes(axes, tuple(mask.shape)), centered=centered, is_complex=is_complex)

    def flatten(self, y: Any) -> Tensor:
        """The samples (..., M) of whole arrays (..., *grid). Values outside the mask are dropped."""
        y = as_tensor(y, "y", device=self.device)
        if y.shape[-self.axes :] != self.grid:
            return y
        if self.axes > 1 and y.shape[-1] == self.shape[0]:  # A flat batch that happens to have the grid's shape.
            return y
        return self._zero_the_padding(take_entries(y.flatten(-self.axes), self.places))

    def row_eigenbasis(self, dtype: torch.dtype) -> RowEigenbasis:
        return None, self.is_sample.to(real_type(dtype))

    def _find_samples(self) -> None:
        super()._find_samples()
        self.orthonormal_rows = not self.is_padded

    def _sample(self, transform: Tensor) -> Tensor:
        return self._zero_the_padding(take_entries(transform, self.rows))

    def _fill(self, y: Tensor) -> Tensor:
        """The whole transform, with zeros where nothing was measured."""
        y = self._vector(y, self.shape[0])
        y = self._zero_the_padding(with_precision(y, y.dtype))
        return put_entries(y, self.rows.to(y.device), self.shape[1])

    def _zero_the_padding(self, samples: Tensor) -> Tensor:
        return torch.where(self.is_sample, samples, 0.0) if self.is_padded else samples


class Mask(_SampledTransform):
    """`x[mask]`: the entries of a signal or picture where the mask is true, row by row.

    Args:
        mask: Of the signal's shape, with one to three axes. Booleans, 0 and 1, or 0 and 255.
        axes: How many axes one signal has. The mask's other axes are then a batch, with a mask for each signal.
            M is the largest number of samples, and `flatten` pads the others with zeros.
    """

    def __init__(self, mask: Any, axes: int | None = None) -> None:
        super().__init__(mask, axes, centered=False, is_complex=False)

    def forward(self, x: Tensor) -> Tensor:
        return self._sample(self._vector(x, self.shape[1]))

    def adjoint(self, y: Tensor) -> Tensor:
        return self._fill(y)

    def window(self, y: Tensor, index: Index) -> tuple[Operator, Tensor] | None:
        mask = self.mask[index]
        if not mask.flatten(-self.axes).any(-1).all():
            return None
        part = Mask(mask, self.axes)
        return part, part(self.crop(self._fill(y))[index].flatten(-self.axes))

    def column_energy(self, dtype: torch.dtype | None = None) -> Tensor:
        return self.mask.flatten(-self.axes).to(self._entry_type(dtype))

    def _weighted_energy(self, weights: Tensor) -> Tensor:
        return self._fill(weights)


class MaskedFourier(_SampledTransform):
    """`fftn(x, norm="ortho")[mask]`: the unitary FFT over the mask's axes where the mask is true, row by row.

    Args:
        mask: Of the signal's shape, with one to three axes. Booleans, 0 and 1, or 0 and 255.
        centered: Whether zero frequency is at index `side // 2` of each axis of the mask, and not at index 0.
            The map is then `fftshift(fftn(x, norm="ortho"))[mask]`. Only the spectrum is shifted: if the data
            are `fftshift(fftn(ifftshift(picture)))`, the picture is `fftshift(x)`.
        axes: How many axes one signal has, as for `Mask`.
    """

    def __init__(self, mask: Any, centered: bool = False, axes: int | None = None) -> None:
        if centered not in (False, True):
            raise TypeError(f"centered must be True or False, not {centered!r}.")
        super().__init__(mask, axes, centered=bool(centered), is_complex=True)

    def forward(self, x: Tensor) -> Tensor:
        return self._sample(fft_on_grid(self._vector(x, self.shape[1]), self.grid))

    def adjoint(self, y: Tensor) -> Tensor:
        return ifft_on_grid(self._fill(y), self.grid)

    def column_energy(self, dtype: torch.dtype | None = None) -> Tensor:
        dtype = real_type(self._entry_type(dtype))
        return self._weighted_energy(torch.ones(self.shape[0], dtype=dtype, device=self.rows.device))

    def _weighted_energy(self, weights: Tensor) -> Tensor:
        n = self.shape[1]
        energy = self._zero_the_padding(weights).sum(-1, keepdim=True) / n
        return energy.expand(*self.batch_shape, n).contiguous()


def take_entries(values: Tensor, index: Tensor) -> Tensor:
    """`values[..., index]`. The leading axes of `index`, if it has any, broadcast against those of `values`."""
    if index.ndim == 1:
        return values.index_select(-1, index)
    batch = _common_batch(values, index)
    return values.expand(*batch, -1).gather(-1, index.expand(*batch, -1))


def put_entries(values: Tensor, index: Tensor, length: int) -> Tensor:
    """The adjoint of `take_entries`: vectors of this `length`, with `values` at the distinct places `index`."""
    if index.ndim == 1:
        return values.new_zeros(*values.shape[:-1], length).index_copy(-1, index, values)
    batch = _common_batch(values, index)
    return values.new_zeros(*batch, length).scatter(-1, index.expand(*batch, -1), values.expand(*batch, -1))


def checked_rows(rows: Any, n: int, m: int | None = None) -> Tensor:
    """A copy of `m` distinct indices below `n`."""
    rows = rows.clone() if isinstance(rows, Tensor) else torch.tensor(list(rows))
    are_whole = not (rows.is_floating_point() or rows.dtype == torch.bool)
    if rows.ndim != 1 or not len(rows) or not are_whole or m not in (None, len(rows)):
        raise ValueError("rows must be a list of m whole numbers, and at least one.")
    if rows.min() < 0 or rows.max() >= n or len(rows.unique()) < len(rows):
        raise ValueError(f"rows must be distinct indices from 0 to {n - 1}.")
    return rows.long()


def _common_batch(values: Tensor, index: Tensor) -> torch.Size:
    try:
        return torch.broadcast_shapes(values.shape[:-1], index.shape[:-1])
    except RuntimeError:
        raise ValueError(
            f"The masks have leading axes {tuple(index.shape[:-1])}, which do not broadcast against the leading "
            f"axes {tuple(values.shape[:-1])} of the data. Give one picture for each mask."
        ) from None
