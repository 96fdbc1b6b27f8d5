"""Parallel MRI: several coils see one picture, each through its own sensitivity map."""

import math
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..utilities.checks import check_finite
from ..utilities.tensors import abs2, as_tensor, complex_type, moved, real_type, with_precision
from .base import Operator
from .espirit import USUAL_CALIBRATION, USUAL_CROP, USUAL_THRESHOLD, espirit, folded_share
from .fourier import fft_on_grid
from .masks import Masked, checked_mask, put_entries, take_entries
from .row_maps import whitening

_COVARIANCE_TOLERANCE = 1e-4  # Of the largest variance.
_FOLDED = 0.05  # Of the object.


class MultiCoil(Masked):
    """`fftshift(fft2(ifftshift(maps * x), norm="ortho"))[:, mask]`: centered k-space, coil after coil.

    Leading axes of the maps and of the mask, such as slices, are a batch.

    Args:
        mask: (..., H, W), with zero frequency at (H // 2, W // 2). A side may be 1. A list of lines is (W,), or (H,)
            if the picture is not square.
        maps: The coils' sensitivities, (..., coils, H, W). An `nn.Parameter` stays a parameter.
        noise_covariance: The covariance (coils, coils) of the coils' noise, up to a factor. The coils are then mixed
            so that their noise is white: `maps` holds the mixed maps, and `flatten` mixes the k-space to match.
        noise_samples: A scan of noise alone, (coils, ...), from which that covariance is estimated.
    """

    maps: Tensor
    whitening: Tensor | None  # (mixed coils, coils)
    phase: Tensor  # (..., samples): what the shift of the picture does to each sample. It is zero in the padding.
    _indices = (*Masked._indices, "phase")

    def __init__(self, mask: Any, maps: Any, *, noise_covariance: Any = None, noise_samples: Any = None) -> None:
        maps = _checked_coil_array(maps, "maps")
        mask = _mask_for(mask, maps.shape).to(maps.device)
        mixing = _whitening_for(maps, noise_covariance, noise_samples)
        if mixing is not None:
            if isinstance(maps, nn.Parameter):
                raise ValueError("Maps that are learned cannot be whitened. Whiten the k-space instead.")
            maps = (mixing @ maps.flatten(-2)).unflatten(-1, maps.shape[-2:])
        super().__init__(mask, 2, centered=True, is_complex=True)
        self._hold("maps", maps)
        self.register_buffer("whitening", mixing)
        self.phase = with_precision(self.phase, maps.dtype)

    @classmethod
    def from_kspace(
        cls,
        kspace: Any,
        mask: Any = None,
        *,
        noise_covariance: Any = None,
        noise_samples: Any = None,
        calibration_width: int = USUAL_CALIBRATION,
        kernel_width: int | None = None,
        threshold: float = USUAL_THRESHOLD,
        crop: float = USUAL_CROP,
    ) -> Self:
        """The operator of centered k-space (..., coils, H, W), with maps by ESPIRiT from its fully sampled center.

        Args:
            kspace: Complex, with zeros where nothing was measured unless `mask` is given.
            mask: By default, where any coil's k-space is not zero.
            noise_covariance: As for `MultiCoil`.
            noise_samples: As for `MultiCoil`.
            calibration_width: The side of the central square of k-space that is used, as far as it was measured.
            kernel_width: The side of the patches that are cut from that square. By default it is 6, or 4 where less
                than 18 x 18 was fully sampled.
            threshold: Singular values of the patches below this share of the largest are taken for noise.
            crop: The maps are zero where ESPIRiT's eigenvalue is below this, which is outside the object.
        """
        kspace = as_tensor(kspace, "kspace").detach()
        if not kspace.is_complex():
            raise ValueError(
                f"kspace must be complex, but is real with shape {tuple(kspace.shape)}. If its last axis holds the "
                "real and imaginary parts, pass kspace[..., 0] + 1j * kspace[..., 1]."
            )
        kspace = _checked_coil_array(kspace, "kspace")
        if mask is None:
            mask = _mask_of_nonzeros(kspace)
        sampled = _mask_for(mask, kspace.shape).to(kspace.device)
        maps = espirit(kspace, sampled, calibration_width, kernel_width, threshold, crop)
        return cls(with_coil_axis(sampled), maps, noise_covariance=noise_covariance, noise_samples=noise_samples)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        if self.mask.ndim == 2:
            return tuple(self.maps.shape[:-3])
        return tuple(self.mask.shape[:-2])

    @property
    def dtype(self) -> torch.dtype:
        return self.maps.dtype

    def forward(self, x: Tensor) -> Tensor:
        x = self._vector(x, self.shape[1])
        coil_pictures = self.maps.flatten(-2) * x.unsqueeze(-2)
        spectra = fft_on_grid(coil_pictures, self.grid)
        samples = take_entries(spectra, _for_each_coil(self.rows))
        return (samples * _for_each_coil(self.phase)).flatten(-2)

    def adjoint(self, y: Tensor) -> Tensor:
        # A^H y = conj(A^T conj(y)), and the DFT is its own transpose. So the maps need no conjugate copy.
        samples = self._by_coil(self._vector(y, self.shape[0])).conj() * _for_each_coil(self.phase)
        spectra = put_entries(samples, _for_each_coil(self.rows), self.shape[1])
        coil_pictures = fft_on_grid(spectra, self.grid)
        return (self.maps.flatten(-2) * coil_pictures).sum(-2).conj().resolve_conj()

    def flatten(self, y: Any) -> Tensor:
        """Whole k-space (..., coils, H, W), or its samples (..., coils, samples), as (..., M), whitened if asked for.

        A `y` that is (..., M) already is taken to be like the operator's own output, and is not whitened again.
        """
        y = as_tensor(y, "y", device=self.device)
        coils = self.maps.shape[-3] if self.whitening is None else self.whitening.shape[1]
        count = self.places.shape[-1]
        if y.shape[-3:] == (coils, *self.grid):
            samples = take_entries(y.flatten(-2), _for_each_coil(self.places))
        elif y.shape[-1:] == self.shape[:1]:
            return y
        elif y.shape[-2:] == (coils, count):
            samples = y
        else:
            raise ValueError(
                f"y has shape {tuple(y.shape)}, but must end in {(coils, *self.grid)} for whole k-space, "
                f"in {(coils, count)} for each coil's samples, or in {self.shape[0]} for all samples."
            )
        if self.is_padded:
            samples = torch.where(_for_each_coil(self.is_sample), samples, 0.0)
        if self.whitening is not None:
            dtype = complex_type(samples.dtype)
            samples = self.whitening.to(dtype) @ samples.to(dtype)
        return samples.flatten(-2)

    def misfits(self, y: Tensor, x: Tensor) -> list[str]:
        if notes := super().misfits(y, x):
            return notes
        samples = self._by_coil(torch.stack([y, y - self(x)]).nan_to_num(0.0))
        kspace, residual = put_entries(samples, _for_each_coil(self.places), self.shape[1]).unflatten(-1, self.grid)
        share = float(folded_share(kspace, residual, self.mask).max())
        if share < _FOLDED:
            return []
        return [
            f"The object reaches past the field of view: on {share:.0%} of it, ESPIRiT finds two sets of "
            "sensitivities. One set of maps leaves false structures there and in its aliases. Scan a wider field, or "
            "use a program with two sets of maps, such as BART."
        ]

    def column_energy(self, dtype: torch.dtype | None = None) -> Tensor:
        dtype = real_type(self._entry_type(dtype))
        return self._weighted_energy(torch.ones(self.shape[0], dtype=dtype, device=self.maps.device))

    def take_matrices(self, index: Tensor) -> Operator:
        masks = super().take_matrices(index)
        return masks._replaced(
            maps=self._at_matrices(self.maps, 3, index),
            phase=self._at_matrices(self.phase, 1, index),
        )

    def at_precision(self, dtype: torch.dtype) -> Operator:
        if complex_type(dtype) == self.maps.dtype:
            return self
        return self._replaced(maps=with_precision(self.maps, dtype), phase=with_precision(self.phase, dtype))

    def _weighted_energy(self, weights: Tensor) -> Tensor:
        # Every entry of the unitary DFT has a squared size of 1 / N.
        sample_weights = torch.where(_for_each_coil(self.is_sample), self._by_coil(weights), 0.0)
        coil_weights = sample_weights.sum(-1, keepdim=True) / self.shape[1]
        sensitivity = abs2(with_precision(self.maps, weights.dtype)).flatten(-2)
        return (coil_weights * sensitivity).sum(-2)

    def _channels(self) -> int:
        return self.maps.shape[-3]

    def _by_coil(self, y: Tensor) -> Tensor:
        return y.unflatten(-1, (self.maps.shape[-3], self.rows.shape[-1]))

    def _find_samples(self) -> None:
        super()._find_samples()
        # Rolling an axis of length n back by n // 2 turns frequency k by k (n // 2) / n of a circle.
        turns = torch.zeros(self.rows.shape, dtype=torch.float64, device="cpu")
        frequencies = torch.unravel_index(self.rows.cpu(), self.grid)
        for frequency, side in zip(frequencies, self.grid, strict=True):
            turns += (frequency * (side // 2) % side).double() / side
        phase = torch.polar(self.is_sample.cpu().double(), 2 * math.pi * turns)
        if hasattr(self, "maps"):  # A mask is being loaded.
            phase = with_precision(phase, self.maps.dtype)
        self.phase = moved(phase, self.rows.device)


def support_of(operator: Operator) -> Tensor | None:
    """True on the entries (..., N) that belong to the signal, or None if all do.

    A pixel that a mask has dropped is to be filled in. But coil maps are zero where there is nothing to see.
    """
    for part in operator.modules():
        if isinstance(part, MultiCoil):
            return (part.maps != 0).any(-3).flatten(-2)
    return None


def with_coil_axis(mask: Tensor) -> Tensor:
    """A batch of masks as (..., 1, H, W), in which `MultiCoil` cannot mistake a batch axis for the coils."""
    return mask if mask.ndim == 2 else mask.unsqueeze(-3)


def _for_each_coil(values: Tensor) -> Tensor:
    """Values (..., samples), so that they broadcast against (..., coils, samples)."""
    return values if values.ndim == 1 else values.unsqueeze(-2)


def _checked_coil_array(values: Any, name: str) -> Tensor:
    values = as_tensor(values, name)
    if values.ndim < 3 or not values.numel():
        raise ValueError(
            f"{name} must have shape (..., coils, H, W), not {tuple(values.shape)}. For one coil, pass {name}[None]."
        )
    check_finite(values, name)
    if isinstance(values, nn.Parameter):
        if not values.is_complex():
            raise ValueError(f"{name} must be complex to be learned.")
        return values
    return values.to(complex_type(values.dtype)).resolve_conj().contiguous()


def _mask_of_nonzeros(kspace: Tensor) -> Tensor:
    masks = (kspace != 0).any(-3)
    first = masks.reshape(-1, *masks.shape[-2:])[0]
    return first if (masks == first).all() else with_coil_axis(masks)


def _mask_for(mask: Any, shape: torch.Size) -> Tensor:
    """The mask as (H, W), or with the whole batch as (..., H, W), for coil arrays of this `shape`."""
    mask = checked_mask(mask)
    given = tuple(mask.shape)
    *batch, coils, height, width = shape
    if mask.ndim == 1:
        is_of_rows = len(mask) == height != width
        mask = mask[:, None] if is_of_rows else mask[None, :]
    elif mask.ndim >= len(shape) and mask.shape[-3] in (1, coils):
        of_first_coil = mask[..., :1, :, :]
        if (mask == of_first_coil).all():
            mask = of_first_coil.squeeze(-3)
    try:
        if mask.ndim == 2:
            return mask.expand(height, width).contiguous()
        return mask.expand(*torch.broadcast_shapes(mask.shape[:-2], batch), height, width).contiguous()
    except RuntimeError:
        raise ValueError(
            f"The mask of shape {given} does not fit coil arrays of shape {tuple(shape)}, which are "
            f"(..., coils, H, W). It must be ({height}, {width}), one such mask for each slice, or a list of lines."
        ) from None


def _whitening_for(maps: Tensor, covariance: Any, samples: Any) -> Tensor | None:
    """The matrix that mixes the coils so that their noise is white, with the mean variance that it had."""
    if covariance is None and samples is None:
        return None
    if covariance is not None and samples is not None:
        raise ValueError("Pass noise_covariance or noise_samples, not both.")
    coils = maps.shape[-3]
    if covariance is None:
        covariance = _sample_covariance(samples, coils)
    covariance = _checked_covariance(covariance, coils)
    mixing = whitening(covariance, torch.float64).to_dense()
    return mixing.to(maps.dtype).resolve_conj().to(maps.device)


def _sample_covariance(samples: Any, coils: int) -> Tensor:
    samples = as_tensor(samples, "noise_samples").detach().cpu()
    if samples.ndim < 2 or len(samples) != coils or samples[0].numel() <= coils:
        raise ValueError(
            f"noise_samples must have shape ({coils}, samples), with more samples than coils, "
            f"not {tuple(samples.shape)}."
        )
    check_finite(samples, "noise_samples")
    return with_precision(samples, torch.float64).flatten(1).cov().reshape(coils, coils)


def _checked_covariance(covariance: Any, coils: int) -> Tensor:
    covariance = as_tensor(covariance, "noise_covariance").detach().cpu()
    if covariance.shape != (coils, coils):
        raise ValueError(f"noise_covariance must have shape ({coils}, {coils}), not {tuple(covariance.shape)}.")
    check_finite(covariance, "noise_covariance")
    variances = covariance.diagonal().real
    if not (variances > 0).all():
        raise ValueError("The noise of each coil must have a positive variance. Leave out coils that are dead.")
    tolerance = _COVARIANCE_TOLERANCE * variances.max()
    is_hermitian = (covariance - covariance.mH).abs().max() <= tolerance
    if not is_hermitian or torch.linalg.eigvalsh(covariance)[0] < -tolerance:
        raise ValueError("noise_covariance must be Hermitian and positive semidefinite, as a covariance is.")
    return covariance
