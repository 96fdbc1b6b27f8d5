"""The pixels, or the frequencies, that a mask keeps."""

from typing import Any

import torch
from torch import Tensor

from .._checks import check_grid
from .._tensors import as_tensor, real_type
from .subsampled import FourierRows, Subsampled

_WHITES = (1, 255, 65535)


class _Masked(Subsampled):
    """The mask is what is stored. The rows follow from it, so that no product has to search it."""

    mask: Tensor

    def __init__(self, mask: Any, *, centered: bool, is_complex: bool) -> None:
        mask = _checked(mask)
        self.grid, self.centered = tuple(mask.shape), centered
        super().__init__(mask.numel(), None, 0, self._rows_under(mask), is_complex=is_complex)
        self.register_buffer("mask", mask)
        self.register_buffer("rows", self.rows, persistent=False)
        self.register_load_state_dict_post_hook(_follow_loaded_mask)

    def _rows_under(self, mask: Tensor) -> Tensor:
        index = torch.arange(mask.numel(), device=mask.device).view(mask.shape)
        return (torch.fft.fftshift(index) if self.centered else index)[mask]


def _follow_loaded_mask(operator: _Masked, _: Any) -> None:
    if operator.mask.is_meta:
        return
    rows = operator._rows_under(operator.mask)
    if len(rows) != operator.shape[0]:
        raise ValueError(
            f"The loaded mask keeps {len(rows)} entries, but the operator was built for {operator.shape[0]}. "
            "Build it with the mask that was saved."
        )
    operator.rows = rows


def _checked(mask: Any) -> Tensor:
    values = as_tensor(mask, "The mask").detach()
    check_grid(values.shape, "the mask's shape")
    kept = values != 0
    if not kept.any():
        raise ValueError("The mask is zero everywhere, so it measures nothing.")
    if not any(bool((values[kept] == white).all()) for white in _WHITES):
        raise ValueError(
            "The mask must hold only False and True, 0 and 1, or 0 and 255. It takes no weights or indices: "
            "pass a comparison, such as mask > 0."
        )
    return kept


class Mask(_Masked):
    """`x[mask]`: the entries of a signal or picture where the mask is true, row by row.

    Args:
        mask: Of the signal's shape, with one to three axes. Booleans, 0 and 1, or 0 and 255.
    """

    def __init__(self, mask: Any) -> None:
        super().__init__(mask, centered=False, is_complex=False)

    def forward(self, x: Tensor) -> Tensor:
        return self._vector(x, self.shape[1]).index_select(-1, self.rows)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._fill(y)

    def column_energy(self, dtype: torch.dtype | None = None) -> Tensor:
        return self.mask.flatten().to(real_type(self._entry_type(dtype)))


class MaskedFourier(_Masked, FourierRows):
    """`fftn(x, norm="ortho")[mask]`: the unitary FFT over the mask's axes where the mask is true, row by row.

    Args:
        mask: Of the signal's shape, with one to three axes. Booleans, 0 and 1, or 0 and 255.
        centered: Whether zero frequency is at index `side // 2` of each axis of the mask, and not at index 0.
            The map is then `fftshift(fftn(x, norm="ortho"))[mask]`. Only the spectrum is shifted: if the data
            are `fftshift(fftn(ifftshift(picture)))`, the picture is `fftshift(x)`.
    """

    def __init__(self, mask: Any, centered: bool = False) -> None:
        if centered not in (False, True):
            raise TypeError(f"centered must be True or False, not {centered!r}.")
        super().__init__(mask, centered=bool(centered), is_complex=True)
